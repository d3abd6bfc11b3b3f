"""The API's documents, as plain dicts and lists. Their fields are a promise: add to them, never change one.

    /api/v1/status           of_status, from a snapshot alone, and MonthCache for the part that needs the ledger
    /api/v1/periods          of_periods
    /api/v1/tenant/periods   of_tenant, which covers the same time
    /api/v1/links            of_links
    /api/v1/tenants          the module `tenant_list`

The status and the periods are open to all, so they tell only of the pool as a whole. Two things that name no tenant
count as tenants' data all the same. One is whatever is said of a single link: if one tenant crosses it, it shows that
tenant's demand, and its id may be a customer's name. The other is the month so far, which is the operator's revenue,
and in a small pool a tenant's bill.
"""

import contextlib
import math
from collections.abc import Iterator
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Any

from msgspec import structs

from bandmarket_protocol.money import per_month
from bandmarket_shaper.samples import ShaperState
from controller.billing.bills import MixedCurrenciesError, MonthSoFar
from controller.billing.history import check_known, tenant_periods
from controller.config import Config
from controller.enforcement.enforcers import Enforce
from controller.ledger.database import LedgerError
from controller.ledger.store import Ledger
from controller.model.period import Period, iso
from controller.model.reservation import LinkReservation, Reservation, Summary
from controller.monitoring.links import configured, fill, is_at_cap, is_scarce, price_per_mbps_month, scarcest_first
from controller.monitoring.notices import Notice
from controller.monitoring.snapshot import Snapshot
from controller.worker import Worker
from pricing.certificate import TOLERANCE

Document = dict[str, Any]

_MOST_NAMED = 100  # tenants in one notice
_MONTH_SECONDS = 0.5  # after that, the status goes out with the last figures while the reading goes on
_MONTH_FRESH_FOR = timedelta(seconds=30)


def of_status(snapshot: Snapshot, *, reasons: bool) -> Document:
    """`reasons` are free text, which can name tenants and hosts, so not everyone is given them."""
    config, latest = snapshot.config, snapshot.latest
    return {
        "now": iso(snapshot.now),
        "pool": config.pool.name,
        "leading": snapshot.leading,
        "period_seconds": config.schedule.period.total_seconds(),
        "epsilon": config.pool.epsilon,
        "gap_tolerance": TOLERANCE,
        "enforcers": _enforcers(config.enforce),
        "tenants": len(snapshot.roster.tenants),
        "agents": len(snapshot.roster.agents),
        "agents_online": len(snapshot.online),
        "problems": [{"part": part, "reason": why if reasons else None} for part, why in snapshot.problems.items()],
        "warnings": snapshot.warnings,
        "notices": [_notice(notice, reasons) for notice in snapshot.notices.values()],
        "network": _network(config, latest),
        "shaper": _shaper(snapshot.shaper) if snapshot.shaper else None,
        "latest": _reservation(latest.summary) | _round(latest.summary, reasons) if latest else None,
    } | _prices(snapshot)


def _prices(snapshot: Snapshot) -> Document:
    """They are open to all, since every agent is told them."""
    config, price = snapshot.config, None
    # After a reload, the latest reservation may still be in the currency from before.
    if snapshot.latest and snapshot.latest.summary.currency == config.pool.currency:
        price = price_per_mbps_month(snapshot.latest.summary)
    return {
        "capacity_mbps": None if config.named_links else config.pool.limit_mbps,
        "currency": config.pool.currency,
        "list_price_per_mbps_month": per_month(config.list_price, config.schedule.period),
        "price_per_mbps_month": price,
    }


def _network(config: Config, latest: Reservation | None) -> Document | None:
    """All that is open of the links. An operator who named none sees only the pool."""
    if not config.named_links:
        return None
    scarce = list_price = None
    if latest and latest.named_links:
        scarce = sum(map(is_scarce, configured(config, latest)))
        if latest.summary.currency == config.pool.currency:
            list_price = per_month(latest.summary.total.unit_cost, latest.summary.period.length)
    return {"links": len(config.named_links), "scarce_links": scarce, "list_price_per_mbps_month": list_price}


def _notice(notice: Notice, names: bool) -> Document:
    return {
        "kind": notice.kind,
        "title": f"{notice.title} on {notice.interface}" if names and notice.interface else notice.title,
        "text": notice.text,
        "count": len(notice.tenants),
        "tenants": list(notice.tenants[:_MOST_NAMED]) if names else None,
    }


def _shaper(shaper: ShaperState) -> Document:
    """The tenants' classes are added up, since anyone may read this."""
    return {
        "link_full": bool(shaper.link_full),
        "unmatched_mbps": float(shaper.unmatched_mbps),
        "probe_mbps": float(shaper.probe_mbps),
        "tenants": _class_counters(shaper.sent_bytes.sum(), shaper.dropped_packets.sum(), shaper.backlog_bytes.sum()),
        "unmatched": _class_counters(
            shaper.unmatched_bytes, shaper.unmatched_dropped_packets, shaper.unmatched_backlog_bytes
        ),
    }


def _enforcers(enforce: Enforce) -> list[str]:
    """A dry run enforces nothing."""
    in_earnest = structs.replace(enforce, htb=None) if enforce.htb and enforce.htb.dry_run else enforce
    return [name for name, settings in structs.asdict(in_earnest).items() if settings]


def _round(summary: Summary, reasons: bool) -> Document:
    return {
        "method": summary.method,
        "exchanges": summary.exchanges,
        "round_seconds": summary.round_seconds,
        "online_tenants": summary.online_tenants,
        "heard_tenants": summary.heard_tenants,
        "heard_share": summary.heard_share,
        "heard_too_few": summary.heard_too_few,
        "gap": summary.gap,
        "gaps": list(summary.gaps),
        "reason": summary.reason if reasons else None,
    }


