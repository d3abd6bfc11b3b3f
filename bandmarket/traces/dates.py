"""Which of the numbers in a date like 01/02/2026 is the day. It is settled once for a whole file."""

import re
from collections.abc import Mapping
from datetime import date
from typing import get_args

from bandmarket.traces.hints import DateOrder
from bandmarket.traces.notes import Notes, quoted
from bandmarket.traces.trace import TraceError

_DATE = re.compile(r"(?<![\d:.+/-])(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?!\d)")
_WORDS = {"dmy": "day, month, year", "mdy": "month, day, year", "ymd": "year, month, day"}


def in_iso(places: Mapping[str, str], order: DateOrder | None, notes: Notes) -> list[str]:
    """Each timestamp, a key of `places`, with any such date rewritten as 2026-02-01."""
    dates: dict[str, tuple[re.Match[str], str]] = {}
    for stamp, place in places.items():
        if found := _DATE.search(stamp):
            dates.setdefault(found[0], (found, place))
    if not dates:
        return list(places)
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
    notes.say("dates", f"read as {_WORDS[orders[0]]}")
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
