"""Lengths of time as people write them: `500ms`, `30s`, `10m`, `1h30m`, `7d`."""

import re
from datetime import timedelta
from typing import Self

_UNITS = {"d": 86_400_000, "h": 3_600_000, "m": 60_000, "s": 1000, "ms": 1}
_PART = re.compile(r"\s*(\d{1,9}(?:\.\d+)?)\s*(ms|[dhms])\s*")
_LONGEST_MS = 36_500 * _UNITS["d"]


class Duration(timedelta):
    """A timedelta that reads and prints in the configuration's spelling, to the millisecond."""

    @classmethod
    def parse(cls, text: object) -> Self:
        # Anything that remains when the parts are taken out is a mistake.
        if not isinstance(text, str) or not text or _PART.sub("", text):
            raise ValueError(f'{text!r} is not a duration; write it like "500ms", "30s", "10m" or "1h"')
        milliseconds = sum(float(number) * _UNITS[unit] for number, unit in _PART.findall(text))
        if milliseconds > _LONGEST_MS:
            raise ValueError(f"{text!r} is longer than 100 years")
        return cls(milliseconds=round(milliseconds))

    def __str__(self) -> str:
        left = round(self.total_seconds() * 1000)
        text = ""
        for unit, size in _UNITS.items():
            count, left = divmod(left, size)
            if count:
                text += f"{count}{unit}"
        return text or "0s"
