"""Units of traffic in their common spellings.

`spelled_in` finds a unit's spelling in a heading, `parse` turns a spelling into a `Unit`, and `stated` lets --unit
overrule the file. A spelling has up to three parts:

    Mi  B  /s       a prefix; bits or bytes; and per what: a span of time, a sample, or since a counter began

Bits are never taken for bytes on a guess, since a factor of 8 leaves the traffic plausible. So `Mb/s` and `MB/s` are
read as written, but `mb/s` and `MB/S`, whose writers did not mind the case, are refused.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal

from bandmarket.traces.trace import Notes, TraceError
from bandmarket_runtime.errors import quoted

EXAMPLES = "such as Mbit/s, bit/s, B/s, KiB/s, bytes/sample or bytes/counter"


@dataclass(frozen=True)
class Unit:
    """A value of 1 stands for so many megabits: in a second, in the sample's step, or since a counter began."""

    name: str
    megabits: float
    per: Literal["second", "sample", "counter"]
    given: bool = False
    """Whether it came from --unit, and not from the file."""


MBPS = Unit("Mbit/s", 1.0, "second")

_POWERS = {"k": 1, "m": 2, "g": 3, "t": 4}
_SECONDS = {"s": 1, "min": 60, "h": 3600}
_SPELLING = r"""
    (?P<prefix>kilo|mega|giga|tera|kibi|mebi|gibi|tebi|[kmgt]i?)?
    (?P<base>bits?|bytes?|octets?|b)
    (?:(?:\s*/\s*|[\s_-]?per[\s_-]?|p|[\s_-])
       (?:(?P<s>s|secs?|seconds?)|(?P<min>min|minute)|(?P<h>h|hour)|sample|interval|period|(?P<counter>counter|total))
    )?"""
_ALONE = re.compile(_SPELLING, re.IGNORECASE | re.VERBOSE)
_BRACKETED = re.compile(rf"\s*[(\[]\s*(?:in\s)?(?P<unit>{_SPELLING})\s*[)\]]", re.IGNORECASE | re.VERBOSE)
_AS_WORD = re.compile(rf"(?<![^\W_])(?<!\d\s)(?P<unit>{_SPELLING})(?![^\W_])", re.IGNORECASE | re.VERBOSE)
_PER_SECOND = re.compile(r"(/|per[ _]?)(s|sec|second)\b|(?<![a-z])(rate|throughput)(?![a-z])", re.IGNORECASE)
_QUERY = re.compile(r"(rate|increase|delta|deriv\w*|persecond|scale)\(|\*\s*\d", re.IGNORECASE)
# Headings whose tools mean more than they write.
_CONVENTIONS = (
    (re.compile(r"[rt]xkB/s", re.IGNORECASE), "KiB/s"),  # sysstat
    (re.compile(r"[rt]xbyt/s", re.IGNORECASE), "B/s"),  # older sysstat
    (re.compile(r"traffic.*\(speed\) ?\(raw\)", re.IGNORECASE), "B/s"),  # PRTG
    (re.compile(r"traffic.*\(volume\) ?\(raw\)", re.IGNORECASE), "B/sample"),
)


def is_unit(text: str) -> bool:
    return bool(_ALONE.fullmatch(text))


@lru_cache(maxsize=256)
def parse(text: str) -> Unit:
    match = _ALONE.fullmatch(text.strip())
    if not match:
        raise TraceError(f"{quoted(text)} is not a unit of traffic, {EXAMPLES}")
    prefix = (match["prefix"] or "").lower()
    binary = prefix.endswith("i")
    symbol = prefix[:1].upper() + "i" if binary else prefix[:1].upper().replace("K", "k")
    in_bytes = _in_bytes(match)
    if in_bytes is None:
        raise TraceError(
            f"{quoted(text)} could be bits or bytes; say which with --unit {symbol}bit/s or --unit {symbol}B/s"
        )
    name = symbol + ("B" if in_bytes else "bit")
    megabits = (1024 if binary else 1000) ** _POWERS.get(prefix[:1], 0) * (8 if in_bytes else 1) / 1e6
    for span, seconds in _SECONDS.items():
        if match[span]:
            return Unit(f"{name}/{span}", megabits / seconds, "second")
    if match["counter"]:
        return Unit(f"{name}/counter", megabits, "counter")
    return Unit(f"{name}/sample", megabits, "sample")


def _in_bytes(match: re.Match[str]) -> bool | None:
    """A lone b or B decides only where its writer evidently minded the case. `mbps` is bits by universal habit."""
    base, text = match["base"], match[0]
    if len(base) > 1:
        return not base.lower().startswith("bit")
    if text.islower() and text.endswith("bps"):
        return False
    # A small m, g or t, or a capital S, shows that the writer did not mind the case.
    if (match["prefix"] or "k")[0] in "mgt" or text.endswith(("PS", "/S")):
        return None
    return base == "B"


@lru_cache(maxsize=256)
def spelled_in(heading: str) -> str | None:
    """The unit in a heading like `Out [kB/s]`, `tx_mbps` or `Bytes Sent/sec`.

    The B of `site B` is no unit, and nor are the bytes inside a query, which may have turned them into anything.
    """
    for pattern, spelling in _CONVENTIONS:
        if pattern.search(heading):
            return spelling
    if bracketed := _BRACKETED.search(heading):
        unit = bracketed["unit"]
        return f"{unit}/s" if is_bare_amount(unit) and _PER_SECOND.search(heading) else unit
    words = re.sub(r"(?<=[a-z]{2})(?=Bytes|Bits|Octets)|(?<=Bytes)(?=[A-Z])|(?<=[rt]x)(?=[kKMG])", " ", heading)
    found = (match for match in _AS_WORD.finditer(words) if len(match["base"]) > 3 or match["s"])
    match = next(found, None)
    if match is None or _QUERY.search(heading):
        return None
    if _PER_SECOND.search(words) and not match["s"]:
        return f"{match['prefix'] or ''}{match['base']}/s"
    return match["unit"]


def stated(headings: Iterable[str], given: str | None, notes: Notes) -> Unit | None:
    """The unit that the user gave, or else that of the first heading with one."""
    spelling = next(filter(None, map(spelled_in, headings)), None)
    if given:
        unit = parse(given)
        notes.say("unit", f"{unit.name}, as given" + (f"; the file says {spelling}" if spelling else ""))
        return replace(unit, given=True)
    if spelling:
        unit = parse(spelling)
        if unit.name.endswith("bit/sample"):
            raise TraceError(f"{quoted(spelling)} could be per second or per sample; give --unit, {EXAMPLES}")
        notes.say("unit", f"{unit.name}, from {quoted(spelling)} in the file; --unit names another")
        return unit
    return None


def is_bare_amount(spelling: str) -> bool:
    """Whether a spelling like `bytes` leaves open if it is per second, per sample or a counter."""
    match = _ALONE.fullmatch(spelling)
    return match is not None and match.end("base") == match.end()


def without_unit(heading: str) -> str:
    return _BRACKETED.sub("", heading).strip() or heading
