"""The JSON of monitoring services: CloudWatch, Azure Monitor, Google Cloud Monitoring and Datadog.

Each reader checks its answer against a `msgspec.Struct` of the fields that it needs, and finds `Points` in it.

These services state a unit, but it is that of the raw metric, and the query has aggregated it since. The sum of amounts
and the mean of rates keep their unit. The mean of amounts is too low, by the number of raw samples in a step, and the
answer does not give that number. So each reader uses the stated unit where the aggregation keeps it, and else cautions
or asks.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Literal

import msgspec

from bandmarket.traces import units
from bandmarket.traces.formats import documents, points
from bandmarket.traces.formats.points import Points, Scalar
from bandmarket.traces.series import Series
from bandmarket.traces.trace import Hints, Notes, TraceError
from bandmarket_runtime.errors import quoted

# CloudWatch

_CLOUDWATCH_STATISTICS = ("Sum", "Average", "Maximum", "Minimum")


class _CloudWatchResult(msgspec.Struct, rename="pascal"):
    timestamps: list[Scalar]
    values: list[Scalar]
    id: str = ""
    label: str | None = None
    status_code: str | None = None


class _CloudWatchStatistics(msgspec.Struct, rename="pascal"):
    datapoints: list[dict[str, Any]]
    label: str | None = None


def cloudwatch_data(document: Any, hints: Hints, notes: Notes) -> list[Series]:
    """get-metric-data. The pages of one query share its id."""
    pages = []
    for result in msgspec.convert(document["MetricDataResults"], list[_CloudWatchResult]):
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
    answer = msgspec.convert(document, _CloudWatchStatistics)
    samples, label = answer.datapoints, answer.label or ""
    present = {key for sample in samples for key in sample}
    unit = next((str(sample["Unit"]) for sample in samples if "Unit" in sample), "")
    if unit in ("Percent", "Count", "Count/Second", "Seconds", "Milliseconds"):
        raise TraceError(f"{quoted(label)} is measured in {unit}, so it is not traffic; export one like NetworkOut")
    is_rate = unit.endswith("/Second")
    preferred = ("Average", "Maximum", "Minimum") if is_rate else _CLOUDWATCH_STATISTICS
    statistic = next((name for name in preferred if name in present), None)
    if samples and statistic is None:
        raise TraceError(f"has none of the statistics {', '.join(preferred)}; export it with one")
    notes.say("values", f"CloudWatch's {statistic}")
    if statistic != "Sum" and not is_rate:
        notes.say("caution", "only Sum is surely a period's total; for a metric sent each minute give --unit B/min")
    pairs = [(sample.get("Timestamp"), sample.get(str(statistic))) for sample in samples]
    times, values = points.unzipped(msgspec.convert(pairs, list[tuple[Scalar, Scalar]]))
    return points.as_series([Points({"Label": label} if label else {}, label, times, values, unit)], hints, notes)


# Azure Monitor

# The aggregation to read, and its unit, for each of Azure's units of traffic.
_AZURE = {
    "Bytes": ("total", "bytes/sample"),
    "BytesPerSecond": ("average", "B/s"),
    "BitsPerSecond": ("average", "bit/s"),
}


class _AzureName(msgspec.Struct):
    value: str


class _AzureDimension(msgspec.Struct):
    name: _AzureName
    value: str


class _AzurePoint(msgspec.Struct, rename="camel"):
    time_stamp: str
    total: float | None = None
    average: float | None = None


class _AzureSeries(msgspec.Struct):
    data: list[_AzurePoint] = []
    metadatavalues: list[_AzureDimension] | None = None


class _AzureMetric(msgspec.Struct):
    name: _AzureName
    unit: str
    timeseries: list[_AzureSeries]
    id: str = ""


def is_azure(document: Any) -> bool:
    return documents.lists("value")(document) and documents.lists("timeseries")(documents.as_list(document)[0]["value"])


def azure(document: Any, hints: Hints, notes: Notes) -> list[Series]:
    """One answer of `az monitor metrics list`, or one for each resource."""
    answers = msgspec.convert(documents.as_list(document), list[dict[str, Any]])
    metrics = [metric for answer in answers for metric in msgspec.convert(answer.get("value"), list[_AzureMetric])]
    found = (_azure_series(metric, series) for metric in metrics for series in metric.timeseries)
    return points.of_one_metric(points.joined(found), hints, notes)


def _azure_series(metric: _AzureMetric, series: _AzureSeries) -> Points:
    labels = {dimension.name.value: dimension.value for dimension in series.metadatavalues or ()}
    if resource := re.search(r"/resourceGroups/([^/]+)/.*/([^/]+)/providers/Microsoft\.Insights/", metric.id, re.I):
        labels = {"group": resource[1], "resource": resource[2], **labels}
    aggregation, unit = _AZURE.get(metric.unit, ("average", ""))
    values = [getattr(point, aggregation) for point in series.data]
    flaw = ""
    if not unit and metric.unit != "Unspecified":
        flaw = points.not_traffic(metric.unit)
    elif all(value is None for value in values) and any(point.total or point.average for point in series.data):
        # The mean of amounts, or the sum of rates, is off by the number of raw samples in a step.
        flaw = f"lacks its {aggregation}; export it with --aggregation {aggregation.title()}"
    return Points(labels, metric.name.value, [point.time_stamp for point in series.data], values, unit, flaw)


# Google Cloud Monitoring

_GOOGLE_UNIT = re.compile(r"(?P<prefix>[kMGT]i?|Ki)?(?P<base>By|bit)(?P<per>/(s|min|h))?")


class _GoogleLabelled(msgspec.Struct):
    type: str = ""
    labels: dict[str, str] = {}


class _GoogleInterval(msgspec.Struct, rename="camel"):
    end_time: str
    start_time: str | None = None


class _GoogleValue(msgspec.Struct, rename={"whole": "int64Value", "real": "doubleValue"}):
    whole: Scalar = None
    real: Scalar = None


class _GooglePoint(msgspec.Struct):
    interval: _GoogleInterval
    value: _GoogleValue


class _GoogleSeries(msgspec.Struct, rename="camel"):
    metric: _GoogleLabelled
    metric_kind: Literal["GAUGE", "DELTA", "CUMULATIVE"]
    resource: _GoogleLabelled | None = None
    points: list[_GooglePoint] = []
    unit: str = ""


class _GooglePage(msgspec.Struct, rename="camel"):
    time_series: list[_GoogleSeries]
    unit: str = ""
    next_page_token: str = ""


def google(document: Any, hints: Hints, notes: Notes) -> list[Series]:
    """The pages of projects.timeSeries.list."""
    pages = msgspec.convert(documents.as_list(document), list[_GooglePage])
    if pages[-1].next_page_token:
        notes.say("caution", "Google Cloud has more pages of this answer; save them all, one on each line")
    pieces = (_google_series(series, series.unit or page.unit, hints) for page in pages for series in page.time_series)
    return points.of_one_metric(points.joined(pieces), hints, notes)


def _google_series(series: _GoogleSeries, stated: str, hints: Hints) -> Points:
    is_delta = series.metric_kind == "DELTA"
    if is_delta:
        times = [point.interval.start_time or point.interval.end_time for point in series.points]
    else:
        times = [point.interval.end_time for point in series.points]
    values = [point.value.real if point.value.whole is None else point.value.whole for point in series.points]
    unit = flaw = ""
    if match := _GOOGLE_UNIT.fullmatch(stated):
        amount = (match["prefix"] or "") + ("byte" if match["base"] == "By" else "bit")
        if match["per"]:
            unit = amount + match["per"]
        elif series.metric_kind == "CUMULATIVE":
            unit = f"{amount}/counter"
        elif is_delta and all(point.value.real is None for point in series.points):
            unit = f"{amount}/sample"
        elif is_delta and not hints.unit:
            flaw = "may be a mean of shorter samples; export it with ALIGN_RATE, or give --unit, such as B/min"
    elif stated:
        flaw = points.not_traffic(stated)
    labels = {**(series.resource.labels if series.resource else {}), **series.metric.labels}
    return Points(labels, series.metric.type, times, values, unit, flaw)


# Datadog

_DATADOG_SCOPE = re.compile(r"\{[^{}]*\}")
_DATADOG_RESCALED = re.compile(r"[*/]|\b(per_\w+|derivative|diff|cumsum|integral|log\d+)\(|rollup\(\s*(sum|count)")


class _DatadogUnit(msgspec.Struct):
    name: str


class _DatadogSeries(msgspec.Struct):
    metric: str
    pointlist: list[tuple[Scalar, Scalar]]
    scope: str = "*"
    expression: str = ""
    unit: list[_DatadogUnit | None] | None = None


def is_datadog(document: Any) -> bool:
    return documents.has("series")(document) and (
        document["series"] == [] or documents.lists("pointlist")(document["series"])
    )


def datadog(document: Any, hints: Hints, notes: Notes) -> list[Series]:
    """/api/v1/query."""
    return points.of_one_metric(
        _datadog_series(msgspec.convert(document["series"], list[_DatadogSeries])), hints, notes
    )


def _datadog_series(answer: list[_DatadogSeries]) -> Iterator[Points]:
    for series in answer:
        # The expression tells avg: from max: of one metric.
        query = _DATADOG_SCOPE.sub("", series.expression) or series.metric
        parts = (part.name if part else "" for part in series.unit or ())
        amount, per = next(parts, ""), next(parts, "")  # such as byte and second
        flaw = points.not_traffic(amount) if amount and not units.is_unit(amount) else ""
        # The unit is the metric's, so it does not hold for a query that computes with it.
        unit = f"{amount}/{per}" if amount and per and not _DATADOG_RESCALED.search(query) else ""
        tags = (tag.partition(":") for tag in series.scope.split(",") if tag != "*")
        labels = {key: value or key for key, _, value in tags}
        yield Points(labels, query, *points.unzipped(series.pointlist), unit, flaw)
