"""JSON as series: a known exporter's answer, or flat records, which are read as a table."""

import json
import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from bandmarket.traces import exporters, limits, names, tables, text, times, traffic_columns, units
from bandmarket.traces.exporters import Points, Scalar
from bandmarket.traces.header import Row
from bandmarket.traces.notes import Notes
from bandmarket.traces.series import Series
from bandmarket.traces.trace import Hints, TraceError
from bandmarket_runtime import numbers
from bandmarket_runtime.wording import listed, quoted


def read_file(path: Path, hints: Hints, notes: Notes) -> list[Series]:
    document = _decode(text.whole(path, hints.encoding))
    try:
        found = exporters.recognise(document, notes)
    except msgspec.ValidationError as error:
        raise TraceError(f"is not as its exporter writes it ({error}); export it again") from None
    if found is not None:
        return _series(found, hints, notes)
    if isinstance(document, list) and all(isinstance(record, dict) for record in document):
        return tables.read(lambda: _rows(document), hints, notes)
    raise TraceError("is not JSON from Prometheus, CloudWatch or Graphite, nor a list of records; export it as CSV")


def _decode(source: str) -> Any:
    """One document, or one on each line as a list."""
    try:
        return json.loads(source)
    except json.JSONDecodeError as error:
        with suppress(ValueError, RecursionError):
            return [json.loads(line) for line in source.split("\n") if line.strip()]
        raise TraceError(f"line {error.lineno} is not valid JSON ({error.msg}); export it again") from None
    except (ValueError, RecursionError):
        raise TraceError("is nested too deeply, or has too long a number, to be an export of traffic") from None


def _rows(records: list[dict[str, Any]]) -> Iterator[Row]:
    keys = list(dict.fromkeys(key for record in records for key in record))
    yield 0, keys
    for number, record in enumerate(records, 1):
        yield number, ["" if record.get(key) is None else str(record[key]) for key in keys]


def _series(found: list[Points], hints: Hints, notes: Notes) -> list[Series]:
    limits.check(len(found), limits.SERIES, "series")
    choices = [points.metric or " ".join(points.labels.values()) for points in found]
    found = [found[position] for position in traffic_columns.choose(choices, hints.columns)]
    called = _names(found, hints.labels)
    places = {str(time): quoted(name) for points, name in zip(found, called, strict=True) for time, _ in points.pairs}
    clock = times.parse({stamp: f"series {name}" for stamp, name in places.items()}, hints, notes)
    index = {stamp: position for position, stamp in enumerate(places)}
    return [
        Series(
            name,
            clock.at(np.array([index[str(time)] for time, _ in points.pairs], np.intp)),
            np.array([_number(value, name, hints) for _, value in points.pairs]),
            units.stated([points.unit], hints.unit, notes),
        )
        for points, name in zip(found, called, strict=True)
    ]


def _names(found: list[Points], labels: tuple[str, ...]) -> list[str]:
    if not labels:
        return names.from_labels([points.labels for points in found])
    called = names.from_labels([{key: points.labels.get(key, "") for key in labels} for points in found])
    known = sorted({key for points in found for key in points.labels})
    if len(set(called)) < len(called) or not set(known).issuperset(labels):
        raise TraceError(f"--label {listed(labels)} does not tell the series apart; their labels are {listed(known)}")
    return called


def _number(value: Scalar, name: str, hints: Hints) -> float:
    if not isinstance(value, str):
        return math.nan if value is None else value
    try:
        return numbers.plain([value], hints.decimal or "point")[0]
    except ValueError:
        if numbers.is_gap(value):
            return math.nan
        raise TraceError(f"series {quoted(name)}: {quoted(value)} is not a plain number; export it again") from None
