"""The `[enforce.htb]` section, and what it asks of the pool and the tenants."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Literal

from bandmarket_runtime.config import Duration, Section
from controller.model.settings import parse_prefix

MAX_PREFIXES = 4095
"""For each IP version: the entries of one u32 table."""
MAX_LINK_MBPS = 2_000_000
"""tc takes a burst as 32 bits of bytes."""

Side = Literal["source", "destination"]


class Htb(Section, frozen=True):
    interface: str
    match: Side = "source"
    dry_run: bool = False
    recheck: Duration = Duration(seconds=30)

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[\w.@+-]{1,15}", self.interface, re.ASCII):
            raise ValueError("interface must be 1 to 15 letters, digits or any of _ . @ + -")
        if not self.recheck:
            raise ValueError("recheck must be longer than 0")


def check_shapeable(link_mbps: float | None, prefixes: Mapping[str, Sequence[str]]) -> None:
    """Refuse a pool whose guarantees HTB could not keep. `prefixes` are by tenant."""
    if link_mbps is None or link_mbps > MAX_LINK_MBPS:
        raise ValueError(f"enforce.htb needs pool.link_mbps, the rate of the link, of at most {MAX_LINK_MBPS:,}")
    for _, cause in prefix_faults(prefixes):
        raise ValueError(cause)
    owned = {parse_prefix(text) for texts in prefixes.values() for text in texts}
    for version in (4, 6):
        count = sum(prefix.version == version for prefix in owned)
        if count > MAX_PREFIXES:
            raise ValueError(f"enforce.htb takes at most {MAX_PREFIXES:,} IPv{version} prefixes, not {count:,}")


def prefix_faults(prefixes: Mapping[str, Sequence[str]]) -> Iterator[tuple[tuple[str, ...], str]]:
    """Wherever HTB could not tell whose a packet is: the tenants concerned, and the cause."""
    for tenant, texts in prefixes.items():
        if not texts:
            yield (tenant,), f"enforce.htb needs `prefixes` for tenant {tenant!r}, to recognise its packets"
    owned = {(parse_prefix(text), tenant) for tenant, texts in prefixes.items() for text in texts}
    for version in (4, 6):
        table = sorted(entry for entry in owned if entry[0].version == version)
        for (outer, owner), (inner, other) in itertools.pairwise(table):
            if outer.overlaps(inner):
                yield (other, owner), f"prefix {outer} of tenant {owner!r} overlaps {inner} of tenant {other!r}"
