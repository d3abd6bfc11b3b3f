"""The classes' counters at one moment, and the `Reading` that two such moments make."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from bandmarket_runtime.arrays import BYTES_PER_MBIT, Array
from controller.enforcement.congestion.regulator import Reading
from controller.enforcement.htb.tree import FRAME, Tree

_WRAP = 2.0**32  # of the counts of packets. Bytes have 64 bits


@dataclass(frozen=True, eq=False)
class Counters:
    """Each array has an entry for each tenant, and after those one for each class of best effort."""

    read_at: float
    sources: list[tuple[int, int]]
    """The class and the leaf qdisc that did the counting."""
    sent_bytes: Array
    sent_packets: Array
    dropped_packets: Array
    backlog_bytes: Array
    best_effort_classes: int = 1

    @classmethod
    def of(cls, tree: Tree, tenant_classes: Sequence[int], best_effort: Sequence[int]) -> Self:
        minors = [*tenant_classes, *best_effort]
        sources = [(minor, tree.leaves[minor].handle if minor in tree.leaves else 0) for minor in minors]
        sent, packets, dropped, backlog = np.array([tree.traffic[minor] for minor in minors], dtype=float).T
        return cls(tree.read_at, sources, sent, packets, dropped, backlog, len(best_effort))

    @property
    def tenants(self) -> int:
        return len(self.sources) - self.best_effort_classes


def reading(before: Counters, after: Counters) -> Reading | None:
    """None if a counter started anew in between, since the interval's traffic is then unknown."""
    if before.sources != after.sources:
        return None
    sent = after.sent_bytes - before.sent_bytes
    packets = (after.sent_packets - before.sent_packets) % _WRAP
    drops = (after.dropped_packets - before.dropped_packets) % _WRAP
    # A count that wrapped has moved a little way forward. One that was reset seems to have gone most of the way round.
    if (sent < 0).any() or (packets > sent).any() or (drops > _WRAP / 2).any():
        return None
    seconds = after.read_at - before.read_at
    packet_bytes = np.divide(sent, packets, out=np.full_like(sent, FRAME), where=packets > 0)
    sent_mbps, dropped_mbps = np.array([sent, drops * packet_bytes]) / (seconds * BYTES_PER_MBIT)
    backlogged = (after.backlog_bytes > 0) | (drops > 0)
    tenants = after.tenants
    return Reading(
        seconds=seconds,
        sent=sent_mbps[:tenants],
        dropped=dropped_mbps[:tenants],
        backlogged=backlogged[:tenants],
        best_effort_sent=float(sent_mbps[tenants:].sum()),
        best_effort_by_class=sent_mbps[tenants:].tolist(),
    )
