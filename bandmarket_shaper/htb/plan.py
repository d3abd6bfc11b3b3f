"""The classes and queues that a commitment needs. `tree` has a drawing of them.

`plan` gives the committed shares, and `shared` lays the regulator's over them while a link is full.

HTB lets a class send at its rate whatever its ancestors' ceilings are, so the rates under a link never add up to more
than its capacity. What a leaf wants beyond its rate it borrows, from the nearest ancestor first and there by prio:

- The tenants of one home share a *reserved* class, whose rate is the sum of theirs. So what one leaves of K goes to the
  others before best effort, whatever their prio.
- A link's class is only a ceiling, with no rate to lend. With one, it would give what its tenants leave to its own
  flood, before another site's guaranteed traffic. So all borrow the rest from the interface, by prio.

Nothing is stored about which class is whose. Ids follow from names, and from the filters that the kernel holds.
"""

import itertools
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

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
from bandmarket_shaper.links import MAX_LINK_DEPTH, LinkTree
from bandmarket_shaper.regulator import Prio, Shares, committed_shares

_NEIGHBOURS_SHARE = 0.001  # of the link, on top of the other rates: it is hardly ever used
_LEAST_RATE = 125  # HTB takes no rate of zero
_BURST_SECONDS = 0.005  # a timer that fires up to this late costs no bandwidth
_FULL_QUANTUM = 200_000  # the most that the kernel allows when it chooses one itself

_QUEUE_SECONDS = 0.05  # of a class's rate
_LEAST_FRAMES, _LONGEST_QUEUE = 4, 500_000_000  # tc takes 32 bits, and fq_codel gets a multiple
# With room on the link, any class may send at the link's rate, and in GSO packets of 64 kB that must fit in whole.
_BORROWING_SECONDS = 0.01  # of the link
_SHORTEST_BORROWING_QUEUE, _LONGEST_BORROWING_QUEUE = 70_000, 1_500_000


def plan(interface: Interface, commitment: Commitment, present: Tree | None) -> Plan:
    links, ceil = commitment.links, _bytes_per_second(commitment.links.mbps[0])
    ceils = [_bytes_per_second(mbps) for mbps in links.mbps.tolist()]
    link_classes, reserved_classes, best_effort_classes = _link_class_ids(links)
    classes = {
        INTERFACE: _shaped_class(QDISC, ceil, ceil, weight=1),
        NEIGHBOURS: _shaped_class(INTERFACE, ceil * _NEIGHBOURS_SHARE, ceil, weight=0, prio=Prio.BEST_EFFORT),
    }
    for link, path in enumerate(links.paths[1:], start=1):
        classes[link_classes[link]] = _shaped_class(link_classes[path[-2]], 0, ceils[link], weight=1)
    for home, minor in reserved_classes.items():
        classes[minor] = _shaped_class(link_classes[home], 0, ceils[home], weight=1)
    for minor, outlet in zip(best_effort_classes, links.outlets.tolist(), strict=True):
        classes[minor] = _shaped_class(link_classes[outlet], 0, ceils[outlet], weight=1)

    parents = [reserved_classes.get(home, link_classes[home]) for home in links.homes.tolist()]
    by_tenant = dict(zip(commitment.tenants, parents, strict=True))
    tenant_classes = _tenant_class_ids(interface, present or Tree({}, []), by_tenant, taken=set(classes))
    limits = np.minimum(links.mbps[links.homes], commitment.limits).tolist()
    for minor, parent, limit in zip(tenant_classes, parents, limits, strict=True):
        classes[minor] = _shaped_class(parent, 0, _bytes_per_second(limit), weight=1)

    filters = planned_filters(interface, commitment, tenant_classes, best_effort_classes)
    without_rates = Plan(classes, interface.match, filters, tenant_classes, {}, best_effort_classes)
    return shared(without_rates, links, committed_shares(commitment), {}, FRAME)


