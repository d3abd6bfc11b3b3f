"""The classes and filters that a reservation needs.

HTB lends from the nearest ancestor first. So what a tenant leaves of K goes to the other tenants, and only then to best
effort. Best effort owns the rest of the link, and tenants get of that only what it leaves. Every leaf's ceiling is the
link, so that none of it stays idle.

`plan` gives the committed rates, and `shared` lays the regulator's shares over them while the link is full.
"""

import itertools
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace

from bandmarket_runtime.units import BYTES_PER_MBIT
from controller.enforcement.congestion.regulator import Shares
from controller.enforcement.htb.link import Link, commitment
from controller.enforcement.htb.tree import (
    BEST_EFFORT,
    FRAME,
    LINK,
    NEIGHBOURS,
    QDISC,
    RESERVED,
    TENANT_CLASSES,
    Class,
    Filter,
    Plan,
    Selector,
    Tree,
)
from controller.model.reservation import Reservation

_LEAST_RATE = 125  # HTB takes no rate of zero
_NEIGHBOURS_SHARE = 0.001  # of the link, on top of the other rates: it is hardly ever used
_BURST_SECONDS = 0.005  # a timer that fires up to this late costs no bandwidth
_FULL_QUANTUM = 200_000  # the most that the kernel allows when it chooses one itself

_QUEUE_SECONDS = 0.05  # of a class's rate
_SHORTEST_QUEUE, _LONGEST_QUEUE = 4 * FRAME, 500_000_000  # tc takes 32 bits, and fq_codel gets a multiple
# With room on the link, any class may send at the link's rate, and in GSO packets of 64 kB that must fit in whole.
_BORROWING_SECONDS = 0.01  # of the link
_SHORTEST_BORROWING_QUEUE, _LONGEST_BORROWING_QUEUE = 70_000, 1_500_000


def plan(link: Link, reservation: Reservation, present: Tree | None) -> Plan:
    """The reserved class keeps the rate of a tenant that a reload removed, so the others may borrow it."""
    ceil = round(link.mbps * BYTES_PER_MBIT)
    reserved = min(float(reservation.rates_mbps.sum()), link.mbps) * BYTES_PER_MBIT
    rates = (commitment(link, reservation).rates * BYTES_PER_MBIT).tolist()
    ids = _class_ids(link, present.filters if present else [])
    tenant_classes = [ids[tenant] for tenant in link.prefixes]

    classes = {
        LINK: _class(QDISC, ceil, ceil, weight=1),
        **_halves(reserved, ceil),
        NEIGHBOURS: _class(LINK, ceil * _NEIGHBOURS_SHARE, ceil, prio=1),
        **{minor: _class(RESERVED, rate, ceil) for minor, rate in zip(tenant_classes, rates, strict=True)},
    }
    targets = {prefix: ids[tenant] for tenant, prefixes in link.prefixes.items() for prefix in prefixes}
    least = min(max(round(ceil * _BORROWING_SECONDS), _SHORTEST_BORROWING_QUEUE), _LONGEST_BORROWING_QUEUE)
    queues = {minor: max(_queue(classes[minor].rate), least) for minor in (BEST_EFFORT, *tenant_classes)}
    return Plan(classes, link.settings.match, targets, tenant_classes, queues)


def shared(committed: Plan, shares: Shares, sent_mbps: Mapping[int, float]) -> Plan:
    """`sent_mbps` is by class. A class that borrows drains faster than its rate, so its queue may be longer.

    Who borrows first is set by quanta and not by `prio`, as the kernel ignores a new prio while a class is backlogged.
    """
    ceil = committed.classes[LINK].rate
    reserved = max(shares.reserved_mbps * BYTES_PER_MBIT, committed.classes[RESERVED].rate)
    classes = committed.classes | _halves(reserved, ceil)
    for minor, mbps, weight in zip(
        committed.tenant_classes, shares.rates.tolist(), shares.weights.tolist(), strict=True
    ):
        classes[minor] = _class(RESERVED, min(mbps * BYTES_PER_MBIT, ceil), ceil, weight=weight)
    queues = {
        minor: _queue(max(classes[minor].rate, sent_mbps.get(minor, 0) * BYTES_PER_MBIT)) for minor in committed.queues
    }
    return replace(committed, classes=classes, queues=queues)


def _halves(reserved: float, ceil: int) -> dict[int, Class]:
    return {
        RESERVED: _class(LINK, reserved, ceil, weight=1),
        BEST_EFFORT: _class(LINK, ceil - round(reserved), ceil, prio=1),
    }


def _class(parent: int, rate: float, ceil: int, *, weight: float | None = None, prio: int = 0) -> Class:
    """Siblings share what they borrow by their weights, which follow their rates unless given.

    Inner classes keep a weight of 1, since the kernel ignores a change to their quantum.
    """
    rate = max(round(rate), _LEAST_RATE)
    quantum = _FULL_QUANTUM * rate // ceil if weight is None else round(_FULL_QUANTUM * weight)
    return Class(parent, rate, ceil, _burst(rate), _burst(ceil), max(quantum, FRAME), prio)


def _burst(rate: int) -> int:
    return max(round(rate * _BURST_SECONDS), 2 * FRAME)


def _queue(rate: float) -> int:
    return min(max(round(rate * _QUEUE_SECONDS), _SHORTEST_QUEUE), _LONGEST_QUEUE)


def _class_ids(link: Link, present: Sequence[Filter]) -> dict[str, int]:
    """A tenant keeps the class that its prefixes lead to. A new one takes the first free id from its name's hash."""
    leads_to = {found.selector: found.target for found in present if found.target and found.target in TENANT_CLASSES}
    owners: dict[int, str] = {}
    newcomers = []
    for tenant, prefixes in sorted(link.prefixes.items()):
        held = (leads_to.get(Selector.of(prefix, link.settings.match)) for prefix in prefixes)
        if minor := next((minor for minor in held if minor and minor not in owners), None):
            owners[minor] = tenant
        else:
            newcomers.append(tenant)
    for tenant in newcomers:
        start = zlib.crc32(tenant.encode()) % len(TENANT_CLASSES)
        candidates = itertools.chain(TENANT_CLASSES[start:], TENANT_CLASSES)
        owners[next(minor for minor in candidates if minor not in owners)] = tenant
    return {tenant: minor for minor, tenant in owners.items()}
