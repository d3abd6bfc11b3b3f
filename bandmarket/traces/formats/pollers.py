"""The exports of tools that poll or count traffic themselves: rrdtool, MRTG, Zabbix, vnstat and pmacct.

Each reader finds `Points` in its tool's layout, and supplies what the tool leaves unsaid. Two habits recur:

- rrdtool, MRTG and vnstat keep the same traffic at several steps. Only the finest is read, since a longer mean hides
  the peaks that a guarantee must cover.
- They also write rows that are no measurement: padding, zeros from before the first poll, or an entry that is still
  being counted. These are dropped, or they would pass for gaps or for low demand.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, NamedTuple
from xml.etree.ElementTree import Element, ParseError

import msgspec
from defusedxml import DefusedXmlException, ElementTree

from bandmarket.traces import limits, text
from bandmarket.traces.formats import documents, points
from bandmarket.traces.formats.points import Points, Scalar
from bandmarket.traces.series import Series
from bandmarket.traces.trace import Hints, Notes, TraceError
from bandmarket_runtime.errors import ContentError, listed, quoted
from controller.files import numbers

# rrdtool: fetch, xport as XML or JSON, and dump. None of them states a unit.

_RrdRows = Sequence[Sequence[Scalar]]

_STORED_AS_RATES = {"COUNTER", "DERIVE", "DCOUNTER", "DDERIVE", "ABSOLUTE"}
_FETCHED = re.compile(r"\s*(\d+):\s(.*)", re.S)


class _XportMeta(msgspec.Struct):
    start: int
    step: Annotated[int, msgspec.Meta(gt=0)]
    legend: list[str]
    end: int = 0


def rrdtool_fetch(path: Path, hints: Hints, notes: Notes) -> list[Series]:
    (_, heading), *lines = text.filled_lines(path, hints.encoding, "rrdtool's text")
    sources = heading.split(maxsplit=limits.SERIES)
    limits.check(len(sources), limits.SERIES, "columns")
    times, rows = [], []
    for number, line in lines:
        if not (row := _FETCHED.fullmatch(line)):
            raise TraceError(f"line {number} is not a row of `rrdtool fetch`; save each fetch to a file of its own")
        times.append(row[1])
        rows.append(row[2].split())
    return points.of_one_metric(_rrd_columns(sources, times, rows), hints, notes)


def rrdtool_json(document: Any, hints: Hints, notes: Notes) -> list[Series]:
    meta = msgspec.convert(document["meta"], _XportMeta)
    return _xport(meta, msgspec.convert(document["data"], list[list[Scalar]]), hints, notes)


def rrdtool_xml(path: Path, hints: Hints, notes: Notes) -> list[Series]:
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
    meta = _XportMeta(_integer(root, "meta/start"), _integer(root, "meta/step"), legend, _integer(root, "meta/end"))
    return _xport(meta, _xml_rows(root, "data/row"), hints, notes)


def _xml_text(path: Path, encoding: str | None) -> str:
    """xport declares Latin-1, but copies legends as they were typed, which is mostly in UTF-8."""
    try:
        return text.whole(path, encoding, limits.LOG_BYTES, "XML")
    except ContentError:
        if encoding or 'encoding="iso-8859-1"' not in text.start(path, encoding).lower():
            raise
        return text.whole(path, "latin-1", limits.LOG_BYTES, "XML")


def _xport(meta: _XportMeta, rows: _RrdRows, hints: Hints, notes: Notes) -> list[Series]:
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
        named = [replace(column, labels={"legend": column.metric}) for column in _rrd_columns(legends, times, rows)]
        return points.as_series(named, hints, notes)
    numbered = [f"column {number} {legend}".strip() for number, legend in enumerate(legends, 1)]
    return points.of_one_metric(_rrd_columns(numbered, times, rows), hints, notes)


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
    rows = _xml_rows(finest, "database/row")
    last = _integer(root, "lastupdate") // step * step
    times = range(last - step * (len(rows) - 1), last + step, step)
    kinds = {source.findtext("type", "").strip() for source in root.iterfind("ds")}
    sources = [source.findtext("name", "").strip() for source in root.iterfind("ds")]
    flaw = points.unless_a_rate(hints) if kinds <= _STORED_AS_RATES else ""
    return points.of_one_metric(_rrd_columns(sources, times, rows, flaw), hints, notes)


def _holds_means(archive: Element) -> bool:
    """The least, the most and the last of a single sample are its mean too."""
    function = archive.findtext("cf", "").strip()
    return function == "AVERAGE" or (function in ("MIN", "MAX", "LAST") and _integer(archive, "pdp_per_row") == 1)


def _integer(parent: Element, path: str) -> int:
    content = parent.findtext(path, "").strip()
    if not re.fullmatch(r"[1-9][0-9]{0,11}", content):
        raise TraceError(f"has {quoted(content)} for <{path}>, where rrdtool writes a whole number; export it again")
    return int(content)


def _xml_rows(parent: Element, path: str) -> _RrdRows:
    return [[(cell.text or "").strip() for cell in row] for row in parent.iterfind(path)]


def _rrd_columns(names: Sequence[str], times: Sequence[Scalar], rows: _RrdRows, flaw: str = "") -> list[Points]:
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


# MRTG's log: a line of counters, then rates from the newest to the oldest, at ever longer steps.

_MRTG_STEP = 300
_LATEST_POLLS = 2  # the first rows are at the times of polls, and the rest at multiples of the step
_MRTG_ROW = re.compile(r"\s*[0-9]{1,20}(\s+[0-9]{1,20}){4}\s*")


class _MrtgRow(NamedTuple):
    time: int
    mean_in: int
    mean_out: int
    peak_in: int
    peak_out: int


def mrtg(path: Path, hints: Hints, notes: Notes) -> list[Series]:
    _counters, *lines = text.filled_lines(path, hints.encoding, "MRTG's log")
    rows = _mrtg_rows(lines)
    while rows and not any(rows[-1][1:]):
        rows.pop()  # a new log is filled with zeros for the time before it began
    fine = _finest_mrtg_rows(rows)
    if len(fine) < len(rows):
        notes.say("unused", f"{len(rows) - len(fine):,} older rows, which are means of 30 minutes or more")
    if len(fine) > _LATEST_POLLS and fine[_LATEST_POLLS].time % _MRTG_STEP == 0:
        fine = [row for row in fine if row.time % _MRTG_STEP == 0]
    times, flaw = [row.time for row in fine], points.unless_a_rate(hints)
    found = [
        Points({}, "in", times, [row.mean_in for row in fine], "B/s", flaw),
        Points({}, "out", times, [row.mean_out for row in fine], "B/s", flaw),
    ]
    return points.of_one_metric(found, hints, notes)


def _mrtg_rows(lines: list[tuple[int, str]]) -> list[_MrtgRow]:
    for number, line in lines:
        if not _MRTG_ROW.fullmatch(line):
            raise TraceError(f"line {number} is not a time and four rates, as in an MRTG log; mend or remove it")
    return [_MrtgRow(*map(int, line.split())) for _, line in lines]


def _finest_mrtg_rows(rows: list[_MrtgRow]) -> list[_MrtgRow]:
    """The rows before the step grows. Each covers the time since the row below it."""
    for index, (row, older) in enumerate(pairwise(rows)):
        if index >= _LATEST_POLLS and row.time - older.time > 1.5 * _MRTG_STEP:
            # This row is the first long mean, unless its peaks show that it is a single sample.
            is_single = (row.mean_in, row.mean_out) == (row.peak_in, row.peak_out)
            return rows[: index + 1] if is_single else rows[:index]
    return rows


# Zabbix

_ZABBIX_KEYS = {"itemid", "clock", "ns", "value", "num", "value_min", "value_avg", "value_max"}


class _ZabbixSample(msgspec.Struct):
    itemid: str | int
    clock: str | int
    value: Scalar = None
    value_avg: Scalar = None


def is_zabbix(document: Any) -> bool:
    """Records with further keys, such as a host's name, are a table."""
    first = document[0] if isinstance(document, list) else None
    return isinstance(first, dict) and {"itemid", "clock"} <= first.keys() <= _ZABBIX_KEYS


