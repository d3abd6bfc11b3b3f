"""The JSON of Zabbix, vnstat and pmacct."""

from collections import Counter, defaultdict
from datetime import UTC, datetime, timedelta
from typing import Any

import msgspec

from bandmarket.traces import limits
from bandmarket.traces.formats import documents, points
from bandmarket.traces.formats.points import Points, Scalar
from bandmarket.traces.notes import Notes
from bandmarket.traces.series import Series
from bandmarket.traces.trace import Hints, TraceError
from bandmarket_runtime.errors import listed

_ZABBIX_KEYS = {"itemid", "clock", "ns", "value", "num", "value_min", "value_avg", "value_max"}
_VNSTAT_STEPS = {"fiveminute": timedelta(minutes=5), "hour": timedelta(hours=1), "day": timedelta(days=1)}
_PMACCT_NOT_LABELS = {"event_type", "writer_id", "stamp_inserted", "stamp_updated", "packets", "flows", "bytes"}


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