def shared(committed: Plan, links: LinkTree, shares: Shares, sent_mbps: Mapping[int, float], frame: int) -> Plan:
    """The same classes with these shares, and the queues that go with them.

    A class that goes first drains fast, and keeps room for a burst. One that comes later behind a full link gets a
    short queue, by its rate or by what it has just `sent_mbps`. `frame` is the interface's longest, in bytes.
    """
    classes, queues = dict(committed.classes), {}

    def set_leaf(minor: int, mbps: float, prio: int, weight: float, congested: bool) -> None:
        parent, ceil = classes[minor].parent, classes[minor].ceil
        rate = min(_bytes_per_second(mbps), ceil)
        classes[minor] = _shaped_class(parent, rate, ceil, weight=weight, prio=prio)
        if congested and prio >= Prio.BEST_EFFORT:
            queues[minor] = _queue_bytes(max(rate, sent_mbps.get(minor, 0) * BYTES_PER_MBIT), frame)
        else:
            queues[minor] = _roomy_queue_bytes(rate, ceil)

    for minor, outlet, mbps in zip(committed.best_effort_classes, links.outlets, shares.best_effort, strict=True):
        set_leaf(minor, mbps, Prio.BEST_EFFORT, links.mbps[outlet] / links.mbps[0], shares.congested[outlet])
    columns = shares.rates, shares.prios, shares.weights, shares.congested[links.homes]
    for leaf in zip(committed.tenant_classes, *(column.tolist() for column in columns), strict=True):
        set_leaf(*leaf)
    reserved_mbps = np.bincount(links.homes, shares.rates)
    for home, minor in _link_class_ids(links)[1].items():
        was = classes[minor]
        classes[minor] = _shaped_class(was.parent, _bytes_per_second(reserved_mbps[home]), was.ceil, weight=1)
    return replace(committed, classes=classes, queues=queues)


# Which class is whose.


def _link_class_ids(links: LinkTree) -> tuple[list[int], dict[int, int], list[int]]:
    """The class of each link, the reserved class of each home, and the class of each outlet.

    Under the deepest link that is allowed, HTB has no level left for a reserved class.
    """
    homes = [home for home in np.unique(links.homes).tolist() if len(links.paths[home]) <= MAX_LINK_DEPTH]
    link_names = [f"link {link.id}" for link in links.nodes[1:]]
    reserved_names = {home: f"reserved {links.nodes[home].id}" for home in homes if home}
    outlet_names = [f"best effort {links.nodes[outlet].id}" for outlet in links.outlets[1:].tolist()]
    owners: dict[int, str] = {}
    for name in [*sorted(link_names + outlet_names), *reserved_names.values()]:
        owners[next(minor for minor in _candidates(name) if minor not in owners)] = name
    ids = {name: minor for minor, name in owners.items()}
    return (
        [INTERFACE, *(ids[name] for name in link_names)],
        {home: ids[reserved_names[home]] if home else RESERVED for home in homes},
        [BEST_EFFORT, *(ids[name] for name in outlet_names)],
    )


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
    return Class(parent, rate, ceil, _burst(rate), _burst(ceil), max(round(_FULL_QUANTUM * weight), FRAME), int(prio))


def _burst(rate: int) -> int:
    return max(round(rate * _BURST_SECONDS), 2 * FRAME)


def _queue_bytes(rate: float, frame: int) -> int:
    return min(max(round(rate * _QUEUE_SECONDS), _LEAST_FRAMES * frame), _LONGEST_QUEUE)


def _roomy_queue_bytes(rate: int, ceil: int) -> int:
    """For a class that may borrow up to its ceiling: it goes first, or no link above it is full."""
    borrowing = min(max(round(ceil * _BORROWING_SECONDS), _SHORTEST_BORROWING_QUEUE), _LONGEST_BORROWING_QUEUE)
    return max(_queue_bytes(rate, FRAME), borrowing)
