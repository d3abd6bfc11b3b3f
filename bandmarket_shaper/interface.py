"""The shaped interface, and the prefixes by which its packets are told apart."""

import ipaddress
import itertools
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

MAX_PREFIXES = 15_000
"""For each IP version. With the links' that makes 32,000, and there are 2,032 hash tables for 16 or more each."""
MAX_QUEUES = 12_000
"""For tenants and best effort together: each takes one of the handles that mark a leaf as ours."""
MAX_LINK_MBPS = 2_000_000
"""tc takes a burst as 32 bits of bytes."""

Prefix = ipaddress.IPv4Network | ipaddress.IPv6Network
Side = Literal["source", "destination"]


@dataclass(frozen=True, eq=False)
class Interface:
    name: str
    match: Side
    """Which of a packet's addresses is the tenant's."""
    prefixes: Mapping[str, Sequence[Prefix]]
    """By tenant."""
    ingress: bool = False
    """Whether what arrives is shaped, instead of what leaves."""

    @property
    def device(self) -> str:
        """The one that holds our qdisc: the interface itself, or its ifb. A name has at most 15 characters."""
        if not self.ingress:
            return self.name
        return f"bm-{self.name}" if len(self.name) <= 12 else f"bm-{zlib.crc32(self.name.encode()):08x}"


def parse_prefix(text: str) -> Prefix:
    if "%" in text:
        raise ValueError(f"prefixes: {text!r} names a zone, which packets do not carry")
    try:
        return ipaddress.ip_network(text)
    except ValueError as error:
        raise ValueError(f"prefixes: {error}") from None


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
