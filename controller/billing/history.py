"""The periods of one tenant, or of one link, as `bandmarket history` and the API show them.

A tenant's period has what it was granted and charged, beside what it wanted, was promised and received. A link's has
what was reserved on it, and at what price.

Both are read from the ledger a page at a time, so memory does not grow with the range. For only the last few, the
ledger is first asked where those start. `check_known` and `check_link` tell a misspelt id from one with no periods.
"""

import dataclasses
import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from bandmarket_runtime.errors import UserError, nearest
from bandmarket_shaper.samples import Known
from controller.ledger.store import Ledger
from controller.model.demand import Delivery
from controller.model.period import Period, iso
from controller.model.reservation import LinkReservation, Reservation, Summary


class UnknownTenantError(UserError):
    """The id is neither in the configuration nor anywhere in the ledger."""


@dataclass(frozen=True, kw_only=True)
class TenantDelivery:
    """One tenant's part of a `Delivery`. The defaults stand for a tenant that was not measured.

    The fields are named as in JSON, where they are a promise: add to them, never change one.
    """

    demand_mbps: float | None = None
    demand_known: str = Known.UNMEASURED.name.lower()
    promised_mbps: float | None = None
    delivered_mbps: float | None = None
    throttled: bool | None = None
    short: bool | None = None
    """None until the period is over: a tenant that is behind can still catch up."""


@dataclass(frozen=True, kw_only=True)
class TenantPeriod:
    period: Period
    portion: float
    rate_mbps: float
    price: float
    charge: float
    currency: str | None
    delivery: TenantDelivery

    def to_json(self) -> dict[str, Any]:
        return {
            "period_start": iso(self.period.start),
            "period_end": iso(self.period.end),
            "portion": self.portion,
            "rate_mbps": self.rate_mbps,
            "price": self.price,
            "charge": self.charge,
            "currency": self.currency,
        } | dataclasses.asdict(self.delivery)


def tenant_periods(
    ledger: Ledger,
    tenant: str,
    now: datetime,
    since: datetime | None = None,
    until: datetime | None = None,
    last: int | None = None,
) -> Iterator[TenantPeriod]:
    """The tenant's periods that start in [since, until), or only the `last` few of them, oldest first."""
    if last is not None:
        starts = ledger.starts_of_last(tenant, last, since, until)
        if starts is None:
            return
        since, until = starts
    roster: tuple[str, ...] = ()
    row = None
    for reservation, delivery in ledger.deliveries(since, until):
        if reservation.tenants is not roster:  # consecutive periods mostly share one, so it is seldom searched
            roster = reservation.tenants
            row = roster.index(tenant) if tenant in roster else None
        if row is not None:
            yield _tenant_period(reservation, delivery, row, now)


def tenant_delivery(delivery: Delivery | None, row: int, *, over: bool) -> TenantDelivery:
    """`over` says whether the period has ended."""
    if delivery is None or math.isnan(delivery.demand[row]):
        return TenantDelivery()
    return TenantDelivery(
        demand_mbps=float(delivery.demand[row]),
        demand_known=Known(delivery.known[row]).name.lower(),
        promised_mbps=float(delivery.promised[row]),
        delivered_mbps=float(delivery.delivered[row]),
        throttled=bool(delivery.throttled[row]),
        short=bool(delivery.short[row]) if over else None,
    )


def check_known(tenant: str, pool: str, configured: Collection[str], ledger: Ledger) -> None:
    """Raises UnknownTenantError. A tenant that has left the configuration still has its history."""
    if tenant in configured:
        return
    known = ledger.tenant_ids().union(configured)
    if tenant in known:
        return
    if tenant in ledger.renames.current_id:
        raise UnknownTenantError(f"{tenant!r} was renamed; its history is under {ledger.renames.current_id[tenant]!r}")
    near = nearest(tenant, known)
    hint = f"; did you mean {near!r}?" if near else ""
    raise UnknownTenantError(f"pool {pool!r} has no tenant {tenant!r} in its configuration or its ledger{hint}")


def _tenant_period(reservation: Reservation, delivery: Delivery | None, row: int, now: datetime) -> TenantPeriod:
    period = reservation.summary.period
    return TenantPeriod(
        period=period,
        portion=float(reservation.portions[row]),
        rate_mbps=float(reservation.rates_mbps[row]),
        price=float(reservation.prices[row]),
        charge=float(reservation.charges[row]),
        currency=reservation.summary.currency,
        delivery=tenant_delivery(delivery, row, over=period.end <= now),
    )


@dataclass(frozen=True)
class LinkPeriod:
    summary: Summary
    link: LinkReservation

    def to_json(self) -> dict[str, Any]:
        period = self.summary.period
        times = {"period_start": iso(period.start), "period_end": iso(period.end)}
        return times | self.link.to_json() | {"currency": self.summary.currency}


def link_periods(
    ledger: Ledger, link: str, since: datetime | None, until: datetime | None, last: int | None
) -> Iterator[LinkPeriod]:
    """The link's periods that start in [since, until), or only the `last` few of them, oldest first."""
    if last is not None:
        starts = ledger.starts_of_last_on(link, last, since, until)
        if starts is None:
            return
        since, until = starts
    for summary, links in ledger.links(since, until):
        yield from (LinkPeriod(summary, each) for each in links if each.id == link)


def check_link(link: str, pool: str, configured: Collection[str], ledger: Ledger) -> None:
    """A link that has left the configuration still has its history, as has the one link named after the pool."""
    if link in configured or link == pool:
        return
    known = ledger.link_ids().union(configured)
    if link not in known:
        near = nearest(link, known)
        hint = f"; did you mean {near!r}?" if near else ""
        raise UserError(f"pool {pool!r} has no link {link!r} in its configuration or its ledger{hint}")
