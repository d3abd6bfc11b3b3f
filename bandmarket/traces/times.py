"""Timestamps in any common spelling, as seconds since the epoch."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo

import numpy as np

from bandmarket.traces import dates, zones
from bandmarket.traces.hints import Hints
from bandmarket.traces.limits import YEARS
from bandmarket.traces.notes import Notes, quoted
from bandmarket.traces.trace import TraceError
from bandmarket_runtime.arrays import Array, Indices

_EARLIEST, _LATEST = (datetime(year, 1, 1, tzinfo=UTC).timestamp() for year in (YEARS.start, YEARS.stop))
_SPREADSHEET_EPOCH = datetime.fromisoformat("1899-12-30")
_NO_DATE = datetime.fromisoformat("1000-01-01")
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_CALENDAR = re.compile(
    rf"\d[-/.年] ?\d\d?[-/.月] ?\d|\d[ .-]*{_MONTH}[ ,./-]*\d|\b{_MONTH}[ .-]+\d+.*\d"
    r"|^\d{8}(T\d+Z?|\d{4}|\d{6})?$",
    re.I,
)
_COUNT = re.compile(r"\d+([.,]\d+)?(e\+?\d+)?|\d{1,3}(?P<group>[,.\s'’])\d{3}((?P=group)\d{3}){2,}", re.I)
_ROUNDED = re.compile(r"\d[.,]\d{1,5}E\+\d+")
_ZONE = re.compile(
    r"(?<=[\dMm])\s*\[?\b(?P<name>[A-Z][a-z]+/[A-Z][\w/-]+|(?![AP]M\b)[A-Z]{2,5}|(UTC|GMT) ?[-+][\d:]+)]?(?=( \d{4})?$)"
)
_ORNAMENT = re.compile(r"^'|\s*\(.*\)$| @|日")


@dataclass(frozen=True, eq=False)
class Times:
    """Two readings of each distinct timestamp. They differ in the hour that repeats when clocks go back."""

    earlier: Array
    later: Array

    def at(self, stamps: Indices) -> Array:
        """The times of one series, in which the second sight of a repeated hour is the later one."""
        times = self.earlier[stamps]
        twofold = np.flatnonzero(self.later[stamps] > times)
        if len(twofold):
            twofold = twofold if times[0] <= times[-1] else twofold[::-1]
            again = np.delete(twofold, np.unique(stamps[twofold], return_index=True)[1])
            times[again] = self.later[stamps[again]]
        return times


def is_time(cell: str) -> bool:
    """Whether a cell has the look of a timestamp."""
    if re.search(r"[;|\t]|,$|:\d\d\S*,\S*,", cell):
        return False
    return bool(_counted(cell) or _CALENDAR.search(cell))


def parse(places: Mapping[str, str], hints: Hints, notes: Notes) -> Times:
    """Read distinct timestamps. Each comes with its place in the file, for messages."""
    zone = zones.find(hints.timezone) if hints.timezone else UTC
    if zone is None:
        raise TraceError(f"--timezone {hints.timezone} is unknown; give one like Europe/Berlin or +02:00")
    if places and all(map(_ROUNDED.fullmatch, places)):
        raise TraceError(f"a spreadsheet has rounded the times to {quoted(next(iter(places)))}; export them again")
    readings = np.empty((2, len(places)))
    for index, (stamp, text) in enumerate(zip(places, dates.in_iso(places, hints.date_order, notes), strict=True)):
        try:
            moment = _moment(text.strip(), zone if hints.timezone else None)
        except TraceError as error:
            raise TraceError(f"{places[stamp]}: {quoted(stamp)} {error}") from None
        if moment.tzinfo:
            notes.say("zone", "as in the file")
        else:
            notes.say("zone", f"{zone}, as given" if hints.timezone else "UTC, assumed; --timezone names another")
            moment = moment.replace(tzinfo=zone)
        readings[:, index] = moment.timestamp(), moment.replace(fold=1).timestamp()
    return Times(*readings)


def _moment(text: str, given: tzinfo | None) -> datetime:
    moment = _counted(text) or _written(text, given)
    if moment is None or moment.year not in YEARS:
        raise TraceError(
            f"is not a time from {YEARS[0]} to {YEARS[-1]}; remove it, or write it like 2026-03-01T12:00:00Z"
        )
    return moment


def _counted(text: str) -> datetime | None:
    """Seconds, or thousandths of them down to nanoseconds, or a spreadsheet's days. Only one can land in range."""
    if not (count := _COUNT.fullmatch(text)):
        return None
    number = float(text.replace(count["group"], "") if count["group"] else text.replace(",", "."))
    for seconds in (number, number / 1e3, number / 1e6, number / 1e9):
        if _EARLIEST <= seconds < _LATEST:
            return datetime.fromtimestamp(seconds, UTC)
    if _EARLIEST <= (number - 25_569) * 86_400 < _LATEST:
        return _SPREADSHEET_EPOCH + timedelta(seconds=round(number * 86_400))
    return None


def _written(text: str, given: tzinfo | None) -> datetime | None:
    with suppress(ValueError):
        if not text.isdigit():
            return datetime.fromisoformat(text)
    from dateutil import parser  # only for the rarer spellings

    text, zone = re.sub("[年月]", "-", _ORNAMENT.sub("", text)), None
    if named := _ZONE.search(text, len(text.partition(":")[0])):
        text = text[: named.start()] + text[named.end() :]
        zone = zones.fixed(named["name"]) or zones.find(named["name"]) or given
        if zone is None:
            raise TraceError(f"is in a zone, {named['name']}, that is unknown or ambiguous; give --timezone")
    try:
        moment: datetime = parser.parse(re.sub(r"(?<=/\d{4}):", " ", text), default=_NO_DATE)
        moment.utcoffset()  # raises if it is more than a day
    except (ValueError, ArithmeticError):
        return None
    return moment if moment.tzinfo else moment.replace(tzinfo=zone)
