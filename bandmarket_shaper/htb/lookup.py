"""Arranges prefixes into hash tables, so that finding an address takes a few steps however many there are.

The prefixes are grouped by each byte of the address in turn. Working up from the last byte, a group of at most 16
entries stays a plain list, and a longer one becomes a table on that byte, which is one entry of the group above:

    10.64.0.0/16, hashed on byte 3 ─┬─ bucket 1: 10.64.1.0/24
    192.0.2.0/25                    ├─ bucket 2: 10.64.2.0/25, 10.64.2.128/25
                                    └─ bucket 3: 10.64.3.0/24, hashed on byte 4 ─── …

So bytes that tell nothing apart cost nothing, each table takes the place of at least 16 entries, and a prefix that
comes or goes disturbs only the tables on its own path.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

_LONGEST_LIST = 16
_SHORT_LIST = 4
_MOST_LEVELS = 7  # u32 follows 8 links, and the first leads to the list of an IP version


class Entry(NamedTuple):
    """A prefix, and either the class that it leads to or the table that tells its addresses apart."""

    address: bytes
    length: int
    target: int | None = None
    bits: int = 0
    """How many bits after the prefix choose the bucket."""
    buckets: "dict[int, list[Entry]] | None" = None
    levels: int = 0


def arranged(prefixes: Sequence[Entry]) -> list[Entry]:
    """The list at which a search starts. Prefixes that overlap must have the same target."""
    longest = _LONGEST_LIST
    while True:
        entries = _arranged(prefixes, 0, longest)
        if all(entry.levels <= _MOST_LEVELS for entry in entries):
            return entries
        longest *= 2  # IPv6 prefixes that branch widely at 8 bytes of one address


def _arranged(prefixes: Sequence[Entry], byte: int, longest: int) -> list[Entry]:
    """For prefixes that agree in all bytes before this one."""
    if len(prefixes) <= longest:
        return list(prefixes)
    entries: list[Entry] = []
    groups: dict[int, list[Entry]] = defaultdict(list)
    for prefix in prefixes:
        (groups[prefix.address[byte]] if prefix.length > 8 * (byte + 1) else entries).append(prefix)
    for group in groups.values():
        entries += _arranged(group, byte + 1, longest)
    return entries if len(entries) <= longest else [_table(entries, byte)]


def _table(entries: list[Entry], byte: int) -> Entry:
    bits, buckets = 8, _buckets(entries, byte, 8)
    # A prefix that ends within the hashed bits stands in each bucket that it covers. Fewer bits make fewer copies.
    enough = max(_SHORT_LIST, *map(len, buckets.values()))
    while sum(map(len, buckets.values())) > len(entries):
        fewer = _buckets(entries, byte, bits - 1)
        if max(map(len, fewer.values())) > enough:
            break
        bits, buckets = bits - 1, fewer
    address = entries[0].address
    levels = 1 + max(entry.levels for entry in entries)
    return Entry(address[:byte].ljust(len(address), b"\0"), 8 * byte, None, bits, buckets, levels)


def _buckets(entries: list[Entry], byte: int, bits: int) -> dict[int, list[Entry]]:
    buckets: dict[int, list[Entry]] = defaultdict(list)
    for entry in entries:
        first, open_bits = entry.address[byte] >> 8 - bits, max(8 * byte + bits - entry.length, 0)
        for bucket in range(first, first + 2**open_bits):
            buckets[bucket].append(entry)
    return buckets
