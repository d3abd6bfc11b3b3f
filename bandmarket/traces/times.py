"""Timestamps in any common spelling, as seconds since the epoch.

`is_time` is a cheap look at one cell, by which `layout` finds the rows of data. `parse` does the reading, of all of a
file's timestamps together, since one date alone may not show whether 01/02/2026 is in January or February.

A timestamp is a count or a written date. A count does not say whether it is of seconds, of smaller parts or of a
spreadsheet's days, but only one of those puts it in `limits.YEARS`. A written date is in its own zone, or else in that
of --timezone, or else in UTC. When clocks go back, an hour is written twice, and `Times.at` tells the two apart by the
order of the rows.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from typing import get_args
from zoneinfo import ZoneInfo

import numpy as np

from bandmarket.traces.limits import YEARS
from bandmarket.traces.names import is_address
from bandmarket.traces.trace import DateOrder, Hints, Notes, TraceError
from bandmarket_runtime.arrays import Array, Indices
from bandmarket_runtime.errors import quoted

_EARLIEST, _LATEST = (datetime(year, 1, 1, tzinfo=UTC).timestamp() for year in (YEARS.start, YEARS.stop))
_SPREADSHEET_EPOCH = datetime.fromisoformat("1899-12-30")
_SPREADSHEET_DAYS_TO_1970 = 25_569
_NO_DATE = datetime.fromisoformat("1000-01-01")  # dateutil's default, so that a stamp with no year is out of range
_MONTH = (
    "(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?|(nov|dec)(ember)?)"
)
# 2026-03-01 or 2026年3月1日; 1/3/26, but not within 192.0.2.10 or Gi1/0/12; 1 Mar 2026; Mar 1, 2026; 20260301T1200
_CALENDAR = re.compile(
    r"(?<![\w./-])(\d{4}[-/.年] ?\d\d?[-/.月] ?\d|(0?[1-9]|[1-9]\d)[-/.] ?(0?[1-9]|[1-3]\d)[-/.] ?\d\d(?!\d?\.\d|\d\b))"
    rf"|\d[ .-]*{_MONTH}[ ,./-]*\d|\b{_MONTH}[ .-]+\d+\D.*\d"
    r"|^\d{8}(T\d+Z?|\d{4}|\d{6})?$",
    re.I,
)
# The end of 3/1/2026 1:00:00 PM - 2:00:00 PM, as PRTG writes an interval
_END_OF_RANGE = re.compile(r"(:\d\d(?:\s?[AP]M)?) [-–] (?:[\d./-]+ )?\d\d?:\d\d(?::\d\d)?(?:\s?[AP]M)?$", re.I)
# 1772366400.5 or 1.7723664e9; 1,772,366,400
_COUNT = re.compile(r"\d+([.,]\d+)?(e\+?\d+)?|\d{1,3}(?P<group>[,.\s'’])\d{3}((?P=group)\d{3}){2,}", re.I)
# 1.77237E+09: too few digits are left to tell the samples apart
_ROUNDED = re.compile(r"\d[.,]\d{1,5}E\+\d+")
# Europe/Berlin, CET or UTC+2, at the end or before a final year
_ZONE = re.compile(
    r"(?<=[\dMm])\s*\[?\b(?P<name>[A-Z][a-z]+/[A-Z][\w/-]+|(?![AP]M\b)[A-Z]{2,5}|(UTC|GMT) ?[-+][\d:]+)]?(?=( \d{4})?$)"
)
_DECORATION = re.compile(r"^'|\s*\(.*\)$| @|日")
# 01/02/2026 or 1.2.26, whose order is open
_DATE = re.compile(r"(?<![\d:.+/-])(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?!\d)")
_ORDER_WORDS = {"dmy": "day, month, year", "mdy": "month, day, year", "ymd": "year, month, day"}
# Not CST, IST or BST, which each name several zones.
_ZONE_HOURS = {
    "Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3,
    "MSK": 3, "SGT": 8, "HKT": 8, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "BRT": -3,
    "EDT": -4, "EST": -5, "CDT": -5, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8,
}  # fmt: skip
_OFFSET = re.compile(r"(?:UTC|GMT)?\s?([-+])([01]?\d)(?::?([0-5]\d))?", re.I)


@dataclass(frozen=True, eq=False)
class Times:
    """Two readings of each distinct timestamp. They differ in the hour that repeats when clocks go back."""

    earlier: Array
    later: Array

    def at(self, stamps: Indices) -> Array:
        """The times of one series, in which the second sight of a repeated hour is the later one."""
        times = self.earlier[stamps]
        ambiguous = np.flatnonzero(self.later[stamps] > times)
        if len(ambiguous):
            # Some exports run from newest to oldest.
            ambiguous = ambiguous if times[0] <= times[-1] else ambiguous[::-1]
            again = np.delete(ambiguous, np.unique(stamps[ambiguous], return_index=True)[1])
            times[again] = self.later[stamps[again]]
        return times


def is_time(cell: str) -> bool:
    """Whether a cell has the look of a timestamp."""
    # A line that was split at the wrong delimiter is not a time, though it holds one.
    if re.search(r"[;|\t]|,$|:\d\d\S*,\S*,", cell) or is_address(cell):
        return False
    return bool(_from_count(cell) or _CALENDAR.search(cell))


def parse(places: Mapping[str, str], hints: Hints, notes: Notes) -> Times:
    """Read distinct timestamps. Each comes with its place in the file, for messages."""
    zone = find_zone(hints.timezone) if hints.timezone else UTC
    if zone is None:
        raise TraceError(f"--timezone {hints.timezone} is unknown; give one like Europe/Berlin or +02:00")
    if places and all(map(_ROUNDED.fullmatch, places)):
        raise TraceError(f"a spreadsheet has rounded the times to {quoted(next(iter(places)))}; export them again")
    readings = np.empty((2, len(places)))
    for index, (stamp, text) in enumerate(zip(places, _with_iso_dates(places, hints.date_order, notes), strict=True)):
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
    moment = _from_count(text) or _from_text(_END_OF_RANGE.sub(r"\1", text), given)
    if moment is None or moment.year not in YEARS:
        raise TraceError(
            f"is not a time from {YEARS[0]} to {YEARS[-1]}; remove it, or write it like 2026-03-01T12:00:00Z"
        )
    return moment


def _from_count(text: str) -> datetime | None:
    """Seconds, or thousandths of them down to nanoseconds, or a spreadsheet's days. Only one can land in range."""
    count = _COUNT.fullmatch(text)
    if not count:
        return None
    number = float(text.replace(count["group"], "") if count["group"] else text.replace(",", "."))
    for seconds in (number, number / 1e3, number / 1e6, number / 1e9):
        if _EARLIEST <= seconds < _LATEST:
            return datetime.fromtimestamp(seconds, UTC)
    if _EARLIEST <= (number - _SPREADSHEET_DAYS_TO_1970) * 86_400 < _LATEST:
        return _SPREADSHEET_EPOCH + timedelta(seconds=round(number * 86_400))
    return None


