"""Keeps each tenant within what it has said about money. It has no socket and no clock.

    Spending    what the tenant says: the unit of its values, a highest price and a monthly budget
    Account     what it has been charged this month, and so the pace at which it may go on
    Limits      the two together, as figures for one round, by which the responder caps its answers
    Budgets     counts each grant into the accounts, and makes the limits for each quote

A budget must hold although the agent misses grants, or is down while the controller goes on buying for it. So an
account counts every period of the month so far, as one of these:

    the agent has                                the period counts as
    its grant                                    its charge
    a reply, but no grant                        the most that the reply can have cost
    nothing, and the controller had a limit      that limit (`max_charges`)
    nothing, and knows of no limit               an even share of the budget

Only the last few periods are kept one by one, since only their grants can still arrive. record.py stores `Books` and
all that is in it as JSON, so a field there may be added with a default, but never renamed.
"""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal, NamedTuple, Self, get_args

import numpy as np
from msgspec import Struct, field

from bandmarket_protocol.messages import Billing, Grant, MessageError, Quote
from bandmarket_protocol.money import Month, per_period, time_zone
from bandmarket_runtime.arrays import Array, Indices
from tenant_agent.utilities import LARGEST, Fixed, Utility

Unit = Literal["period", "month", "list_price"]

_RECENT_PERIODS = 4  # that an account keeps one by one
_MONTHS = 3  # that it keeps the totals of
_LONGEST_MONTH = timedelta(days=31, hours=2)  # with the largest change of the clocks
_SHORTEST_PERIOD = timedelta(milliseconds=1)

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Spending:
    """The unit of one tenant's values, and the most that it pays. docs/spending.md has the rules."""

    unit: Unit = "period"
    """A value is money per Mbit/s and period, money per Mbit/s and month, or a multiple of the list price."""
    max_price_per_mbps_month: float | None = None
    """Compared with the quoted price per Mbit/s of mean demand, over 30 days."""
    monthly_budget: float | None = None
    """For the charges and the fee of a calendar month."""

    def __post_init__(self) -> None:
        if self.unit not in get_args(Unit):
            raise ValueError(f'unit must be "period", "month" or "list_price", but is {self.unit!r}')
        for name in ("max_price_per_mbps_month", "monthly_budget"):
            amount = getattr(self, name)
            if amount is not None and not 0 <= amount <= LARGEST:
                raise ValueError(f"{name} must be between 0 and {LARGEST:g}")


def money_per_unit(unit: Unit, period: timedelta, list_price: float | None) -> float | None:
    """What a value of 1 is in money for one period. None if that takes the list price, and it is not known."""
    return {"period": 1.0, "month": per_period(1, period), "list_price": list_price}[unit]


@dataclass(frozen=True, eq=False)
class Limits:
    """Each tenant's `Spending` for one period. The arrays are columns, with a row per tenant; infinite is no limit.

    A tenant buys the least of what it wants, what its allowance pays for, and nothing above its highest price. All
    three fall as the price rises, so their minimum does too.
    """

    scale: Array
    """Money for one unit of the tenant's values. NaN holds the tenant."""
    max_price: Array
    """Per Mbit/s of mean demand."""
    allowance: Array
    """What the tenant may spend in this period."""
    max_charge: Array
    """What it may be charged for each later period in which it gives no answer."""

    @classmethod
    def none(cls, tenants: int) -> Self:
        return cls(np.ones((tenants, 1)), *np.full((3, tenants, 1), np.inf))

    def of(self, rows: Indices) -> Self:
        return type(self)(self.scale[rows], self.max_price[rows], self.allowance[rows], self.max_charge[rows])

    def cap_portions(self, wanted: Array, prices: Array, mean: Array) -> Array:
        with np.errstate(over="ignore"):
            affordable = np.divide(self.allowance, prices, out=np.ones_like(prices), where=prices > 0)
        return np.asarray(np.minimum(wanted, np.where(prices > self._highest_price(mean), 0, affordable)))

    def cap_marginals(self, marginals: Array, portions: Array, mean: Array) -> Array:
        """The same curve as `cap_portions`, read the other way: the highest price at which each portion is bought."""
        at_nothing = np.where(self.allowance > 0, np.inf, np.zeros_like(portions))
        with np.errstate(over="ignore"):
            affordable = np.divide(self.allowance, portions, out=at_nothing, where=portions > 0)
        return np.asarray(np.minimum(marginals, np.minimum(affordable, self._highest_price(mean))))

    def _highest_price(self, mean: Array) -> Array:
        """For the whole portion. No limit stays no limit for a tenant without demand, where ∞·0 would be NaN."""
        return np.asarray(self.max_price * np.where(np.isinf(self.max_price), 1, mean[:, None]))


