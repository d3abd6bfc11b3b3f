"""Our qdisc's classes and filters, in the same terms whether planned or read from the kernel.

ba5e:1            the interface
├── ba5e:2        reserved: the sum of its tenants' rates
│   └── ba5e:10…  the tenants
├── ba5e:3        best effort: its floor, and every packet that no filter matches
└── ba5e:4        ARP and neighbour discovery: were they lost in a flood, the tenants would lose their next hop

The tenants' classes and best effort each have a *leaf*: the qdisc in which their packets wait.

In a tree of several links, the links' classes nest under ba5e:1. Each that is some tenants' home holds a reserved
class for them, and each with prefixes a class for its own best effort.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from bandmarket_shaper.interface import Prefix, Side

HANDLE = 0xBA5E
"""What marks a qdisc as ours."""
QDISC, INTERFACE, RESERVED, BEST_EFFORT, NEIGHBOURS = range(5)
TENANT_CLASSES = range(0x10, 0xFFFF)
LEAF_HANDLES = range(0xD000, 0xFF00)
"""What marks a leaf as ours. Any other is the operator's."""
FIFO, FQ_CODEL = "bfifo", "fq_codel"
FRAME = 1514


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


Keys = tuple[tuple[int, int, int], ...]
"""The offset, mask and value of each 32-bit word of the header that a filter looks at."""


class Rule(NamedTuple):
    """The packets that a u32 filter matches, and the class or the table to which it sends them."""

    keys: Keys
    target: int | None = None
    link: int = 0
    hashed: tuple[int, int] = (0, 0)
    """The offset and mask of the bits that choose the bucket in that table."""
    skip: int = 0
    """How many bytes further on that table's offsets start."""
    foreign: bool = False
    """Whether it has a condition or an action of a kind that we do not make."""


class Filter(NamedTuple):
    priority: int
    protocol: int
    handle: int
    rule: Rule

    @property
    def table(self) -> int:
        return self.handle >> 20

    @property
    def bucket(self) -> int:
        return self.handle >> 12 & 0xFF

    @property
    def number(self) -> int:
        return self.handle & 0xFFF


class Table(NamedTuple):
    priority: int
    buckets: int


@dataclass(frozen=True)
class Tree:
    """What the kernel holds under our qdisc."""

    classes: dict[int, Class]
    filters: list[Filter]
    default: int = BEST_EFFORT
    priorities: dict[int, tuple[str, int]] = field(default_factory=dict)
    """The kind and the protocol of the filters at each. Only those of u32 are in `filters`."""
    tables: dict[int, Table] = field(default_factory=dict)
    leaves: dict[int, Leaf] = field(default_factory=dict)
    """By class. One that has only the kernel's default queue is absent."""
    handles: frozenset[int] = field(default=frozenset(), compare=False)
    """Of all the interface's qdiscs."""
    traffic: dict[int, Traffic] = field(default_factory=dict, compare=False)
    read_at: float = field(default=0.0, compare=False)
    """When `traffic` was read, by the monotonic clock."""


Filters = dict[tuple[int, Prefix], int]
"""The class to which each prefix leads, by the prefix's rank and the prefix. The lowest rank that matches wins."""


@dataclass(frozen=True)
class Plan:
    """What it should hold. Parents come before their children."""

    classes: dict[int, Class]
    side: Side
    filters: Filters
    tenant_classes: list[int]
    """In the order of the commitment's tenants."""
    queues: dict[int, int]
    """How many bytes may wait in each class that gets a leaf."""
    best_effort_classes: list[int]
    """In the order of the outlets."""
