"""The API's document about one tenant. Its fields are a promise: add to them, never change one."""

from controller.billing.tenant_periods import check_known, tenant_periods
from controller.ledger.store import Ledger
from controller.model.period import Period
from controller.model.shaper_state import ShaperState
from controller.monitoring import links
from controller.monitoring.pool import Document, class_counters
from controller.monitoring.snapshot import Snapshot


def periods(snapshot: Snapshot, ledger: Ledger, tenant: str, last: int) -> Document:
    """Over the same time as `pool.periods`. Blocks on the ledger, and raises UnknownTenantError."""
    check_known(tenant, snapshot.config.pool.name, snapshot.roster.position, ledger)
    running = Period.containing(snapshot.now, snapshot.config.schedule.period)
    found = tenant_periods(ledger, tenant, snapshot.now, running.shifted(1 - last).start, running.shifted(1).end)
    return {
        "id": tenant,
        "periods": [period.to_json() for period in found],
        "route": links.route(snapshot.config, tenant),
        "shaper": _own_class(snapshot.shaper, tenant),
    }


def _own_class(shaper: ShaperState | None, tenant: str) -> Document | None:
    if shaper is None or tenant not in shaper.tenants:
        return None
    row = shaper.tenants.index(tenant)
    return class_counters(shaper.sent_bytes[row], shaper.dropped_packets[row], shaper.backlog_bytes[row])
