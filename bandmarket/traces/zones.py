"""Time zones by name, abbreviation or offset."""

import re
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

# Not CST, IST or BST, which each name several zones.
_HOURS = {
    "Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3,
    "MSK": 3, "SGT": 8, "HKT": 8, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "BRT": -3,
    "EDT": -4, "EST": -5, "CDT": -5, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8,
}  # fmt: skip
_OFFSET = re.compile(r"(?:UTC|GMT)?\s?([-+])([01]?\d)(?::?([0-5]\d))?", re.I)


def find(name: str) -> tzinfo | None:
    """The zone of a place, such as Europe/Berlin, or else a fixed one."""
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        return fixed(name)


def fixed(name: str) -> tzinfo | None:
    """The zone of an offset or an abbreviation, which holds whatever the season."""
    if offset := _OFFSET.fullmatch(name):
        sign, hours, minutes = offset.groups("0")
        return timezone(timedelta(hours=int(sign + hours), minutes=int(sign + minutes)))
    return timezone(timedelta(hours=_HOURS[name.upper()]), name.upper()) if name.upper() in _HOURS else None
