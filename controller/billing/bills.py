"""What each tenant owes for the periods that were committed.

    ledger ──> BilledPeriod ──> BillSums ──> Bill
               what one period  a running    a `Line` for each tenant, with
               charges and      sum for      its sums exact and as `Amounts`
               credits          each tenant  of money

`bill` does this for any span. `MonthSoFar` keeps the running month's sums, so that it need not read the whole month
each time.

Money stays a float until the end. A tenant's charges, fee and credit are then each rounded once. Every other amount is
a sum or a difference of rounded ones, so a bill adds up exactly in whatever form it is shown.
"""

import copy
import dataclasses
import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from functools import cached_property
from typing import Any, Self

import numpy as np

from bandmarket_protocol.money import Month, rounded, time_zone
from bandmarket_runtime.arrays import Array, Indices, Mask
from bandmarket_runtime.errors import UserError
from bandmarket_shaper.samples import Known
from controller.ledger.store import Ledger
from controller.model.demand import Delivery
from controller.model.period import Period, iso
from controller.model.reservation import Reservation
from controller.model.roster import realign
from controller.model.settings import PoolSettings

CREDIT_RULE = (
    "A short period is credited its charge, if positive, times the share of the promise that was not delivered, where"
    " the promise counts up to twice your committed rate, or up to that rate itself if your demand was known only from"
    " dropped packets or as a lower bound."
)
_RATE_MULTIPLE = 2

# A bill's first columns are exact sums: `total` is the sum of the charges. `charges` is that sum as money, rounded.
_UNROUNDED = ("periods", "reserved_mbps_hours", "cost", "scarcity_rent", "total", "cost_alone", "saving")
COLUMNS = (*_UNROUNDED, "short_periods", "currency", "charges", "monthly_fee", "credit", "amount_due")
_SUMMED = (*_UNROUNDED, "short_periods", "credit")

_UNSETTLED_PERIODS = 3  # measurements for these may still be on their way, so they are read every time


class MixedCurrenciesError(UserError):
    """Amounts in two currencies cannot be added."""


@dataclass(frozen=True, kw_only=True)
class Amounts:
    """Rounded to the currency's smallest unit."""

    charges: Decimal
    scarcity_rent: Decimal
    cost_alone: Decimal
    monthly_fee: Decimal
    credit: Decimal

    @property
    def cost(self) -> Decimal:
        return self.charges - self.scarcity_rent

    @property
    def saving(self) -> Decimal:
        return self.cost_alone - self.cost

    @property
    def due(self) -> Decimal:
        return self.charges + self.monthly_fee - self.credit


@dataclass(frozen=True)
class Line:
    """One tenant's part of a bill, or the total."""

    sums: dict[str, float]
    """Not rounded."""
    amounts: Amounts


