"""Turn labelled points, which is what the reader of a tool's export finds, into series.

This is to exports what `tables` is to tables. --column chooses among the points, by a label's value or by the metric.
Those that are chosen are named by their labels, and their times, numbers and unit are parsed.

A reader enters by one of two functions, according to what a metric's name can be in its format:

    of_one_metric    never a tenant, as in MRTG's `in` and `out`      of several metrics, the user must choose
    as_series        perhaps a tenant, as in Graphite's targets       `measures` judges them, as it does headings
"""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase

import numpy as np

from bandmarket.traces import limits, measures, names, times, units
from bandmarket.traces.series import Series
from bandmarket.traces.trace import Hints, Notes, TraceError
from bandmarket_runtime.arrays import Array
from bandmarket_runtime.errors import listed, quoted
from controller.files import numbers

Scalar = float | str | None

# Metrics that are in bytes, as traffic is.
_OTHER_BYTES = re.compile(r"disk|memory|swap|filesystem|(?<![a-z])(mem|fs)(?![a-z])", re.IGNORECASE)


@dataclass(frozen=True)
class Points:
    """One series as its file has it. `metric` is what --column chooses by.

    `unit` is the file's word for it. `flaw` says why the series cannot be read, which matters only if it is chosen.
    """

    labels: dict[str, str]
    metric: str
    times: Sequence[Scalar]
    values: Sequence[Scalar]
    unit: str = ""
    flaw: str = ""


def unzipped(pairs: Sequence[tuple[Scalar, Scalar]]) -> tuple[list[Scalar], list[Scalar]]:
    return [first for first, _ in pairs], [second for _, second in pairs]


def joined(pieces: Iterable[Points]) -> list[Points]:
    """Each series whole, from an exporter that writes it in several pages or chunks."""
    groups: dict[object, list[Points]] = {}
    for piece in pieces:
        # Checked before the join, in which one piece's surplus could hide another's lack.
        if len(piece.times) != len(piece.values):
            name = piece.metric or " ".join(piece.labels.values())
            raise TraceError(f"{quoted(name)} has unequal numbers of times and values; export it again")
        groups.setdefault((piece.metric, frozenset(piece.labels.items())), []).append(piece)
    return [
        replace(
            group[0],
            times=[time for piece in group for time in piece.times],
            values=[value for piece in group for value in piece.values],
        )
        for group in groups.values()
    ]


def of_one_metric(found: Iterable[Points], hints: Hints, notes: Notes) -> list[Series]:
    """For a format in which metrics are never tenants. Of several, the user must choose, whatever they are called."""
    found, wanted = _by_label(list(found), hints.columns)
    metrics = list(dict.fromkeys(points.metric for points in found))
    if len(metrics) > 1 and not wanted:
        raise TraceError(
            f"holds several metrics or directions; choose with --column from {listed(metrics)},"
            " or take each as a tenant with --column '*'"
        )
    if not wanted and any(map(_OTHER_BYTES.search, metrics)):
        raise TraceError(f"{listed(metrics)} does not look like traffic; if it is, name it with --column")
    found = _by_metric(found, wanted)
    if len({points.metric for points in found}) > 1:
        found = [replace(points, labels={**points.labels, "metric": points.metric}) for points in found]
    return _series(found, hints, notes)


def as_series(found: list[Points], hints: Hints, notes: Notes) -> list[Series]:
    """For a format in which a metric may be a tenant's name. They are judged as the headings of a table are."""
    found, wanted = _by_label(found, hints.columns)
    if hints.columns and not wanted and not any(points.metric for points in found):
        return _series(found, hints, notes)
    return _series(_by_metric(found, wanted), hints, notes)