class MonthCache:
    """Remembers the month so far between requests, so that most of them do not touch the ledger."""

    def __init__(self, ledger: Ledger) -> None:
        self._month = MonthSoFar(ledger)
        self._worker = Worker("adding up the month")
        self._known = _no_month("the month is still being added up")
        self._known_at: Snapshot | None = None

    async def document(self, snapshot: Snapshot, *, trusted: bool) -> Document:
        if not trusted:
            return _no_month("it needs the same access as tenants' data")
        if not self._is_fresh(snapshot):
            with contextlib.suppress(TimeoutError):
                await self._worker.run(lambda: self._refresh(snapshot), _MONTH_SECONDS)
        return self._known

    def _is_fresh(self, snapshot: Snapshot) -> bool:
        then = self._known_at
        if then is None or then.config is not snapshot.config or then.latest is not snapshot.latest:
            return False
        running = Period.containing(then.now, then.config.schedule.period)
        return then.now <= snapshot.now < min(then.now + _MONTH_FRESH_FOR, running.end)

    def _refresh(self, snapshot: Snapshot) -> None:
        try:
            heading = self._month.bill(snapshot.config, snapshot.now).heading()
        except (LedgerError, MixedCurrenciesError) as error:
            self._known = _no_month(str(error))
        else:
            month = {name: float(value) if isinstance(value, Decimal) else value for name, value in heading.items()}
            self._known = {"month_so_far": month, "month_so_far_reason": None}
        self._known_at = snapshot


def _no_month(reason: str) -> Document:
    return {"month_so_far": None, "month_so_far_reason": reason}


def of_periods(snapshot: Snapshot, ledger: Ledger, last: int) -> Document:
    """Blocks on the ledger."""
    running = Period.containing(snapshot.now, snapshot.config.schedule.period)
    since, until = _span(running, last)
    summaries = ledger.summaries(since, until)
    earlier = ledger.summaries(until=since, last=1)
    return {
        "periods": [_reservation(each) | _scarcity(each) | _outcome(each, snapshot.now) for each in summaries],
        "missed": list(_missed([summary.period for summary in earlier + summaries], since, running)),
    }


def of_tenant(snapshot: Snapshot, ledger: Ledger, tenant: str, last: int) -> Document:
    """Blocks on the ledger. Raises UnknownTenantError."""
    check_known(tenant, snapshot.config.pool.name, snapshot.roster.position, ledger)
    since, until = _span(Period.containing(snapshot.now, snapshot.config.schedule.period), last)
    return {
        "id": tenant,
        "periods": [period.to_json() for period in tenant_periods(ledger, tenant, snapshot.now, since, until)],
        "route": _route(snapshot.config, tenant),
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


def _route(config: Config, tenant: str) -> list[Document]:
    """As configured now. It has none of the links' figures, which tell of other tenants."""
    shares = next((each.link_shares for each in config.tenants if each.id == tenant), {})
    return [{"link": link, "share": share} for link, share in shares.items()]


def _own_class(shaper: ShaperState | None, tenant: str) -> Document | None:
    if shaper is None or tenant not in shaper.tenants:
        return None
    row = shaper.tenants.index(tenant)
    return _class_counters(shaper.sent_bytes[row], shaper.dropped_packets[row], shaper.backlog_bytes[row])


def of_links(config: Config, latest: Reservation | None, finished: Reservation | None) -> Document:
    """Each link as `latest` reserved it, with how it turned out in the last `finished` period."""
    outcomes = {link.id: link for link in configured(config, finished)}
    rows = []
    if latest:
        for link in scarcest_first(configured(config, latest)):
            rows.append(_link_figures(link, latest, config.pool.max_scarcity) | _link_outcome(outcomes.get(link.id)))
    return {
        "period_start": iso(latest.summary.period.start) if latest else None,
        "finished_period_start": iso(finished.summary.period.start) if finished else None,
        "currency": latest.summary.currency if latest else None,
        "links": rows,
    }


def _link_figures(link: LinkReservation, reservation: Reservation, max_scarcity: float) -> Document:
    length = reservation.summary.period.length
    return {
        "id": link.id,
        "tenants": len(link.crossing.rows(len(reservation.tenants))),
        "reserved_mbps": link.reserved_mbps,
        "capacity_mbps": link.capacity_mbps,
        "forecast_mbps": link.forecast_mbps,
        "theta": link.theta,
        "fill": fill(link),
        "scarce": is_scarce(link),
        "price_at_cap": is_at_cap(link, max_scarcity),
        "list_price_per_mbps_month": per_month(link.unit_cost, length),
        "scarcity_price_per_mbps_month": per_month(link.scarcity_price, length),
    }


def _link_outcome(link: LinkReservation | None) -> Document:
    return {"realised_mbps": link.realised_mbps if link else None, "violated": link.violated if link else None}


def _reservation(summary: Summary) -> Document:
    """What the status and the periods both say of a reservation."""
    return {
        "period_start": iso(summary.period.start),
        "period_end": iso(summary.period.end),
        "status": summary.status,
        "reserved_mbps": summary.total.reserved_mbps,
        "unpooled_mbps": summary.unpooled_mbps,
        "forecast_mbps": summary.total.forecast_mbps,
    }


def _class_counters(sent_bytes: float, dropped_packets: float, backlog_bytes: float) -> Document:
    return {"sent_bytes": int(sent_bytes), "dropped_packets": int(dropped_packets), "backlog_bytes": int(backlog_bytes)}
