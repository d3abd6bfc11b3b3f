"""What each period adds to the tenants' bills: charges, credits and fees. `bills` adds them up."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from bandmarket_runtime.arrays import Array, Mask
from controller.billing.credits import period_credits
from controller.ledger.store import Ledger
from controller.model.demand import Delivery
from controller.model.reservation import Reservation
from controller.model.roster import realign
from controller.model.settings import PoolSettings


@dataclass(frozen=True, eq=False, kw_only=True)
class BilledPeriod:
    """Each array follows the reservation's tenants."""

    reservation: Reservation
    delivery: Delivery | None
    currency: str | None
    monthly_fees: Array
    short: Mask
    """Nobody is, until the period is over: a tenant that is behind can still catch up."""
    credit: Array

    @property
    def cost(self) -> Array:
        return self.reservation.list_prices * self.reservation.portions

    @property
    def scarcity_rent(self) -> Array:
        return self.reservation.charges - self.cost


def billed_periods(
    ledger: Ledger, settings: PoolSettings, now: datetime, since: datetime | None, until: datetime | None
) -> Iterator[BilledPeriod]:
    """Those that start in [since, until), oldest first. What an older ledger did not store comes from `settings`."""
    configured = tuple(tenant.id for tenant in settings.tenants)
    configured_fees = np.array([tenant.monthly_fee for tenant in settings.tenants], dtype=float)
    for reservation, delivery in ledger.deliveries(since, until):
        summary, fees = reservation.summary, reservation.monthly_fees
        if summary.currency is None and not fees.any() and configured_fees.any():
            fees = realign(configured_fees, configured, reservation.tenants, 0)
        judged = delivery if summary.period.end <= now else None
        yield BilledPeriod(
            reservation=reservation,
            delivery=delivery,
            currency=summary.currency or settings.pool.currency,
            monthly_fees=fees,
            short=judged.short if judged else np.zeros(len(fees), dtype=bool),
            credit=period_credits(reservation, judged) if judged else np.zeros(len(fees)),
        )