def _series(found: list[Points], hints: Hints, notes: Notes) -> list[Series]:
    called = _names(found, hints.labels)
    for points, name in zip(found, called, strict=True):
        if points.flaw:
            raise TraceError(f"{quoted(points.metric or name)} {points.flaw}")
    seconds = _parsed_times(found, called, hints, notes)
    return [
        Series(
            name,
            seconds[id(points.times)],
            np.array([_number(value, name, hints) for value in points.values], float),
            units.stated([points.unit], hints.unit, notes),
        )
        for points, name in zip(found, called, strict=True)
    ]


def not_traffic(unit: str) -> str:
    """The flaw of a series that its file says is in another kind of unit."""
    return f"is measured in {quoted(unit)}, so it is not traffic; export a metric of bytes or bits"


def unless_a_rate(hints: Hints) -> str:
    """The flaw of a series of rates, if --unit takes it for a counter or for amounts."""
    if hints.unit and units.parse(hints.unit).per != "second":
        return "is already stored as a rate; give --unit B/s for octets, or --unit bit/s for bits"
    return ""


def _by_label(found: list[Points], wanted: tuple[str, ...]) -> tuple[list[Points], tuple[str, ...]]:
    """--column may name a label's value, such as `transmit`, or a series. Also returns the names that do neither."""
    limits.check(len(found), limits.SERIES, "series")
    if not wanted:
        return found, wanted
    metrics = {points.metric for points in found}
    called = names.from_labels([points.labels for points in found])
    kept: set[int] = set()
    rest = []
    for pattern in wanted:
        fitting = {
            position
            for position, (points, name) in enumerate(zip(found, called, strict=True))
            if _fits(pattern, [name, *points.labels.values()])
        }
        if fitting and not _fits(pattern, metrics):
            kept |= fitting
        else:
            rest.append(pattern)
    # Without metrics, the other names are parts of labels, and choose further series and not among these.
    if not kept or (rest and not any(metrics)):
        return found, wanted
    return [found[position] for position in sorted(kept)], tuple(rest)


def _fits(pattern: str, texts: Iterable[str]) -> bool:
    return any(text == pattern or fnmatchcase(text.casefold(), pattern.casefold()) for text in texts)


def _by_metric(found: list[Points], wanted: tuple[str, ...]) -> list[Points]:
    choices = [points.metric or " ".join(points.labels.values()) for points in found]
    distinct = list(dict.fromkeys(choices))
    chosen = {distinct[position] for position in measures.choose(distinct, wanted)}
    return [points for points, choice in zip(found, choices, strict=True) if choice in chosen]


def _names(found: list[Points], labels: tuple[str, ...]) -> list[str]:
    if not labels:
        return names.from_labels([points.labels for points in found])
    called = names.from_labels([{key: points.labels.get(key, "") for key in labels} for points in found])
    known = sorted({key for points in found for key in points.labels})
    if len(set(called)) < len(called) or not set(known).issuperset(labels):
        raise TraceError(f"--label {listed(labels)} does not tell the series apart; their labels are {listed(known)}")
    return called


def _parsed_times(found: list[Points], called: list[str], hints: Hints, notes: Notes) -> dict[int, Array]:
    """Each list of times in seconds, by its id, since the series of a file may all share one."""
    distinct = {id(points.times): (points.times, name) for points, name in zip(found, called, strict=True)}
    places: dict[str, str] = {}
    for stamps, name in distinct.values():
        places.update(dict.fromkeys(map(str, stamps), f"series {quoted(name)}"))
    parsed = times.parse(places, hints, notes)
    index = {stamp: position for position, stamp in enumerate(places)}
    return {
        key: parsed.at(np.array([index[str(stamp)] for stamp in stamps], np.intp))
        for key, (stamps, _) in distinct.items()
    }


def _number(value: Scalar, name: str, hints: Hints) -> float:
    if not isinstance(value, str):
        return math.nan if value is None else value
    try:
        return numbers.plain([value], hints.decimal or "point")[0]
    except ValueError:
        if numbers.is_gap(value):
            return math.nan
        raise TraceError(f"series {quoted(name)}: {quoted(value)} is not a plain number; export it again") from None