def zabbix(document: Any, hints: Hints, notes: Notes) -> list[Series]:
    """history.get, or the hourly means of trend.get."""
    field = "value" if "value" in document[0] else "value_avg"
    items: dict[str, list[tuple[Scalar, Scalar]]] = defaultdict(list)
    for sample in msgspec.convert(document, list[_ZabbixSample]):
        items[str(sample.itemid)].append((sample.clock, getattr(sample, field)))
    if len(items) > 1:
        notes.say("caution", "each Zabbix item is read as a tenant; export the items of one direction only")
    # --column may name the field, as in a table, or items.
    by_field = hints.columns == (field,)
    found = [
        Points({"itemid": item}, field if by_field else item, *points.unzipped(pairs)) for item, pairs in items.items()
    ]
    return points.as_series(found, hints, notes)


# vnstat

_VNSTAT_STEPS = {"fiveminute": timedelta(minutes=5), "hour": timedelta(hours=1), "day": timedelta(days=1)}


class _VnstatMoment(msgspec.Struct):
    date: dict[str, int]
    time: dict[str, int] = {}
    timestamp: int | None = None  # since vnstat 2.10
    rx: float | None = None
    tx: float | None = None

    def on_the_clock(self) -> datetime:
        """In the host's zone, which the file does not name."""
        try:
            return datetime(**self.date, **self.time, tzinfo=UTC).replace(tzinfo=None)
        except (TypeError, ValueError, OverflowError):
            raise TraceError(f"has a date that does not exist, {self.date}; export it again") from None


