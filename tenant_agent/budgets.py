"""Turns the tenants' `Spending` into the `Limits` of each round. It has no socket and no clock.

accounts.py has the arithmetic of one budget.
"""

import logging
from collections.abc import Mapping
from datetime import datetime, timedelta

import numpy as np
from msgspec import Struct, field

from bandmarket_protocol.messages import Billing, Grant, MessageError, Quote
from bandmarket_protocol.money import Month, per_period, time_zone
from tenant_agent.accounts import Account, Period
from tenant_agent.spending import Limits, Spending, money_per_unit
from tenant_agent.utilities import Fixed, Utility

_SHORTEST_PERIOD = timedelta(milliseconds=1)

log = logging.getLogger(__name__)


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

    def period(self, after: datetime | None = None) -> Period:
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
        return Period(start, self.length, month)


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
        self._unset = set(self._spending)

    def _set_limits(self, tenant: str, period: Period | None, list_price: float | None, risk: float) -> None:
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