def _from_text(text: str, given: tzinfo | None) -> datetime | None:
    with suppress(ValueError):
        if not text.isdigit():
            return datetime.fromisoformat(text)
    from dateutil import parser  # only for the rarer spellings

    text, zone = re.sub("[年月]", "-", _DECORATION.sub("", text)), None
    if named := _ZONE.search(text, len(text.partition(":")[0])):
        text = text[: named.start()] + text[named.end() :]
        zone = _fixed_zone(named["name"]) or find_zone(named["name"]) or given
        if zone is None:
            raise TraceError(f"is in a zone, {named['name']}, that is unknown or ambiguous; give --timezone")
    try:
        moment: datetime = parser.parse(re.sub(r"(?<=/\d{4}):", " ", text), default=_NO_DATE)
        moment.utcoffset()  # raises if it is more than a day
    except (ValueError, ArithmeticError):
        return None
    return moment if moment.tzinfo else moment.replace(tzinfo=zone)


def _with_iso_dates(places: Mapping[str, str], order: DateOrder | None, notes: Notes) -> list[str]:
    """Each timestamp, a key of `places`, with a date like 01/02/2026 rewritten as 2026-02-01."""
    dates: dict[str, tuple[re.Match[str], str]] = {}
    for stamp, place in places.items():
        if found := _DATE.search(stamp):
            dates.setdefault(found[0], (found, place))
    if not dates:
        return list(places)
    # Every date rules out the orders in which it cannot exist. Those that are left must agree on all dates.
    orders: list[DateOrder] = [order] if order else list(get_args(DateOrder))
    for text, (match, place) in dates.items():
        orders = [order for order in orders if _date(match, order)]
        if not orders:
            raise TraceError(f"{place}: {quoted(text)} fits no order of dates here; mend it, or give --date-order")
    if "dmy" in orders and all(match[2] == "." for match, _ in dates.values()):
        orders = ["dmy"]  # nobody writes the month first with dots
    for text, (match, place) in dates.items():
        if len({_date(match, order) for order in orders}) > 1:
            readings = " or ".join(f"--date-order {order} for {_date(match, order):%d %B %Y}" for order in orders)
            raise TraceError(f"{place}: the date {quoted(text)} is ambiguous; give {readings}")
    notes.say("dates", f"read as {_ORDER_WORDS[orders[0]]}")
    return [_DATE.sub(lambda match: str(_date(match, orders[0])), stamp, count=1) for stamp in places]


def _date(match: re.Match[str], order: DateOrder) -> date | None:
    part = dict(zip(order, match.group(1, 3, 4), strict=True))
    year = int(part["y"])
    if len(part["y"]) == 2:
        year += 1900 if year >= 90 else 2000
    try:
        return date(year, int(part["m"]), int(part["d"])) if year > 99 else None
    except ValueError:
        return None


def find_zone(name: str) -> tzinfo | None:
    """The zone of a place, such as Europe/Berlin, or else a fixed one."""
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        return _fixed_zone(name)


def _fixed_zone(name: str) -> tzinfo | None:
    """The zone of an offset or an abbreviation, which holds whatever the season."""
    if offset := _OFFSET.fullmatch(name):
        sign, hours, minutes = offset.groups("0")
        return timezone(timedelta(hours=int(sign + hours), minutes=int(sign + minutes)))
    return timezone(timedelta(hours=_ZONE_HOURS[name.upper()]), name.upper()) if name.upper() in _ZONE_HOURS else None