class _Period(NamedTuple):
    start: datetime
    length: timedelta
    month: Month


class Calendar(Struct, frozen=True):
    """How the pool counts time and money, as of one period. Controllers that send no `billing` tell only the period."""

    period_start: datetime
    period_seconds: float
    timezone: str = "UTC"
    currency: str | None = None
    list_price: float | None = None

    @classmethod
    def of_billing(cls, billing: Billing) -> "Calendar":
        return cls(billing.period_start, billing.period_seconds, billing.timezone, billing.currency, billing.list_price)

    @classmethod
    def of_grant(cls, grant: Grant) -> "Calendar":
        if grant.billing:
            return cls.of_billing(grant.billing)
        return cls(grant.period_start, (grant.expires_at - grant.period_start).total_seconds())

    @property
    def length(self) -> timedelta:
        return timedelta(seconds=self.period_seconds)

    def period(self, after: datetime | None = None) -> _Period:
        """This period, or the first that starts `after` an instant. Raises MessageError if there is no such thing."""
        try:
            if self.length < _SHORTEST_PERIOD:
                raise ValueError(f"a period of {self.period_seconds:g} s")
            start = self.period_start
            if after:
                start += ((after - start) // self.length + 1) * self.length
            month = Month.containing(start, time_zone(self.timezone))
            if not 1970 <= month.year < 9000:
                raise ValueError(f"a period in the year {month.year}")
        except (ValueError, OverflowError) as error:
            raise MessageError(f"cannot tell the month: {error}") from None
        return _Period(start, self.length, month)


class Total(Struct):
    """What a month has cost, or one period."""

    charged: float = 0.0
    assumed: float = 0.0
    """The most that periods without a grant can have cost."""
    unknown_seconds: float = 0.0
    """The length of the periods for which not even that is known."""

    def add(self, other: "Total", times: float = 1) -> None:
        self.charged += times * other.charged
        self.assumed += times * other.assumed
        self.unknown_seconds += times * other.unknown_seconds


class _Recent(Struct):
    """A period whose grant may still come. Its `cost` is already part of its month's total."""

    month: str
    cost: Total
    fence: int | None = None
    """None until its grant has come."""
    max_charge: float | None = None
    """As sent in this period's round."""


class _Pace(NamedTuple):
    allowance: float
    """For the period that is quoted."""
    max_charge: float
    """For each later one without an answer."""


class Account(Struct):
    """One tenant's totals by month. Every period before `counted_until` is in them."""

    months: dict[str, Total] = field(default_factory=dict)
    recent: dict[datetime, _Recent] = field(default_factory=dict)
    counted_until: datetime | None = None
    max_charge: float | None = None
    """The highest limit that the controller may be holding. A reply replaces the one before only if it was counted."""
    fee: float | None = None
    """None until the first grant."""

    def granted(self, period: _Period, fence: int, charge: float, fee: float, *, answered: bool, expired: bool) -> None:
        """Count the charge in place of what was assumed. Of two grants for a period, the higher fence counts."""
        if expired and period.start not in self.recent and self._is_past(period):
            return  # it was counted long ago
        entry = self._reach(period)
        if entry.fence is not None and entry.fence >= fence:
            return
        entry.fence = fence
        self._set_cost(entry, Total(charged=charge))
        if period.start == max(self.recent) or self.fee is None:
            self.fee = fee
        if answered and period.start == max(self.recent):
            self.max_charge = entry.max_charge

    def pace(self, period: _Period, budget: float, risk: float = 0.0) -> _Pace:
        """Share out what is left of the budget, and note that a reply with these limits is sent.

        What is left is divided among the remaining periods and one more. That spare share lets this period cost twice
        its allowance, and still leaves as much for each later one: the controller interpolates between our answers, and
        may overshoot. `risk` is set aside for a round in which it may overshoot by more.
        """
        entry = self._reach(period)
        if entry.fence is None:
            self._set_cost(entry, Total())
        spendable = max(budget - (self.fee or 0), 0)
        periods_left = math.ceil((period.month.end - period.start) / period.length)
        allowance = max(budget - self.used(period.month, budget) - risk, 0) / (periods_left + 1)
        in_any_month = spendable / (math.ceil(_LONGEST_MONTH / period.length) + 1)
        # Until a grant has told the fee, no amount is sure to fit.
        max_charge = 0.0 if self.fee is None else min(allowance, in_any_month)

        entry.max_charge = max_charge
        self.max_charge = max(self.max_charge or 0, max_charge)
        if entry.fence is None:
            self._set_cost(entry, Total(assumed=max(2 * allowance + risk, self.max_charge)))
        return _Pace(allowance, max_charge)

    def used(self, month: Month, budget: float) -> float:
        """How much of the budget is gone, with the fee."""
        total, fee = self.months.get(str(month), Total()), self.fee or 0
        unknown_share = total.unknown_seconds / (month.end - month.start).total_seconds()
        return fee + total.charged + total.assumed + unknown_share * max(budget - fee, 0)

    def count_missed(self, period: _Period) -> None:
        """Count the periods of this one's month that came before it, and of which nothing was heard."""
        since = max(self.counted_until or period.month.start, period.month.start)
        missed = max((period.start - since) // period.length, 0)
        self._total(str(period.month)).add(self._missed_cost(period), missed)
        for back in range(min(missed, _RECENT_PERIODS), 0, -1):
            self.recent[period.start - back * period.length] = _Recent(str(period.month), self._missed_cost(period))
        self.counted_until = max(since, period.start)

    def _is_past(self, period: _Period) -> bool:
        return self.counted_until is not None and period.start < self.counted_until

    def _reach(self, period: _Period) -> _Recent:
        """This period's entry. Everything before it has then been counted."""
        if period.start in self.recent:
            return self.recent[period.start]
        if self._is_past(period):
            # Either a clock has stepped back, or the period ends a month that was skipped. What is counted stays.
            if period.start + _RECENT_PERIODS * period.length < max(self.recent, default=period.start):
                self.recent.clear()
                self.counted_until = period.start + period.length
        else:
            self.count_missed(period)
            self.counted_until = period.start + period.length
        for start in sorted(self.recent)[:-_RECENT_PERIODS]:
            del self.recent[start]
        entry = self.recent[period.start] = _Recent(str(period.month), Total())
        return entry

    def _missed_cost(self, period: _Period) -> Total:
        if self.max_charge is None:
            return Total(unknown_seconds=period.length.total_seconds())
        return Total(assumed=self.max_charge)

    def _set_cost(self, entry: _Recent, cost: Total) -> None:
        """Replace the period's part in its month's total."""
        total = self._total(entry.month)
        total.add(entry.cost, -1)
        total.add(cost)
        entry.cost = cost

    def _total(self, month: str) -> Total:
        """The months last used are kept, not the latest: a clock that was wrong must not push out the present one."""
        total = self.months[month] = self.months.pop(month, Total())
        if len(self.months) > _MONTHS:
            del self.months[next(iter(self.months))]
        return total


class Books(Struct):
    """All that the budgets must remember over a restart."""

    calendar: Calendar | None = None
    """From the last grant."""
    accounts: dict[str, Account] = field(default_factory=dict)


class Budgets:
    """Owns the `books`. `AgentCore` shows it each grant, and asks it for the limits of each quote."""

    def __init__(self, *, count_all: bool) -> None:
        """With `count_all`, tenants without a budget have an account too, so that one can be set in mid-month."""
        self.books = Books()
        self._count_all = count_all
        self._said: set[tuple[str, str]] = set()
        self.configure({}, {})

    def configure(self, utilities: Mapping[str, Utility], spending: Mapping[str, Spending]) -> None:
        for tenant in spending:
            if tenant not in utilities:
                raise ValueError(f"`spending` names {tenant!r}, which has no utility")
        self._position = {tenant: row for row, tenant in enumerate(utilities)}
        # `Fixed` has no values, so its unit does not matter, and it need not be held for want of a list price.
        self._valueless = {tenant for tenant in spending if isinstance(utilities[tenant], Fixed)}
        self._spending = {tenant: each for tenant, each in spending.items() if each != Spending()}
        self._start_round(None)

    def granted(self, grant: Grant, now: datetime) -> None:
        if not (self._count_all or self._spending):
            return
        calendar = Calendar.of_grant(grant)
        period = calendar.period()
        self.books.calendar = calendar
        fees, expired = grant.monthly_fees or [0.0] * len(grant.tenants), grant.expires_at <= now
        for tenant, charge, fee, answered in zip(grant.tenants, grant.charges, fees, grant.answered, strict=True):
            if tenant in self._spending or (self._count_all and tenant in self._position):
                self._account(tenant).granted(period, grant.fence, charge, fee, answered=answered, expired=expired)

    def limits(self, quote: Quote, now: datetime) -> Limits | None:
        """A row for each hosted tenant, or None if there is nothing to apply.

        A tenant's limits are set at its first quote of a round. If they moved, its answers would not form one curve.
        """
        if not self._spending:
            return None
        if quote.round != self._round:
            self._start_round(quote.round)
        calendar = Calendar.of_billing(quote.billing) if quote.billing else self.books.calendar
        # Without `billing`, take it that the round is for the next period, as all but a late one are.
        period = calendar.period(None if quote.billing else now) if calendar else None
        list_price = quote.billing.list_price if quote.billing else None
        for row, tenant in enumerate(quote.tenants):
            if tenant in self._unset:
                self._unset.remove(tenant)
                # A bidding round that does not converge may end at any portion. No price exceeds the highest bid.
                self._set_limits(tenant, period, list_price, quote.max_bids[row] if quote.max_bids else 0.0)
        return self._limits

    def _start_round(self, name: str | None) -> None:
        self._round = name
        self._limits = Limits.none(len(self._position))
        self._unset = set(self._spending)  # the tenants that this round has not quoted yet

    def _set_limits(self, tenant: str, period: _Period | None, list_price: float | None, risk: float) -> None:
        spending, limits, row = self._spending[tenant], self._limits, self._position[tenant]
        unit = "period" if tenant in self._valueless else spending.unit
        if unit == "period" and spending.max_price_per_mbps_month is None and spending.monthly_budget is None:
            return
        scale = money_per_unit(unit, period.length, list_price) if period else None
        if period is None or scale is None:
            limits.scale[row] = np.nan
            if unit == "list_price":
                self._say_once(tenant, 'is held: the controller is too old to tell its list price; use unit = "month"')
            else:
                self._say_once(tenant, "is held until its first grant: the controller is too old to tell its period")
            return
        limits.scale[row] = scale
        if spending.max_price_per_mbps_month is not None:
            limits.max_price[row] = per_period(spending.max_price_per_mbps_month, period.length)
        if spending.monthly_budget is not None:
            pace = self._account(tenant).pace(period, spending.monthly_budget, risk)
            limits.allowance[row], limits.max_charge[row] = pace
            if list_price is None:
                self._say_once(tenant, "may overspend while this agent is down: the controller is too old for budgets")

    def _account(self, tenant: str) -> Account:
        return self.books.accounts.setdefault(tenant, Account())

    def _say_once(self, tenant: str, text: str) -> None:
        if (tenant, text) not in self._said:
            self._said.add((tenant, text))
            log.warning("tenant %r %s", tenant, text)
