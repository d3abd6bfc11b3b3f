"""Our qdisc's classes and filters, in the same terms whether planned or read from the kernel.

ba5e:1            the interface
├── ba5e:2        reserved: K
│   └── ba5e:10…  the tenants, whose rates sum to K
├── ba5e:3        best effort: the rest of the link, and every packet that no filter matches
└── ba5e:4        ARP and neighbour discovery: were they lost in a flood, the tenants would lose their next hop

The tenants' classes and best effort each have a *leaf*: the qdisc in which their packets wait.

A tree of several links has no ba5e:2. The links' classes nest under ba5e:1, and each holds the tenants whose home it
is. A link with prefixes also holds a class for its own best effort.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from bandmarket_shaper.interface import Prefix, Side
from bandmarket_shaper.links import MAX_LINK_DEPTH

HANDLE = 0xBA5E
"""What marks a qdisc as ours."""
QDISC, INTERFACE, RESERVED, BEST_EFFORT, NEIGHBOURS = range(5)
TENANT_CLASSES = range(0x10, 0xFFFF)
LEAF_HANDLES = range(0xD000, 0xFF00)
"""What marks a leaf as ours. Any other is the operator's."""
FIFO, FQ_CODEL = "bfifo", "fq_codel"
FRAME = 1514
_TENANT_PRIORITY = {4: 3, 6: 4}
_LINK_PRIORITY = {
    (depth, version): priority + 2 * (1 + MAX_LINK_DEPTH - depth)
    for depth in range(1, MAX_LINK_DEPTH + 1)
    for version, priority in _TENANT_PRIORITY.items()
}
"""A packet is matched against the tenants first, and then against the links from the innermost outwards."""
_ETHERTYPE = {4: 0x0800, 6: 0x86DD}
_ADDRESS_OFFSET = {(4, "source"): 12, (4, "destination"): 16, (6, "source"): 8, (6, "destination"): 24}


@dataclass(frozen=True)
class Class:
    """Rates are in bytes per second, as the kernel keeps them; bursts and the quantum are in bytes."""

    parent: int
    rate: int
    ceil: int
    burst: int
    cburst: int
    quantum: int
    prio: int


@dataclass(frozen=True)
class Leaf:
    kind: str
    handle: int
    limit: int | None
    """In bytes: a FIFO's length, or fq_codel's memory. None if the leaf is not ours."""


class Traffic(NamedTuple):
    """A class's counters."""

    sent_bytes: int
    sent_packets: int
    dropped_packets: int
    backlog_bytes: int
    sent_merged: int
    """What was sent, counted as drops are: packets that the kernel has merged (GSO, GRO) are one."""


@dataclass(frozen=True)
class Selector:
    """The packets that a u32 filter matches."""

    priority: int
    ethertype: int
    keys: frozenset[tuple[int, int, int]]
    """The offset, mask and value of each 32-bit word of the header that it looks at."""

    @classmethod
    def of(cls, prefix: Prefix, side: Side, link_depth: int = 0) -> "Selector":
        """For a tenant's prefix, or for that of a link at this depth."""
        start, mask, value = _ADDRESS_OFFSET[prefix.version, side], prefix.netmask.packed, prefix.network_address.packed
        keys = frozenset(
            (start + at, int.from_bytes(mask[at : at + 4]), int.from_bytes(value[at : at + 4]))
            for at in range(0, len(mask), 4)
            if mask[at]
        )
        priority = _LINK_PRIORITY[link_depth, prefix.version] if link_depth else _TENANT_PRIORITY[prefix.version]
        return cls(priority, _ETHERTYPE[prefix.version], keys)


NEIGHBOUR_MATCHES = {
    Selector(1, 0x0806, frozenset()): "protocol arp u32 match u32 0 0",
    # ICMPv6 with a hop limit of 255, which no forwarded packet has (RFC 4861).
    Selector(2, _ETHERTYPE[6], frozenset({(4, 0xFFFF, 0x3AFF)})): "protocol ipv6 u32 match u32 0x3aff 0xffff at 4",
}
PRIORITIES = {
    *_TENANT_PRIORITY.values(),
    *_LINK_PRIORITY.values(),
    *(selector.priority for selector in NEIGHBOUR_MATCHES),
}


@dataclass(frozen=True)
class Filter:
    handle: int
    selector: Selector
    target: int | None


@dataclass(frozen=True)
class Tree:
    """What the kernel holds under our qdisc."""

    classes: dict[int, Class]
    filters: list[Filter]
    default: int = BEST_EFFORT
    strays: frozenset[int] = frozenset()
    """The priorities that hold filters of a kind that we do not make."""
    leaves: dict[int, Leaf] = field(default_factory=dict)
    """By class. One that has only the kernel's default queue is absent."""
    handles: frozenset[int] = field(default=frozenset(), compare=False)
    """Of all the interface's qdiscs."""
    traffic: dict[int, Traffic] = field(default_factory=dict, compare=False)
    read_at: float = field(default=0.0, compare=False)
    """When `traffic` was read, by the monotonic clock."""


Filters = dict[tuple[Selector, int], Prefix]
"""Each planned filter's selector and the class that it leads to, with the prefix by which tc spells it."""


@dataclass(frozen=True)
class Plan:
    """What it should hold. Parents come before their children."""

    classes: dict[int, Class]
    side: Side
    filters: Filters
    """The tenants', and after them those that lead to the links' best effort."""
    tenant_classes: list[int]
    """In the order of the commitment's tenants."""
    queues: dict[int, int]
    """How many bytes may wait in each class that gets a leaf."""
    best_effort_classes: list[int]
    """In the order of the outlets."""
