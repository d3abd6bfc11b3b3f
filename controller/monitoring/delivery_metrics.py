"""The series on what tenants received: the last scored period's record of delivery, and the shaper's counters.

`metrics` decides which tenants get series of their own, and passes them as `shown`.
"""

import math
from collections.abc import Iterator, Sequence

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from bandmarket_runtime.arrays import Array
from bandmarket_runtime.units import BYTES_PER_MBIT
from controller.model.delivery import Delivery
from controller.model.roster import Alignment
from controller.model.shaper_state import ShaperState

_Kind = type[CounterMetricFamily] | type[GaugeMetricFamily]


def of_delivery(pool: str, tenants: Sequence[str], delivery: Delivery, shown: Sequence[str]) -> Iterator[Metric]:
    """`delivery` follows `tenants`."""
    gauge = GaugeMetricFamily
    undelivered = delivery.undelivered.sum() * BYTES_PER_MBIT
    yield _of_pool(gauge, "short_tenants", "Tenants short in the last scored period.", pool, delivery.short.sum())
    yield _of_pool(gauge, "undelivered_bytes_per_second", "Promised in it, and not delivered.", pool, undelivered)
    if not shown:
        return
    of_shown = Alignment(tenants, shown)
    for name, meaning, mbps in (
        ("demand", "What a tenant would have sent in the last scored period.", delivery.demand),
        ("promised", "Its portion of that.", delivery.promised),
        ("delivered", "What it did send.", delivery.delivered),
    ):
        values = of_shown(mbps) * BYTES_PER_MBIT
        yield _of_tenants(gauge, f"tenant_{name}_bytes_per_second", meaning, pool, shown, values)
    short = delivery.short + 0 * delivery.demand  # NaN for a tenant that was not measured
    meaning = "1 if it was throttled, and delivered was below promised."
    yield _of_tenants(gauge, "tenant_short", meaning, pool, shown, of_shown(short))


def of_shaper(pool: str, shaper: ShaperState, shown: Sequence[str]) -> Iterator[Metric]:
    gauge, counter = GaugeMetricFamily, CounterMetricFamily
    probes = shaper.probe_mbps * BYTES_PER_MBIT
    yield _of_pool(gauge, "shaper_link_full", "1 while the link is full.", pool, shaper.link_full)
    yield _of_pool(gauge, "shaper_probe_bytes_per_second", "What probes take from best effort.", pool, probes)
    classes: list[tuple[_Kind, str, str, Array, float]] = [
        (counter, "sent_bytes", "Sent by", shaper.sent_bytes, shaper.unmatched_bytes),
        (counter, "dropped_packets", "Dropped by", shaper.dropped_packets, shaper.unmatched_dropped_packets),
        (gauge, "backlog_bytes", "Queued in", shaper.backlog_bytes, shaper.unmatched_backlog_bytes),
    ]
    of_shown = Alignment(shaper.tenants, shown)
    for kind, name, verb, by_tenant, unmatched in classes:
        meaning = f"{verb} the class of traffic that matched no tenant."
        yield _of_pool(kind, f"shaper_unmatched_{name}", meaning, pool, unmatched)
        if shown:
            values = of_shown(by_tenant)
            yield _of_tenants(kind, f"shaper_{name}", f"{verb} a tenant's class.", pool, shown, values)


def _of_pool(kind: _Kind, name: str, meaning: str, pool: str, value: float) -> Metric:
    family = kind(f"bandmarket_{name}", meaning, labels=["pool"])
    family.add_metric([pool], float(value))
    return family


def _of_tenants(kind: _Kind, name: str, meaning: str, pool: str, tenants: Sequence[str], values: Array) -> Metric:
    """A tenant whose value is NaN gets no series."""
    family = kind(f"bandmarket_{name}", meaning, labels=["pool", "tenant"])
    for tenant, value in zip(tenants, values.tolist(), strict=True):
        if not math.isnan(value):
            family.add_metric([pool, tenant], value)
    return family
