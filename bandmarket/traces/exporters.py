"""The JSON that monitoring systems answer with, each reduced to labelled lists of points.

`documents` calls `recognise`, and turns the points into series.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import msgspec

from bandmarket.traces.notes import Notes
from bandmarket.traces.trace import TraceError
from bandmarket_runtime.wording import quoted

Scalar = float | str | None

_STATISTICS = ("Sum", "Average", "Maximum", "Minimum")


@dataclass(frozen=True)
class Points:
    """`metric` is what --column chooses by, and `unit` is the exporter's word for it."""

    labels: dict[str, str]
    metric: str
    pairs: list[tuple[Scalar, Scalar]]
    unit: str = ""


class _Prometheus(msgspec.Struct):
    values: list[tuple[Scalar, Scalar]]
    metric: dict[str, Scalar] = {}


class _Graphite(msgspec.Struct):
    target: str
    datapoints: list[tuple[Scalar, Scalar]]


class _MetricData(msgspec.Struct, rename="pascal"):
    timestamps: list[Scalar]
    values: list[Scalar]
    id: str = ""
    label: str | None = None
    status_code: str | None = None


class _Statistics(msgspec.Struct, rename="pascal"):
    datapoints: list[dict[str, Any]]
    label: str | None = None


def recognise(document: Any, notes: Notes) -> list[Points] | None:
    """The series of a known exporter. Raises msgspec.ValidationError if they are malformed."""
    match document:
        case {"status": "error"}:
            raise TraceError(f"holds an error from the query, {quoted(str(document.get('error')))}; export it again")
        case {"resultType": "vector" | "scalar" | "string"}:
            raise TraceError("is an instant query; export one from /api/v1/query_range")
        case {"data": dict() | list() as inner} | {"result": list() as inner}:
            return recognise(inner, notes)
        case [{"values": _}, *_]:
            return list(map(_prometheus, msgspec.convert(document, list[_Prometheus])))
        case [{"target": _, "datapoints": _}, *_]:
            return list(map(_graphite, msgspec.convert(document, list[_Graphite])))
        case {"MetricDataResults": results}:
            return list(_metric_data(msgspec.convert(results, list[_MetricData]), notes))
        case {"Datapoints": _}:
            return [_statistics(msgspec.convert(document, _Statistics), notes)]
        case []:
            return []
    return None


def _prometheus(series: _Prometheus) -> Points:
    labels = {key: str(value or "") for key, value in sorted(series.metric.items())}
    return Points(labels, labels.get("__name__", ""), series.values)


def _graphite(series: _Graphite) -> Points:
    return Points({"target": series.target}, series.target, [(time, value) for value, time in series.datapoints])


def _metric_data(results: list[_MetricData], notes: Notes) -> Iterator[Points]:
    """CloudWatch's get-metric-data. The pages of one query share its id."""
    pages: dict[tuple[str, str], list[tuple[Scalar, Scalar]]] = {}
    for result in results:
        label = result.label or result.id
        if len(result.timestamps) != len(result.values):
            raise TraceError(f"{quoted(label)} has unequal numbers of Timestamps and Values; export it again")
        if result.status_code not in (None, "Complete"):
            notes.say("caution", f"CloudWatch marked some results {quoted(str(result.status_code))}")
        pages.setdefault((result.id, label), []).extend(zip(result.timestamps, result.values, strict=True))
    distinct = len({label for _, label in pages}) == len(pages)
    for (query, label), pairs in pages.items():
        yield Points({"Label": label} if distinct else {"Id": query, "Label": label}, label, pairs)


def _statistics(answer: _Statistics, notes: Notes) -> Points:
    """CloudWatch's get-metric-statistics. An amount is best read from its sum, and a rate from its average."""
    points, label = answer.datapoints, answer.label or ""
    present = {key for point in points for key in point}
    unit = next((str(point["Unit"]) for point in points if "Unit" in point), "")
    if unit in ("Percent", "Count", "Count/Second", "Seconds", "Milliseconds"):
        raise TraceError(f"{quoted(label)} is measured in {unit}, so it is not traffic; export one like NetworkOut")
    is_rate = unit.endswith("/Second")
    preferred = ("Average", "Maximum", "Minimum") if is_rate else _STATISTICS
    statistic = next((name for name in preferred if name in present), None)
    if points and statistic is None:
        raise TraceError(f"has none of the statistics {', '.join(preferred)}; export it with one")
    notes.say("values", f"CloudWatch's {statistic}")
    if statistic != "Sum" and not is_rate:
        notes.say("caution", "only Sum is surely a period's total; for a metric sent each minute give --unit B/min")
    pairs = [(point.get("Timestamp"), point.get(str(statistic))) for point in points]
    return Points({"Label": label} if label else {}, label, msgspec.convert(pairs, list[tuple[Scalar, Scalar]]), unit)
