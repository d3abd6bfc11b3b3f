"""The classes, filters and queues that a commitment needs. `tree` has a drawing of them.

`plan` gives the committed rates, and `shared` lays the regulator's shares over them while a link is full.

HTB lets a class send at its rate whatever its ancestors' ceilings are. So the leaves under a link never have more rate
than its capacity: the tenants have at most K, and best effort at most the rest. Every leaf's ceiling is its link, so
that none of it stays idle. What a leaf wants beyond its rate it borrows, from the nearest ancestor first:

- On one link, the tenants share a class whose rate is K. So what one leaves of K goes to the others, and only then to
  best effort, of whose part they get only what it leaves.
- In a tree, a link's class is only a ceiling, with no rate to lend. With one, it would give what its tenants leave to
  its own flood, before another site's tenants. So all borrow from the interface, where tenants come first.

Nothing is stored about which class is whose. Ids follow from names, and from the filters that the kernel holds.
"""

import itertools
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import replace

from bandmarket_runtime.arrays import BYTES_PER_MBIT
from bandmarket_shaper.commitment import Commitment
from bandmarket_shaper.htb.filters import classes_led_to, planned_filters
from bandmarket_shaper.htb.tree import (
    BEST_EFFORT,
    FRAME,
    INTERFACE,
    NEIGHBOURS,
    QDISC,
    RESERVED,
    TENANT_CLASSES,
    Class,
    Plan,
    Tree,
)
from bandmarket_shaper.interface import Interface
from bandmarket_shaper.links import LinkTree
from bandmarket_shaper.regulator import Shares

_NEIGHBOURS_SHARE = 0.001  # of the link, on top of the other rates: it is hardly ever used
_LEAST_RATE = 125  # HTB takes no rate of zero
_BURST_SECONDS = 0.005  # a timer that fires up to this late costs no bandwidth
_FULL_QUANTUM = 200_000  # the most that the kernel allows when it chooses one itself

_QUEUE_SECONDS = 0.05  # of a class's rate
_SHORTEST_QUEUE, _LONGEST_QUEUE = 4 * FRAME, 500_000_000  # tc takes 32 bits, and fq_codel gets a multiple
# With room on the link, any class may send at the link's rate, and in GSO packets of 64 kB that must fit in whole.
_BORROWING_SECONDS = 0.01  # of the link
_SHORTEST_BORROWING_QUEUE, _LONGEST_BORROWING_QUEUE = 70_000, 1_500_000


def plan(interface: Interface, commitment: Commitment, present: Tree | None) -> Plan:
    links, ceil = commitment.links, _bytes_per_second(commitment.links.mbps[0])
    link_classes, best_effort_classes = _link_class_ids(links)
    classes = {
        INTERFACE: _shaped_class(QDISC, ceil, ceil, weight=1),
        NEIGHBOURS: _shaped_class(INTERFACE, ceil * _NEIGHBOURS_SHARE, ceil, weight=0, prio=1),
    }
    if len(link_classes) == 1:
        classes[RESERVED] = _shaped_class(INTERFACE, _bytes_per_second(commitment.reserved[0]), ceil, weight=1)
        parents = [RESERVED] * len(links.homes)
    else:
        for minor, path, mbps in zip(link_classes[1:], links.paths[1:], links.mbps[1:], strict=True):
            classes[minor] = _shaped_class(link_classes[path[-2]], 0, _bytes_per_second(mbps), weight=1)
        parents = [link_classes[home] for home in links.homes.tolist()]
    tenant_classes = _tenant_class_ids(
        interface,
        present or Tree({}, []),
        parents=dict(zip(commitment.tenants, parents, strict=True)),
        taken={*link_classes, *best_effort_classes},
    )

    queues: dict[int, int] = {}

    def add_leaf(minor: int, parent: int, link: int, mbps: float, prio: int) -> None:
        rate, ceil = _bytes_per_second(mbps), _bytes_per_second(links.mbps[link])
        classes[minor] = _shaped_class(parent, rate, ceil, weight=mbps / float(links.mbps[0]), prio=prio)
        queues[minor] = _roomy_queue_bytes(classes[minor].rate, ceil)

    best_effort = links.best_effort_mbps(commitment.reserved)
    for minor, outlet, mbps in zip(best_effort_classes, links.outlets.tolist(), best_effort, strict=True):
        add_leaf(minor, link_classes[outlet], outlet, mbps, prio=1)
    for leaf in zip(tenant_classes, parents, links.homes.tolist(), commitment.rates.tolist(), strict=True):
        add_leaf(*leaf, prio=0)
    filters = planned_filters(interface, commitment, tenant_classes, best_effort_classes)
    return Plan(classes, interface.match, filters, tenant_classes, queues, best_effort_classes)


