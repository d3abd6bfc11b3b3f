"""The classes and filters that a reservation needs.

HTB lends from the nearest ancestor first. So what a tenant leaves of K goes to the other tenants, and only then to best
effort. Best effort owns the rest of the link, and tenants get of that only what it leaves. Every leaf's ceiling is the
link, so that none of it stays idle.
"""

import itertools
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bandmarket_runtime.units import BYTES_PER_MBIT
from controller.enforcement.htb.settings import Htb
from controller.enforcement.htb.tree import (
    BEST_EFFORT,
    LINK,
    NEIGHBOURS,
    QDISC,
    RESERVED,
    TENANT_CLASSES,
    Class,
    Filter,
    Plan,
    Selector,
)
from controller.model.settings import Prefix

_LEAST_RATE = 125  # HTB takes no rate of zero
_NEIGHBOURS_SHARE = 0.001  # of the link, on top of the other rates: it is hardly ever used
_FRAME = 1514
_BURST_SECONDS = 0.005  # a timer that fires up to this late costs no bandwidth
_LARGEST_QUANTUM = 200_000  # as the kernel allows when it chooses one itself


@dataclass(frozen=True)
class Link:
    """What the configuration says of the shaped link."""

    settings: Htb
    mbps: float
    prefixes: Mapping[str, Sequence[Prefix]]


def plan(link: Link, rates_mbps: Mapping[str, float], present: Sequence[Filter]) -> Plan:
    """Just after a reload the rates may be those of other tenants, or of a faster link.

    A tenant that came can only borrow, one that went leaves its rate to the others, and rates shrink to fit the link.
    """
    ceil, reserved_mbps = round(link.mbps * BYTES_PER_MBIT), sum(rates_mbps.values())
    scale = BYTES_PER_MBIT * link.mbps / max(link.mbps, reserved_mbps)

    def shaped(parent: int, rate: float, prio: int = 0, *, leaf: bool = True) -> Class:
        rate = max(round(rate), _LEAST_RATE)
        # Siblings share what they borrow by their quanta. The kernel ignores a change to that of an inner class.
        quantum = max(_LARGEST_QUANTUM * rate // ceil, _FRAME) if leaf else _LARGEST_QUANTUM
        return Class(parent, rate, ceil, _burst(rate), _burst(ceil), quantum, prio)

    ids = _class_ids(link, present)
    classes = {
        LINK: shaped(QDISC, ceil, leaf=False),
        RESERVED: shaped(LINK, reserved_mbps * scale, leaf=False),
        BEST_EFFORT: shaped(LINK, ceil - reserved_mbps * scale, prio=1),
        NEIGHBOURS: shaped(LINK, ceil * _NEIGHBOURS_SHARE, prio=1),
    } | {minor: shaped(RESERVED, rates_mbps.get(tenant, 0) * scale) for tenant, minor in ids.items()}
    targets = {prefix: ids[tenant] for tenant, prefixes in link.prefixes.items() for prefix in prefixes}
    return Plan(classes, link.settings.match, targets)


def _burst(rate: int) -> int:
    return max(round(rate * _BURST_SECONDS), 2 * _FRAME)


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
