"""The history of the pool, and of one tenant. Both cover the same time, and both block on the ledger."""

import math
from collections.abc import Iterator
from datetime import datetime

from bandmarket_protocol.money import per_month
from bandmarket_shaper.samples import ShaperState
from controller.billing.history import check_known, tenant_periods
from controller.ledger.store import Ledger
from controller.model.period import Period, iso
from controller.model.reservation import Summary
from controller.monitoring.api import network
from controller.monitoring.api.documents import Document, class_counters, reservation_fields
from controller.monitoring.links import price_per_mbps_month
from controller.monitoring.snapshot import Snapshot


def of_pool(snapshot: Snapshot, ledger: Ledger, last: int) -> Document:
    running = Period.containing(snapshot.now, snapshot.config.schedule.period)
    since, until = _span(running, last)
    summaries = ledger.summaries(since, until)
    earlier = ledger.summaries(until=since, last=1)
    return {
        "periods": [reservation_fields(each) | _scarcity(each) | _outcome(each, snapshot.now) for each in summaries],
        "missed": list(_missed([summary.period for summary in earlier + summaries], since, running)),
    }


def of_tenant(snapshot: Snapshot, ledger: Ledger, tenant: str, last: int) -> Document:
    """Raises UnknownTenantError."""
    check_known(tenant, snapshot.config.pool.name, snapshot.roster.position, ledger)
    since, until = _span(Period.containing(snapshot.now, snapshot.config.schedule.period), last)
    return {
        "id": tenant,
        "periods": [period.to_json() for period in tenant_periods(ledger, tenant, snapshot.now, since, until)],
        "route": network.route(snapshot.config, tenant),
        "shaper": _own_class(snapshot.shaper, tenant),
    }


def _span(running: Period, last: int) -> tuple[datetime, datetime]:
    """The `last` periods up to the running one, and the next, which may be committed already."""
    return running.shifted(1 - last).start, running.shifted(1).end


def _scarcity(summary: Summary) -> Document:
    """The capacity and the prices as they were in that period, whatever is configured now."""
    return {
        "capacity_mbps": summary.total.capacity_mbps,
        "currency": summary.currency,
        "list_price_per_mbps_month": per_month(summary.total.unit_cost, summary.period.length),
        "price_per_mbps_month": price_per_mbps_month(summary),
    }


def _outcome(summary: Summary, now: datetime) -> Document:
    """A period is judged only when it is over: until then its demand can still change."""
    over = summary.period.end <= now
    return {
        "realised_mbps": summary.total.realised_mbps,
        "violated": summary.total.violated if over else None,
        "undelivered_mbps": summary.undelivered_mbps if over else None,
        "short_tenants": summary.short_tenants if over else None,
    }


def _missed(reserved: list[Period], since: datetime, running: Period) -> Iterator[Document]:
    """The stretches without a reservation. The time before the pool's first one is not among them."""
    for period, following in zip(reserved, [*reserved[1:], running.shifted(1)], strict=False):
        start, end = max(period.end, since), following.start
        if start < end:
            yield {"start": iso(start), "end": iso(end), "periods": math.ceil((end - start) / running.length)}


def _own_class(shaper: ShaperState | None, tenant: str) -> Document | None:
    if shaper is None or tenant not in shaper.tenants:
        return None
    row = shaper.tenants.index(tenant)
    return class_counters(shaper.sent_bytes[row], shaper.dropped_packets[row], shaper.backlog_bytes[row])
