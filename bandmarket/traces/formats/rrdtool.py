"""What rrdtool prints: fetch, xport as XML or JSON, and dump. None of them states a unit."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any
from xml.etree.ElementTree import Element, ParseError

import msgspec
from defusedxml import DefusedXmlException, ElementTree

from bandmarket.traces import limits, text
from bandmarket.traces.formats import points
from bandmarket.traces.formats.points import Points, Scalar
from bandmarket.traces.notes import Notes
from bandmarket.traces.series import Series
from bandmarket.traces.trace import Hints, TraceError
from bandmarket_runtime.errors import ContentError, quoted
from controller.files import numbers

Rows = Sequence[Sequence[Scalar]]

_STORED_AS_RATES = {"COUNTER", "DERIVE", "DCOUNTER", "DDERIVE", "ABSOLUTE"}
_FETCHED = re.compile(r"\s*(\d+):\s(.*)", re.S)


class _Meta(msgspec.Struct):
    start: int
    step: Annotated[int, msgspec.Meta(gt=0)]
    legend: list[str]
    end: int = 0


def read_fetch(path: Path, hints: Hints, notes: Notes) -> list[Series]:
    (_, heading), *lines = text.filled_lines(path, hints.encoding, "rrdtool's text")
    sources = heading.split(maxsplit=limits.SERIES)
    limits.check(len(sources), limits.SERIES, "columns")
    times, rows = [], []
    for number, line in lines:
        if not (row := _FETCHED.fullmatch(line)):
            raise TraceError(f"line {number} is not a row of `rrdtool fetch`; save each fetch to a file of its own")
        times.append(row[1])
        rows.append(row[2].split())
    return points.of_one_metric(_columns(sources, times, rows), hints, notes)


def read_json(document: Any, hints: Hints, notes: Notes) -> list[Series]:
    meta = msgspec.convert(document["meta"], _Meta)
    return _xport(meta, msgspec.convert(document["data"], list[list[Scalar]]), hints, notes)


def read_xml(path: Path, hints: Hints, notes: Notes) -> list[Series]:
    source = _xml_text(path, hints.encoding)
    limits.check(source.count("<entry>") + source.count("<name>"), limits.SERIES, "columns")
    try:
        root = ElementTree.fromstring(source.lstrip())
    except ParseError as error:
        raise TraceError(f"is not valid XML ({error}); export it again") from None
    except DefusedXmlException:
        raise TraceError("declares XML entities, which rrdtool never does; export it again") from None
    if root.tag == "rrd":
        return _dump(root, hints, notes)
    legend = [entry.text or "" for entry in root.iterfind("meta/legend/entry")]
    meta = _Meta(_integer(root, "meta/start"), _integer(root, "meta/step"), legend, _integer(root, "meta/end"))
    return _xport(meta, _rows(root, "data/row"), hints, notes)


def _xml_text(path: Path, encoding: str | None) -> str:
    """xport declares Latin-1, but copies legends as they were typed, which is mostly in UTF-8."""
    try:
        return text.whole(path, encoding, limits.LOG_BYTES, "XML")
    except ContentError:
        if encoding or 'encoding="iso-8859-1"' not in text.start(path, encoding).lower():
            raise
        return text.whole(path, "latin-1", limits.LOG_BYTES, "XML")


def _xport(meta: _Meta, rows: Rows, hints: Hints, notes: Notes) -> list[Series]:
    """The legends are the user's own words, so they may be tenants."""
    limits.check(len(meta.legend), limits.SERIES, "columns")
    times: Sequence[Scalar]
    if rows and all(len(row) == len(meta.legend) + 1 for row in rows):  # --showtime
        times, rows = [row[0] for row in rows], [row[1:] for row in rows]
    else:
        # `start` is the time of the first row in some versions, and one step before it in others.
        starts_a_step_early = meta.end == meta.start + meta.step * len(rows)
        first = meta.start + meta.step if starts_a_step_early else meta.start
        times = range(first, first + meta.step * len(rows), meta.step)
    legends = [legend.strip() for legend in meta.legend]
    if all(legends) and len(set(legends)) == len(legends):
        named = [replace(column, labels={"legend": column.metric}) for column in _columns(legends, times, rows)]
        return points.as_series(named, hints, notes)
    numbered = [f"column {number} {legend}".strip() for number, legend in enumerate(legends, 1)]
    return points.of_one_metric(_columns(numbered, times, rows), hints, notes)


def _dump(root: Element, hints: Hints, notes: Notes) -> list[Series]:
    """An RRD keeps the same traffic in several archives. Only the finest archive of means is read."""
    means = [archive for archive in root.iterfind("rra") if _holds_means(archive)]
    if not means:
        raise TraceError("has no AVERAGE archive, and minima or maxima are not demand; export another RRD")
    finest = min(means, key=lambda archive: (_integer(archive, "pdp_per_row"), -len(archive.findall("database/row"))))
    step = _integer(root, "step") * _integer(finest, "pdp_per_row")
    if len(root.findall("rra")) > 1:
        notes.say(
            "unused",
            f"every archive but the means of {step} s; `rrdtool fetch FILE AVERAGE -s -30d` exports a longer one",
        )
    rows = _rows(finest, "database/row")
    last = _integer(root, "lastupdate") // step * step
    times = range(last - step * (len(rows) - 1), last + step, step)
    kinds = {source.findtext("type", "").strip() for source in root.iterfind("ds")}
    sources = [source.findtext("name", "").strip() for source in root.iterfind("ds")]
    flaw = points.unless_a_rate(hints) if kinds <= _STORED_AS_RATES else ""
    return points.of_one_metric(_columns(sources, times, rows, flaw), hints, notes)


def _holds_means(archive: Element) -> bool:
    """The least, the most and the last of a single sample are its mean too."""
    function = archive.findtext("cf", "").strip()
    return function == "AVERAGE" or (function in ("MIN", "MAX", "LAST") and _integer(archive, "pdp_per_row") == 1)


def _integer(parent: Element, path: str) -> int:
    content = parent.findtext(path, "").strip()
    if not re.fullmatch(r"[1-9][0-9]{0,11}", content):
        raise TraceError(f"has {quoted(content)} for <{path}>, where rrdtool writes a whole number; export it again")
    return int(content)


def _rows(parent: Element, path: str) -> Rows:
    return [[(cell.text or "").strip() for cell in row] for row in parent.iterfind(path)]


def _columns(names: Sequence[str], times: Sequence[Scalar], rows: Rows, flaw: str = "") -> list[Points]:
    """Without the unknown rows with which rrdtool pads both ends."""
    for time, row in zip(times, rows, strict=True):
        if len(row) != len(names):
            raise TraceError(f"the row at {time} has {len(row)} values for {len(names)} columns; export it again")
    known = [index for index, row in enumerate(rows) if not all(map(_is_unknown, row))]
    kept = slice(known[0], known[-1] + 1) if known else slice(0)
    times, rows = times[kept], rows[kept]
    return [
        Points({}, name, times, [_with_point(row[column]) for row in rows], flaw=flaw)
        for column, name in enumerate(names)
    ]


def _is_unknown(cell: Scalar) -> bool:
    return cell is None or numbers.is_gap(str(cell))


def _with_point(cell: Scalar) -> Scalar:
    """rrdtool writes the decimal mark of its locale, and never groups digits."""
    return cell.replace(",", ".") if isinstance(cell, str) else cell
