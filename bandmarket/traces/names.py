"""Names of series, and the tenant ids that they become.

A series is named by the labels that tell it from the others, so that `{job="snmp", host="acme"}` is just `acme`. Its id
is that name made printable, short and unique. Series with equal or similar names are never merged, since they may be
different tenants; the notes caution instead.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import lru_cache

from bandmarket.traces import limits
from bandmarket.traces.trace import Notes
from bandmarket_runtime.errors import listed

_LONGEST = 128
_IPV4 = re.compile(r"(\d{1,3})\.(\d{1,3})\.(\d{1,3})\.(\d{1,3})")


def from_labels(series: Sequence[Mapping[str, str]]) -> list[str]:
    """Name each series by the values of the labels that tell it from the others, or of all if it is alone."""
    keys = list(dict.fromkeys(key for labels in series for key in labels))
    telling = [key for key in keys if len({labels.get(key) for labels in series}) > 1] or keys
    return [" ".join(labels.get(key) or "-" for key in telling) for labels in series]


def is_address(cell: str) -> bool:
    """An IPv4 address, whose dots can pass for those of a date or of thousands."""
    address = _IPV4.fullmatch(cell.strip())
    return address is not None and all(int(part) < 256 for part in address.groups())


def tenant_ids(names: Sequence[str], notes: Notes) -> tuple[str, ...]:
    """Trimmed, printable, short enough and unique."""
    tidy = [printable(name)[:_LONGEST].strip() or "unnamed" for name in names]
    taken = set(tidy)
    copies: dict[str, int] = {}
    ids = []
    for name in tidy:
        unique = name
        # A repeat becomes "acme (2)", or the next number that no other series has.
        while name in copies and unique in taken:
            copies[name] += 1
            suffix = f" ({copies[name]})"
            unique = name[: _LONGEST - len(suffix)] + suffix
        copies.setdefault(name, 1)
        taken.add(unique)
        ids.append(unique)
    changed = sum(name != tenant for name, tenant in zip(names, ids, strict=True))
    notes.repair("names made printable, short or unique", changed)
    if repeated := [name for name, count in copies.items() if count > 1]:
        notes.say("caution", f"several series have the same name, and each is counted: {listed(repeated)}")
    _warn_of_doubles(ids, notes)
    return tuple(ids)


@lru_cache(maxsize=limits.SERIES)
def printable(name: str) -> str:
    spaced = (" " if letter.isspace() else letter for letter in unicodedata.normalize("NFC", name))
    return "".join(filter(str.isprintable, spaced)).strip()


def _warn_of_doubles(ids: Sequence[str], notes: Notes) -> None:
    """One tenant typed in two ways."""
    folded = [re.sub(r"\W+$", "", unicodedata.normalize("NFKC", tenant).casefold()) for tenant in ids]
    counts = Counter(folded)
    if alike := [tenant for tenant, key in zip(ids, folded, strict=True) if key and counts[key] > 1]:
        notes.say("caution", f"these look alike but are read as different tenants: {listed(alike)}")