@dataclass(frozen=True, eq=False, kw_only=True)
class Bill:
    pool: str
    currency: str | None
    month: Month | None
    """None for any other span. Only a month's bill has fees, and so an amount due."""
    now: datetime
    span: Period | None
    """From the first billed period to the end of the last."""
    periods: int
    missed_periods: int
    """Nothing was reserved for them, and nothing is billed."""
    tenants: dict[str, Line]

    @property
    def month_over(self) -> bool | None:
        if self.month is None:
            return None
        return self.now >= self.month.end and (self.span is None or self.now >= self.span.end)

    @cached_property
    def total(self) -> Line:
        lines, zero = self.tenants.values(), rounded(0, self.currency)
        sums = {name: math.fsum(line.sums[name] for line in lines) for name in _SUMMED}
        names = [field.name for field in dataclasses.fields(Amounts)]
        amounts = {name: sum((getattr(line.amounts, name) for line in lines), zero) for name in names}
        return Line(sums | {"periods": self.periods}, Amounts(**amounts))

    def only(self, tenant: str) -> Self:
        line = self.tenants.get(tenant)
        if line is None:
            return dataclasses.replace(self, span=None, periods=0, tenants={})
        return dataclasses.replace(self, periods=round(line.sums["periods"]), tenants={tenant: line})

    def figures(self, line: Line) -> dict[str, Any]:
        """A value for each of COLUMNS. The rounded ones are Decimals."""
        return {name: line.sums[name] for name in _UNROUNDED} | {
            "periods": round(line.sums["periods"]),
            "short_periods": round(line.sums["short_periods"]),
            "currency": self.currency,
            "charges": line.amounts.charges,
            "monthly_fee": line.amounts.monthly_fee if self.month else None,
            "credit": line.amounts.credit,
            "amount_due": line.amounts.due if self.month else None,
        }

    def rows(self) -> list[dict[str, Any]]:
        return [{"id": name} | self.figures(line) for name, line in self.tenants.items()]

    def heading(self) -> dict[str, Any]:
        """All of the bill but its tenants."""
        return {
            "pool": self.pool,
            "from": self.span and iso(self.span.start),
            "to": self.span and iso(self.span.end),
            "month": self.month and str(self.month),
            "timezone": self.month and self.month.zone.key,
            "month_over": self.month_over,
            "missed_periods": self.missed_periods,
            **self.figures(self.total),
        }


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


def bill(
    ledger: Ledger,
    settings: PoolSettings,
    now: datetime,
    span: Month | tuple[datetime | None, datetime | None],
    itemise: Callable[[BilledPeriod, Indices, Collection[str]], None] | None = None,
) -> Bill:
    """For a month, or for the periods that start in [since, until).

    `itemise` gets each period, its tenants' rows, and all tenants so far in the order of their rows. The ledger is read
    only once, so the items agree with the bill even while a controller writes to it.
    """
    month, (since, until) = (span, (span.start, span.end)) if isinstance(span, Month) else (None, span)
    bill_sums = BillSums(ledger, since, until)
    for period in _billed_periods(ledger, settings, now, since, until):
        rows = bill_sums.add(period)
        if itemise:
            itemise(period, rows, bill_sums.tenants)
    return bill_sums.bill(ledger, settings, now, month)


def _billed_periods(
    ledger: Ledger, settings: PoolSettings, now: datetime, since: datetime | None, until: datetime | None
) -> Iterator[BilledPeriod]:
    """Those that start in [since, until), oldest first. `settings` stand in for a missing currency and fees."""
    configured = tuple(tenant.id for tenant in settings.tenants)
    configured_fees = np.array([tenant.monthly_fee for tenant in settings.tenants], dtype=float)
    for reservation, delivery in ledger.deliveries(since, until):
        summary, fees = reservation.summary, reservation.monthly_fees
        if _may_predate_stored_fees(reservation) and configured_fees.any():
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


def _may_predate_stored_fees(reservation: Reservation) -> bool:
    """A guess, since a period from before ledger schema 0003 has neither a currency nor a fee.

    A later one of a pool that had set neither looks the same, so it too is billed the fees that are configured today.
    """
    return reservation.summary.currency is None and not reservation.monthly_fees.any()


def period_credits(reservation: Reservation, delivery: Delivery) -> Array:
    """What each tenant gets back for a period that is over, if it was short. `CREDIT_RULE` tells the tenant.

    The promise is a portion of the demand, and a greedy sender's demand has no end: measured against that, it would get
    nearly its whole charge back in every full period. So the promise counts only up to a limit that follows the
    committed rate, which is what the tenant paid for. Such a sender's demand is only ever a count of drops or a lower
    bound, and then the limit is the rate itself. Any higher one would be a standing discount for flooding.
    """
    unbounded = (delivery.known == Known.COUNTED) | (delivery.known == Known.LOWER_BOUND)
    promise = np.minimum(delivery.promised, np.where(unbounded, 1, _RATE_MULTIPLE) * reservation.rates_mbps)
    owed = delivery.short & (delivery.delivered < promise)
    share = np.divide(promise - delivery.delivered, promise, out=np.zeros_like(promise), where=owed)
    return np.maximum(reservation.charges, 0) * share


