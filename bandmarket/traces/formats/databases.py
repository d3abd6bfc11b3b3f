"""The answers of time-series databases: Prometheus, VictoriaMetrics, Graphite and InfluxDB.

Each reader checks its answer against a `msgspec.Struct` of the fields that it needs, and finds `Points` in it. None of
these answers states a unit, and a metric's name does not tell it either: a query may have turned `bytes_total` into
anything. So they all need --unit.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import msgspec

from bandmarket.traces import limits, text
from bandmarket.traces.formats import documents, points
from bandmarket.traces.formats.points import Points, Scalar
from bandmarket.traces.series import Series
from bandmarket.traces.trace import Hints, Notes, TraceError

# Prometheus


class _Prometheus(msgspec.Struct):
    values: list[tuple[Scalar, Scalar]]
    metric: dict[str, Scalar] = {}


def prometheus(result: Any, hints: Hints, notes: Notes) -> list[Series]:
    return points.as_series(_prometheus_points(result), hints, notes)


def is_prometheus_by_name(document: Any) -> bool:
    if not isinstance(document, dict) or document.keys() & {"data", "result"}:
        return False
    return any(documents.lists("metric", "values")(_unwrapped(answer)) for answer in document.values())


def prometheus_by_name(document: dict[str, Any], hints: Hints, notes: Notes) -> list[Series]:
    """The results of several queries, as a script saves them: each under a name of its own."""
    found = [
        replace(series, labels={"query": name, **series.labels}, metric=f"{name} {series.metric}".strip())
        for name, answer in document.items()
        for series in _prometheus_points(_unwrapped(answer))
    ]
    return points.as_series(found, hints, notes)


def _unwrapped(answer: Any) -> Any:
    return list(documents.layers(answer))[-1]


def _prometheus_points(result: Any) -> list[Points]:
    found = []
    for series in msgspec.convert(documents.as_list(result), list[_Prometheus]):
        labels = {key: str(value or "") for key, value in sorted(series.metric.items())}
        found.append(Points(labels, labels.get("__name__", ""), *points.unzipped(series.values)))
    return found


# VictoriaMetrics and Graphite


class _Victoria(msgspec.Struct):
    metric: dict[str, str]
    timestamps: list[Scalar]
    values: list[Scalar]


def victoria_metrics(lines: Any, hints: Hints, notes: Notes) -> list[Series]:
    """/api/v1/export, which may spread one series over several lines."""
    pieces = (
        Points(dict(sorted(line.metric.items())), line.metric.get("__name__", ""), line.timestamps, line.values)
        for line in msgspec.convert(documents.as_list(lines), list[_Victoria])
    )
    return points.of_one_metric(points.joined(pieces), hints, notes)


class _Graphite(msgspec.Struct):
    target: str
    datapoints: list[tuple[Scalar, Scalar]]


def graphite(document: Any, hints: Hints, notes: Notes) -> list[Series]:
    found = []
    for series in msgspec.convert(documents.as_list(document), list[_Graphite]):
        values, times = points.unzipped(series.datapoints)
        found.append(Points({"target": series.target}, series.target, times, values))
    return points.as_series(found, hints, notes)


# InfluxQL: the JSON of /query, and the text of the `influx` command with GROUP BY

_NUMBER = re.compile(r"-?\d+([.,]\d+)?(e[-+]?\d+)?", re.I)


class _InfluxBlock(msgspec.Struct):
    """The rows of one measurement and one set of tags. The first column is the time."""

    columns: list[str]
    name: str = ""
    tags: dict[str, str] = {}
    values: list[list[Scalar | bool]] = []


class _InfluxResult(msgspec.Struct):
    statement_id: int = 0
    series: list[_InfluxBlock] = []
    error: str = ""
    partial: bool = False


class _InfluxAnswer(msgspec.Struct):
    results: list[_InfluxResult]


def influx_json(document: Any, hints: Hints, notes: Notes) -> list[Series]:
    """One answer, or its chunks."""
    answers = msgspec.convert(documents.as_list(document), list[_InfluxAnswer])
    results = [result for answer in answers for result in answer.results]
    several = len({result.statement_id for result in results}) > 1
    for result in results:
        if result.error:
            raise documents.failure(result.error)
        if several:
            for block in result.series:
                block.name = f"{result.statement_id}:{block.name}"
    if results and results[-1].partial:
        notes.say("caution", "InfluxDB cut this answer short; ask with chunked=true")
    return _influx_series([block for result in results for block in result.series], hints, notes)


def influx_text(path: Path, hints: Hints, notes: Notes) -> list[Series]:
    source = text.whole(path, hints.encoding, limits.LOG_BYTES, "InfluxDB's text")
    limits.check(source.count("\nname: ") + 1, limits.SERIES, "series")
    return _influx_series(list(map(_influx_block, re.split(r"(?m)^name: ", source)[1:])), hints, notes)


def _influx_block(source: str) -> _InfluxBlock:
    name, *lines = [line for line in source.split("\n") if line.strip("- \t") and not line.startswith(">")] or [""]
    tags = {}
    if lines and lines[0].startswith("tags: "):
        pairs = (tag.partition("=") for tag in re.split(r", (?=[^,=]+=)", lines.pop(0).removeprefix("tags: ")))
        tags = {key: value.strip() for key, _, value in pairs}
    if not lines:
        raise TraceError("ends before the columns of a series; export it again")
    headings = list(re.finditer(r"\S+", lines[0]))
    limits.check(len(headings) - 1, limits.SERIES, "columns")
    limits.check(len(headings) * len(lines), limits.HELD_CELLS, "cells")
    spans = list(pairwise([*(heading.start() for heading in headings), None]))
    rows: list[list[Scalar | bool]] = []
    for line in lines[1:]:
        cells = line.split()
        # An empty cell is only spaces, so the others are then known by where they stand.
        rows.append([*cells] if len(cells) == len(spans) else [line[start:end].strip() for start, end in spans])
    return _InfluxBlock([heading[0] for heading in headings], name.strip(), tags, rows)


def _influx_series(blocks: list[_InfluxBlock], hints: Hints, notes: Notes) -> list[Series]:
    limits.check(sum(len(block.columns) - 1 for block in blocks), limits.SERIES, "series")
    several = len({block.name for block in blocks}) > 1
    pieces = (piece for block in blocks for piece in _influx_fields(block, f"{block.name}." if several else "", hints))
    return points.of_one_metric(points.joined(pieces), hints, notes)


def _influx_fields(block: _InfluxBlock, prefix: str, hints: Hints) -> Iterator[Points]:
    """A series for each field. Tags that the query did not group by come as columns of text, and label the rows."""
    if block.columns[:1] != ["time"] or any(len(row) != len(block.columns) for row in block.values):
        raise TraceError("has a series whose rows are not a time and a value for each column; export it again")
    columns = dict(enumerate(block.columns[1:], 1))
    tags = {column: name for column, name in columns.items() if name in hints.labels or _is_text(block, column)}
    groups: dict[tuple[str, ...], list[list[Scalar | bool]]] = {}
    for row in block.values:
        groups.setdefault(tuple(str(row[column] or "") for column in tags), []).append(row)
    limits.check(len(groups) * (len(columns) - len(tags)), limits.SERIES, "series")
    for key, rows in groups.items():
        labels = block.tags | dict(zip(tags.values(), key, strict=True))
        times = [row[0] for row in rows]
        for column, field in columns.items():
            if column not in tags:
                yield Points(labels, prefix + field, times, [row[column] for row in rows])


def _is_text(block: _InfluxBlock, column: int) -> bool:
    first = next((row[column] for row in block.values if row[column] not in (None, "")), None)
    return isinstance(first, bool | str) and not _NUMBER.fullmatch(str(first))
