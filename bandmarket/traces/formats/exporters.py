"""The JSON of Prometheus, VictoriaMetrics, Graphite and CloudWatch."""

from dataclasses import replace
from typing import Any

import msgspec

from bandmarket.traces.formats import documents, points
from bandmarket.traces.formats.points import Points, Scalar
from bandmarket.traces.notes import Notes
from bandmarket.traces.series import Series
from bandmarket.traces.trace import Hints, TraceError
from bandmarket_runtime.errors import quoted

_STATISTICS = ("Sum", "Average", "Maximum", "Minimum")


class _Prometheus(msgspec.Struct):
    values: list[tuple[Scalar, Scalar]]
    metric: dict[str, Scalar] = {}


class _Victoria(msgspec.Struct):
    metric: dict[str, str]
    timestamps: list[Scalar]
    values: list[Scalar]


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


def prometheus(result: Any, hints: Hints, notes: Notes) -> list[Series]:
    return points.as_series(_matrix(result), hints, notes)


def is_prometheus_by_name(document: Any) -> bool:
    if not isinstance(document, dict) or document.keys() & {"data", "result"}:
        return False
    return any(documents.lists("metric", "values")(_unwrapped(answer)) for answer in document.values())


def prometheus_by_name(document: dict[str, Any], hints: Hints, notes: Notes) -> list[Series]:
    """The results of several queries, as a script saves them: each under a name of its own."""
    found = [
        replace(series, labels={"query": name, **series.labels}, metric=f"{name} {series.metric}".strip())
        for name, answer in document.items()
        for series in _matrix(_unwrapped(answer))
    ]
    return points.as_series(found, hints, notes)


def _unwrapped(answer: Any) -> Any:
    return list(documents.layers(answer))[-1]


def _matrix(result: Any) -> list[Points]:
    found = []
    for series in msgspec.convert(documents.as_list(result), list[_Prometheus]):
        labels = {key: str(value or "") for key, value in sorted(series.metric.items())}
        found.append(Points(labels, labels.get("__name__", ""), *points.unzipped(series.values)))
    return found


def victoria_metrics(lines: Any, hints: Hints, notes: Notes) -> list[Series]:
    """/api/v1/export, which may spread one series over several lines."""
    pieces = (
        Points(dict(sorted(line.metric.items())), line.metric.get("__name__", ""), line.timestamps, line.values)
        for line in msgspec.convert(documents.as_list(lines), list[_Victoria])
    )
    return points.of_one_metric(points.joined(pieces), hints, notes)


def graphite(document: Any, hints: Hints, notes: Notes) -> list[Series]:
    found = []
    for series in msgspec.convert(documents.as_list(document), list[_Graphite]):
        values, times = points.unzipped(series.datapoints)
        found.append(Points({"target": series.target}, series.target, times, values))
    return points.as_series(found, hints, notes)


def cloudwatch_data(document: Any, hints: Hints, notes: Notes) -> list[Series]:
    """get-metric-data. The pages of one query share its id."""
    pages = []
    for result in msgspec.convert(document["MetricDataResults"], list[_MetricData]):
        label = result.label or result.id
        if result.status_code not in (None, "Complete"):
            notes.say("caution", f"CloudWatch marked some results {quoted(str(result.status_code))}")
        pages.append(Points({"Id": result.id, "Label": label}, label, result.timestamps, result.values))
    found = points.joined(pages)
    if len({series.metric for series in found}) == len(found):
        found = [replace(series, labels={"Label": series.metric}) for series in found]
    return points.as_series(found, hints, notes)


def cloudwatch_statistics(document: Any, hints: Hints, notes: Notes) -> list[Series]:
    """get-metric-statistics. An amount is best read from its sum, and a rate from its average."""
    answer = msgspec.convert(document, _Statistics)
    samples, label = answer.datapoints, answer.label or ""
    present = {key for sample in samples for key in sample}
    unit = next((str(sample["Unit"]) for sample in samples if "Unit" in sample), "")
    if unit in ("Percent", "Count", "Count/Second", "Seconds", "Milliseconds"):
        raise TraceError(f"{quoted(label)} is measured in {unit}, so it is not traffic; export one like NetworkOut")
    is_rate = unit.endswith("/Second")
    preferred = ("Average", "Maximum", "Minimum") if is_rate else _STATISTICS
    statistic = next((name for name in preferred if name in present), None)
    if samples and statistic is None:
        raise TraceError(f"has none of the statistics {', '.join(preferred)}; export it with one")
    notes.say("values", f"CloudWatch's {statistic}")
    if statistic != "Sum" and not is_rate:
        notes.say("caution", "only Sum is surely a period's total; for a metric sent each minute give --unit B/min")
    pairs = [(sample.get("Timestamp"), sample.get(str(statistic))) for sample in samples]
    times, values = points.unzipped(msgspec.convert(pairs, list[tuple[Scalar, Scalar]]))
    return points.as_series([Points({"Label": label} if label else {}, label, times, values, unit)], hints, notes)