class _VnstatInterface(msgspec.Struct):
    name: str
    traffic: dict[str, Any]
    updated: _VnstatMoment | None = None


def vnstat(document: Any, hints: Hints, notes: Notes) -> list[Series]:
    """`vnstat --json` lists the same traffic at several resolutions. Only the finest is read."""
    if str(document.get("jsonversion")) == "1":
        raise TraceError("is from vnstat 1, which keeps only 24 hours in detail; export it with vnstat 2")
    interfaces = msgspec.convert(document["interfaces"], list[_VnstatInterface])
    present = [name for name in _VNSTAT_STEPS if any(interface.traffic.get(name) for interface in interfaces)]
    if not present:
        raise TraceError("has no entries of 5 minutes, hours or days; export it with `vnstat --json f`")
    finest, *coarser = present
    if coarser:
        notes.say("unused", f"vnstat's coarser entries, {listed(coarser)}; `vnstat --json h` exports the hours alone")
    found = []
    for interface in interfaces:
        entries = msgspec.convert(interface.traffic.get(finest, []), list[_VnstatMoment])
        if interface.updated:
            latest = interface.updated.on_the_clock() - _VNSTAT_STEPS[finest]
            whole = [entry for entry in entries if entry.on_the_clock() <= latest]
            notes.repair("entries still being counted dropped", len(entries) - len(whole))
            entries = whole
        times = [entry.timestamp or entry.on_the_clock().isoformat() for entry in entries]
        labels = {"interface": interface.name}
        found.append(Points(labels, "rx", times, [entry.rx for entry in entries], "bytes/sample"))
        found.append(Points(labels, "tx", times, [entry.tx for entry in entries], "bytes/sample"))
    return points.of_one_metric(found, hints, notes)


# pmacct

_PMACCT_NOT_LABELS = {"event_type", "writer_id", "stamp_inserted", "stamp_updated", "packets", "flows", "bytes"}


class _PmacctBin(msgspec.Struct):
    stamp_inserted: str | int
    bytes: int


def is_pmacct(document: Any) -> bool:
    # With print_markers, the first record only announces a purge.
    return any(map(documents.has("stamp_inserted", "bytes"), documents.as_list(document)[:2]))


def pmacct(document: Any, hints: Hints, notes: Notes) -> list[Series]:
    """The print plugin's bins. Records with the same time and labels are added, so --label merges the others."""
    records = msgspec.convert(documents.as_list(document), list[dict[str, Any]])
    records = [record for record in records if record.get("event_type") not in ("purge_init", "purge_close")]
    shared = set(records[0]).intersection(*records) - _PMACCT_NOT_LABELS
    known = [key for key in records[0] if key in shared]
    keys = hints.labels or known
    if unknown := set(keys) - shared:
        raise TraceError(f"--label {listed(sorted(unknown))} is not a key of every record; choose from {listed(known)}")
    sums: dict[tuple[str, ...], Counter[Any]] = defaultdict(Counter)
    for record, counted in zip(records, msgspec.convert(records, list[_PmacctBin], strict=False), strict=True):
        sums[tuple(str(record[key]) for key in keys)][counted.stamp_inserted] += counted.bytes
    times = list(dict.fromkeys(record["stamp_inserted"] for record in records))
    limits.check(len(sums), limits.SERIES, "series")
    limits.check(len(sums) * len(times), limits.HELD_CELLS, "cells (times × series)")
    # pmacct writes nothing for a host that sent nothing, so a bin that lacks a host is a zero and not a gap.
    found = [
        Points(dict(zip(keys, key, strict=True)), "bytes", times, [bins[time] for time in times], "bytes/sample")
        for key, bins in sums.items()
    ]
    return points.as_series(found, hints, notes)
