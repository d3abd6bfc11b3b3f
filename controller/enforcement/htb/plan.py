"""The classes and filters that a reservation needs.

HTB lends from the nearest ancestor first. So what a tenant leaves of K goes to the other tenants, and only then to best
effort. Best effort owns the rest of the link, and tenants get of that only what it leaves. Every leaf's ceiling is the
link, so that none of it stays idle.

`plan` gives the committed rates, and `shared` lays the regulator's shares over them while the link is full. For a pool
with links, the classes are arranged in `nested_plan`.
"""

import itertools
from collections.abc import Mapping
from dataclasses import replace

from bandmarket_runtime.arrays import BYTES_PER_MBIT
from controller.enforcement.congestion.nested import NestedCommitment, NestedShares
from controller.enforcement.congestion.regulator import Shares
from controller.enforcement.htb.class_ids import tenant_class_ids
from controller.enforcement.htb.interface import ShapedInterface, commitment
from controller.enforcement.htb.nested_plan import nested_plan
from controller.enforcement.htb.sizes import bytes_per_second, queue_bytes, roomy_queue_bytes, shaped_class
from controller.enforcement.htb.tree import (
    BEST_EFFORT,
    INTERFACE,
    NEIGHBOURS,
    QDISC,
    RESERVED,
    Class,
    Plan,
    Tree,
)
from controller.model.reservation import Reservation

_NEIGHBOURS_SHARE = 0.001  # of the link, on top of the other rates: it is hardly ever used


def plan(interface: ShapedInterface, reservation: Reservation, present: Tree | None) -> Plan:
    """The reserved class keeps the rate of a tenant that a reload removed, so the others may borrow it."""
    ceil = bytes_per_second(interface.mbps)
    root = shaped_class(QDISC, ceil, ceil, weight=1)
    neighbours = shaped_class(INTERFACE, ceil * _NEIGHBOURS_SHARE, ceil, prio=1)
    committed = commitment(interface, reservation)
    if isinstance(committed, NestedCommitment):
        return nested_plan(interface, committed, present, {INTERFACE: root, NEIGHBOURS: neighbours})
    reserved = min(float(reservation.rates_mbps.sum()), interface.mbps) * BYTES_PER_MBIT
    rates = (committed.rates * BYTES_PER_MBIT).tolist()
    ids = tenant_class_ids(interface, present.filters if present else [])
    tenant_classes = [ids[tenant] for tenant in interface.prefixes]

    classes = {
        INTERFACE: root,
        **_reserved_and_best_effort(reserved, ceil),
        NEIGHBOURS: neighbours,
        **{minor: shaped_class(RESERVED, rate, ceil) for minor, rate in zip(tenant_classes, rates, strict=True)},
    }
    queues = {minor: roomy_queue_bytes(classes[minor].rate, ceil) for minor in (BEST_EFFORT, *tenant_classes)}
    filters = interface.tenant_filters(ids)
    return Plan(classes, interface.settings.match, filters, tenant_classes, queues, classes[RESERVED].rate)


def shared(committed: Plan, shares: Shares, sent_mbps: Mapping[int, float]) -> Plan:
    """The committed plan with the regulator's rates, and with short queues behind each full link.

    `sent_mbps` is by class. A class that borrows drains faster than its rate, so its queue may be longer.
    Who borrows first is set by quanta and not by `prio`, as the kernel ignores a new prio while a class is backlogged.
    """
    classes = dict(committed.classes)

    def set_rate(minor: int, mbps: float, weight: float) -> None:
        was = classes[minor]
        rate = min(bytes_per_second(mbps), was.ceil)
        classes[minor] = shaped_class(was.parent, rate, was.ceil, weight=weight, prio=was.prio)

    for minor, mbps, weight in zip(
        committed.tenant_classes, shares.rates.tolist(), shares.weights.tolist(), strict=True
    ):
        set_rate(minor, mbps, weight)

    leaves = [*committed.tenant_classes, *committed.best_effort_classes]
    if isinstance(shares, NestedShares):
        nesting = committed.nesting
        assert nesting
        best_effort = nesting.best_effort_mbps(shares.reserved_by_link)
        for minor, mbps in zip(committed.best_effort_classes, best_effort, strict=True):
            set_rate(minor, mbps, weight=mbps / float(nesting.mbps[0]))
        behind_full_link = list(itertools.compress(leaves, shares.congested[[*nesting.homes, *nesting.outlets]]))
    else:
        reserved = max(shares.reserved_mbps * BYTES_PER_MBIT, committed.reserved)
        classes |= _reserved_and_best_effort(reserved, classes[INTERFACE].rate)
        behind_full_link = leaves

    shortened = {
        minor: queue_bytes(max(classes[minor].rate, sent_mbps.get(minor, 0) * BYTES_PER_MBIT))
        for minor in behind_full_link
    }
    return replace(committed, classes=classes, queues=committed.queues | shortened)


def _reserved_and_best_effort(reserved: float, ceil: int) -> dict[int, Class]:
    """K for the tenants together, and the rest for best effort."""
    return {
        RESERVED: shaped_class(INTERFACE, reserved, ceil, weight=1),
        BEST_EFFORT: shaped_class(INTERFACE, ceil - round(reserved), ceil, prio=1),
    }