def shared(committed: Plan, links: LinkTree, shares: Shares, sent_mbps: Mapping[int, float]) -> Plan:
    """The committed plan with the regulator's rates, and with short queues behind each full link.

    `sent_mbps` is by class. A class that borrows drains faster than its rate, so its queue may be longer.
    Who borrows first is set by quanta and not by `prio`, as the kernel ignores a new prio while a class is backlogged.
    """
    classes = dict(committed.classes)

    def set_rate(minor: int, mbps: float, weight: float) -> None:
        was = classes[minor]
        rate = min(_bytes_per_second(mbps), was.ceil)
        classes[minor] = _shaped_class(was.parent, rate, was.ceil, weight=weight, prio=was.prio)

    for tenant in zip(committed.tenant_classes, shares.rates.tolist(), shares.weights.tolist(), strict=True):
        set_rate(*tenant)
    for minor, mbps in zip(committed.best_effort_classes, links.best_effort_mbps(shares.reserved), strict=True):
        set_rate(minor, mbps, weight=mbps / float(links.mbps[0]))
    if RESERVED in classes:
        set_rate(RESERVED, shares.reserved[0], weight=1)

    leaves = [*committed.tenant_classes, *committed.best_effort_classes]
    shortened = {
        minor: _queue_bytes(max(classes[minor].rate, sent_mbps.get(minor, 0) * BYTES_PER_MBIT))
        for minor in itertools.compress(leaves, shares.congested[[*links.homes, *links.outlets]])
    }
    return replace(committed, classes=classes, queues=committed.queues | shortened)


# Which class is whose.


def _link_class_ids(links: LinkTree) -> tuple[list[int], list[int]]:
    """The class of each link, and that of each outlet."""
    link_names = [f"link {link.id}" for link in links.nodes[1:]]
    outlet_names = [f"best effort {links.nodes[outlet].id}" for outlet in links.outlets[1:].tolist()]
    owners: dict[int, str] = {}
    for name in sorted(link_names + outlet_names):
        owners[next(minor for minor in _candidates(name) if minor not in owners)] = name
    ids = {name: minor for minor, name in owners.items()}
    return [INTERFACE, *(ids[name] for name in link_names)], [BEST_EFFORT, *(ids[name] for name in outlet_names)]


def _tenant_class_ids(interface: Interface, present: Tree, parents: Mapping[str, int], taken: set[int]) -> list[int]:
    """A tenant keeps the class that its prefixes lead to. A new one takes the first free id from its name's hash.

    A class cannot change its parent. So a tenant that moves gets a new one, and the others' queues survive.
    """
    held = classes_led_to(interface, present)
    taken = taken | {found.parent for found in present.classes.values()}
    ids: dict[str, int] = {}

    def take_first_free(tenant: str, minors: Iterable[int]) -> None:
        for minor in minors:
            found = present.classes.get(minor)
            if minor in TENANT_CLASSES and minor not in taken and (found is None or found.parent == parents[tenant]):
                ids[tenant] = minor
                taken.add(minor)
                return

    for tenant in sorted(parents):
        take_first_free(tenant, held[tenant])
    for tenant in sorted(parents.keys() - ids.keys()):
        take_first_free(tenant, _candidates(tenant))
    return [ids[tenant] for tenant in parents]


def _candidates(name: str) -> Iterable[int]:
    start = zlib.crc32(name.encode()) % len(TENANT_CLASSES)
    return itertools.chain(TENANT_CLASSES[start:], TENANT_CLASSES)


# The bursts, quanta and queues that go with a rate. Rates are in bytes per second.


def _bytes_per_second(mbps: float) -> int:
    return round(float(mbps) * BYTES_PER_MBIT)


def _shaped_class(parent: int, rate: float, ceil: int, *, weight: float, prio: int = 0) -> Class:
    """Siblings share what they borrow by their weights.

    Inner classes keep a weight of 1, since the kernel ignores a change to their quantum.
    """
    rate = max(round(rate), _LEAST_RATE)
    return Class(parent, rate, ceil, _burst(rate), _burst(ceil), max(round(_FULL_QUANTUM * weight), FRAME), prio)


def _burst(rate: int) -> int:
    return max(round(rate * _BURST_SECONDS), 2 * FRAME)


def _queue_bytes(rate: float) -> int:
    return min(max(round(rate * _QUEUE_SECONDS), _SHORTEST_QUEUE), _LONGEST_QUEUE)


def _roomy_queue_bytes(rate: int, ceil: int) -> int:
    """For a class that may borrow up to its ceiling, since no link above it is full."""
    borrowing = min(max(round(ceil * _BORROWING_SECONDS), _SHORTEST_BORROWING_QUEUE), _LONGEST_BORROWING_QUEUE)
    return max(_queue_bytes(rate), borrowing)
