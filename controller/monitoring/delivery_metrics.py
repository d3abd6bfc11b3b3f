"""The series on what tenants received: the last scored period's record of delivery, and the shaper's counters.

`gauges` decides which tenants get series of their own, and passes them as `shown`.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from prometheus_client.core import Metric

from bandmarket_runtime.arrays import BYTES_PER_MBIT, Array
from bandmarket_shaper.samples import ShaperState
from controller.model.demand import Delivery
from controller.model.roster import Alignment
from controller.monitoring.series import COUNTER, GAUGE, Kind, Series


def of_delivery(pool: str, tenants: Sequence[str], delivery: Delivery, shown: Sequence[str]) -> Iterator[Metric]:
    """`delivery` follows `tenants`."""
    series = Series(pool)
    undelivered = delivery.undelivered.sum() * BYTES_PER_MBIT
    yield series.one("short_tenants", "Tenants short in the last scored period.", delivery.short.sum())
    yield series.one("undelivered_bytes_per_second", "Promised in it, and not delivered.", undelivered)
    if not shown:
        return
    of_shown = Alignment(tenants, shown)
    for name, meaning, mbps in (
        ("demand", "What a tenant would have sent in the last scored period.", delivery.demand),
        ("promised", "Its portion of that.", delivery.promised),
        ("delivered", "What it did send.", delivery.delivered),
    ):
        values = zip(shown, (of_shown(mbps) * BYTES_PER_MBIT).tolist(), strict=True)
        yield series.labelled(f"tenant_{name}_bytes_per_second", meaning, "tenant", values)
    short = np.where(np.isnan(delivery.demand), np.nan, delivery.short)
    meaning = "1 if it was throttled, and delivered was below promised."
    yield series.labelled("tenant_short", meaning, "tenant", zip(shown, of_shown(short).tolist(), strict=True))


def of_shaper(pool: str, shaper: ShaperState, shown: Sequence[str]) -> Iterator[Metric]:
    series = Series(pool)
    probes = shaper.probe_mbps * BYTES_PER_MBIT
    yield series.one("shaper_link_full", "1 while the link is full.", shaper.link_full)
    yield series.one("shaper_probe_bytes_per_second", "What probes take from best effort.", probes)
    classes: list[tuple[Kind, str, str, Array, float]] = [
        (COUNTER, "sent_bytes", "Sent by", shaper.sent_bytes, shaper.unmatched_bytes),
        (COUNTER, "dropped_packets", "Dropped by", shaper.dropped_packets, shaper.unmatched_dropped_packets),
        (GAUGE, "backlog_bytes", "Queued in", shaper.backlog_bytes, shaper.unmatched_backlog_bytes),
    ]
    of_shown = Alignment(shaper.tenants, shown)
    for kind, name, verb, by_tenant, unmatched in classes:
        meaning = f"{verb} the class of traffic that matched no tenant."
        yield series.one(f"shaper_unmatched_{name}", meaning, unmatched, kind)
        if shown:
            values = zip(shown, of_shown(by_tenant).tolist(), strict=True)
            yield series.labelled(f"shaper_{name}", f"{verb} a tenant's class.", "tenant", values, kind)