class BillSums:
    """Running sums of the periods that start in [since, until), which are added oldest first.

    It keeps one row for each tenant that it has seen, however many periods and rosters there were. A missed period
    counts in the span in which it starts, so a gap that crosses the edge between two spans is divided between them.
    """

    def __init__(self, ledger: Ledger, since: datetime | None, until: datetime | None) -> None:
        self.tenants: dict[str, int] = {}
        """Each tenant's row, in the order of first appearance."""
        self.periods = 0
        self.span: Period | None = None
        self._since, self._until = since, until
        self._sums = AccurateSums(len(_SUMMED))
        self._fees = np.zeros(0)
        self._currency: str | None = None
        self._missed = 0
        earlier = ledger.summaries(until=since, last=1) if since else []
        self._reserved_until = earlier[0].period.end if earlier else None
        self._roster: tuple[str, ...] = ()
        self._rows: Indices = np.zeros(0, np.intp)

    def add(self, billed: BilledPeriod) -> Indices:
        """Returns the rows of the period's tenants."""
        reservation, period = billed.reservation, billed.reservation.summary.period
        if self.periods and billed.currency != self._currency:
            raise MixedCurrenciesError(
                f"the currency changes from {self._currency or 'none'} to {billed.currency or 'none'} at {period},"
                f" and a bill has only one. Bill the two parts apart, with --to {period} and with --from {period}"
            )
        rows, cost, alone = self._rows_of(reservation.tenants), billed.cost, reservation.cost_alone
        figures = {
            "periods": np.ones(len(rows)),
            "reserved_mbps_hours": reservation.rates_mbps * (period.length.total_seconds() / 3600),
            "cost": cost,
            "scarcity_rent": billed.scarcity_rent,
            "total": reservation.charges,
            "cost_alone": alone,
            "saving": alone - cost,
            "short_periods": billed.short,
            "credit": billed.credit,
        }
        self._sums.add(rows, np.column_stack([figures[name] for name in _SUMMED]))
        self._fees[rows] = billed.monthly_fees  # the last period's fee is the one that is due
        self._missed += self._missed_before(period)
        self._currency, self._reserved_until = billed.currency, period.end
        self.span = Period(self.span.start if self.span else period.start, period.end)
        self.periods += 1
        return rows

    def bill(self, ledger: Ledger, settings: PoolSettings, now: datetime, month: Month | None) -> Bill:
        currency = self._currency if self.periods else settings.pool.currency
        later = next(ledger.reservations(self._until), None) if self._until else None
        totals, lines = self._sums.totals(), {}
        for name, row in sorted(self.tenants.items()):
            sums = dict(zip(_SUMMED, totals[row].tolist(), strict=True))
            amounts = Amounts(
                charges=rounded(sums["total"], currency),
                scarcity_rent=rounded(sums["scarcity_rent"], currency),
                cost_alone=rounded(sums["cost_alone"], currency),
                monthly_fee=rounded(self._fees[row] if month else 0, currency),
                credit=rounded(sums["credit"], currency),
            )
            lines[name] = Line(sums, amounts)
        return Bill(
            pool=settings.pool.name,
            currency=currency,
            month=month,
            now=now,
            span=self.span,
            periods=self.periods,
            missed_periods=self._missed + (self._missed_before(later.summary.period) if later else 0),
            tenants=lines,
        )

    def _rows_of(self, roster: tuple[str, ...]) -> Indices:
        if roster is not self._roster:  # consecutive periods mostly share one
            rows = [self.tenants.setdefault(name, len(self.tenants)) for name in roster]
            self._roster, self._rows = roster, np.array(rows, dtype=np.intp)
            self._sums.grow(len(self.tenants))
            self._fees = np.pad(self._fees, (0, len(self.tenants) - len(self._fees)))
        return self._rows

    def _missed_before(self, period: Period) -> int:
        """Of the periods missed between the last reservation and this one, how many start in the span."""
        gap_start = self._reserved_until
        if gap_start is None:
            return 0
        missed = max((period.start - gap_start) // period.length, 0)

        def starting_before(instant: datetime) -> int:
            return min(max(math.ceil((instant - gap_start) / period.length), 0), missed)

        return starting_before(self._until or period.start) - starting_before(self._since or gap_start)


class AccurateSums:
    """A table of running sums that agree with `math.fsum`, with which an agent adds up its own bill.

    Plain addition drifts, and a month at a round price often ends on half a cent, where any drift changes the result.
    So each addition's rounding error is found exactly (Knuth's TwoSum), and the errors are added up apart.
    """

    def __init__(self, columns: int) -> None:
        self._sums = np.zeros((0, columns))
        self._errors = np.zeros((0, columns))

    def grow(self, rows: int) -> None:
        more = np.zeros((rows - len(self._sums), self._sums.shape[1]))
        self._sums, self._errors = np.vstack([self._sums, more]), np.vstack([self._errors, more])

    def add(self, rows: Indices, values: Array) -> None:
        before = self._sums[rows]
        after = before + values
        added = after - before
        self._errors[rows] += (before - (after - added)) + (values - added)
        self._sums[rows] = after

    def totals(self) -> Array:
        return self._sums + self._errors


class MonthSoFar:
    """Gives what `bill` would for the running month. It blocks on the ledger, and is for one thread at a time.

    All but the last few periods are *settled*: they are added once, and their sums are kept. Each call adds the rest to
    a copy of those sums. If a settled period changes after all, the month is read anew.
    """

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._settled: _Settled | None = None

    def bill(self, settings: PoolSettings, now: datetime) -> Bill:
        month = Month.containing(now, time_zone(settings.pool.timezone))
        running = Period.containing(now, settings.schedule.period)
        until = max(running.shifted(-_UNSETTLED_PERIODS).start, month.start)
        settled = self._settled
        if settled is None or not settled.can_continue(settings, month, until):
            settled = self._settled = _Settled(self._ledger, settings, month)
        settled.extend(now, until)
        bill_sums = copy.deepcopy(settled.bill_sums)
        for period in _billed_periods(self._ledger, settings, now, settled.until, month.end):
            bill_sums.add(period)
        return bill_sums.bill(self._ledger, settings, now, month)


class _Settled:
    """The sums of the month's periods that start before `until`."""

    def __init__(self, ledger: Ledger, settings: PoolSettings, month: Month) -> None:
        self.bill_sums = BillSums(ledger, month.start, month.end)
        self.until = month.start
        self._ledger, self._settings, self._month = ledger, settings, month
        self._undelivered_mbps = 0.0

    def can_continue(self, settings: PoolSettings, month: Month, until: datetime) -> bool:
        if settings is not self._settings or month != self._month or until < self.until:
            return False
        if until == self.until:
            return True
        # Once a period, look for what changes old periods: pruning, and measurements that came very late.
        periods, undelivered_mbps = self._ledger.count_and_undelivered(month.start, self.until)
        return periods == self.bill_sums.periods and math.isclose(
            undelivered_mbps, self._undelivered_mbps, rel_tol=1e-11
        )

    def extend(self, now: datetime, until: datetime) -> None:
        for period in _billed_periods(self._ledger, self._settings, now, self.until, until):
            summary = period.reservation.summary
            if summary.period.end > now:  # a longer one, from before a change of the schedule
                return
            self.bill_sums.add(period)
            self._undelivered_mbps += summary.undelivered_mbps or 0
            self.until = summary.period.end  # at each step, since the ledger may fail before the next
        self.until = max(self.until, until)
