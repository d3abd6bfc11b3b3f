"""What `bandmarket-agent status` and `bill` show. Both are read from the record, so they need no port and no broker.

    Status    the leases in force and the month so far, from the state that the agent last saved
    Bill      a month's charges by day, from the grants that it received

Each has a `text` for people and a `to_json` for programs. Amounts are rounded by the operator's rules, so the bill of
an agent that missed no grant has the same charges as the operator's statement.
"""

import itertools
import math
from array import array
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any

import msgspec

from bandmarket_protocol.money import Month, apportioned, format_amount, per_month, rounded, time_zone
from bandmarket_runtime.errors import UserError
from bandmarket_runtime.tables import TableLayout
from tenant_agent.config import Config
from tenant_agent.grants import Lease, Leases
from tenant_agent.record import Charges, Record, State
from tenant_agent.spending import Account, Spending, Total


def read_record(config: Config, config_file: Path) -> tuple[Record, State]:
    """This agent's record, and the state in it. Raises UserError if there is none."""
    record = Record(config.record_path(config_file, reading=True), config.pool, config.id)
    state = record.state()
    if state is None:
        raise UserError(f"{record.path}: no record yet; `bandmarket-agent run` keeps one, if it can write there")
    return record, state


def month_of(state: State, now: datetime) -> Month:
    """The running month in the pool's time zone, which is UTC until a grant has told it."""
    return Month.containing(now, time_zone(state.books.calendar.timezone if state.books.calendar else "UTC"))


@dataclass(frozen=True, kw_only=True)
class _TenantStatus:
    id: str
    lease: Lease | None
    price_per_mbps_month: float | None
    """The lease's charge over its rate."""
    charges: float
    monthly_fee: float
    monthly_budget: float | None
    budget_used: float | None
    """The charges and the fee, and what periods without a grant are counted as."""


@dataclass(frozen=True, kw_only=True)
class Status:
    agent: str
    pool: str
    running: bool
    connected: bool
    month: str
    timezone: str
    currency: str | None
    list_price_per_mbps_month: float | None
    tenants: list[_TenantStatus]

    def to_json(self) -> dict[str, Any]:
        """The fields of this class, and of those in it, are the keys."""
        document: dict[str, Any] = msgspec.to_builtins(self)
        return document

    def describe(self) -> str:
        if self.connected:
            doing = "connected"
        elif self.running:
            doing = "running, but not connected"
        else:
            doing = "not running"
        lines = [f"Agent {self.agent!r} in pool {self.pool!r} is {doing}."]
        if self.list_price_per_mbps_month:
            lines.append(f"The list price is {self._price(self.list_price_per_mbps_month)} per Mbit/s and month.")
        layout = TableLayout(widths=(8, 0), labels=2)
        for tenant in self.tenants:
            lines += ["", tenant.id, *(f"  {layout.line(row)}" for row in self._rows(tenant))]
        return "\n".join(lines)

    def _rows(self, tenant: _TenantStatus) -> list[tuple[str, str]]:
        lease, rows = tenant.lease, []
        if lease:
            until = f"{lease.expires_at.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}"
            held = "" if lease.answered else " (held: no answer was counted)"
            rows.append(("lease", f"{lease.portion:.1%} guaranteed, {lease.rate_mbps:,.1f} Mbit/s until {until}{held}"))
        else:
            rows.append(("lease", "none that the agent knows of"))
        if tenant.price_per_mbps_month is not None:
            rows.append(("price", f"{self._price(tenant.price_per_mbps_month)} per month and Mbit/s of that rate"))
        fee = f", and a fee of {self._amount(tenant.monthly_fee)}" if tenant.monthly_fee else ""
        rows.append((self.month, f"{self._amount(tenant.charges)} in recorded charges{fee}"))
        if tenant.monthly_budget is not None and tenant.budget_used is not None:
            text = f"{self._amount(tenant.budget_used)} of {self._amount(tenant.monthly_budget)} used"
            assumed = tenant.budget_used - tenant.charges - tenant.monthly_fee
            if assumed > 1e-3 * tenant.monthly_budget:
                text += f", of which {self._amount(assumed)} is assumed for periods with no record"
            rows.append(("budget", text))
        return rows

    def _amount(self, amount: float) -> str:
        return format_amount(amount, self.currency)

    def _price(self, price: float) -> str:
        return self._amount(price) if abs(price) >= 10 else f"{self.currency or ''} {price:#.3g}".lstrip()


def status_of(state: State, spending: Mapping[str, Spending], now: datetime, *, running: bool) -> Status:
    calendar, month, leases = state.books.calendar, month_of(state, now), Leases()
    for grant in state.grants:
        leases.add(grant, now)
    list_price = per_month(calendar.list_price, calendar.length) if calendar and calendar.list_price else None
    return Status(
        agent=state.agent,
        pool=state.pool,
        running=running,
        connected=running and state.connected,
        month=str(month),
        timezone=month.zone.key,
        currency=calendar.currency if calendar else None,
        list_price_per_mbps_month=list_price,
        tenants=[
            _tenant_status(tenant, state, leases.at(now, tenant), each.monthly_budget, now)
            for tenant, each in spending.items()
        ],
    )


def _tenant_status(
    tenant: str, state: State, lease: Lease | None, budget: float | None, now: datetime
) -> _TenantStatus:
    calendar = state.books.calendar
    account, month = state.books.accounts.get(tenant, Account()), month_of(state, now)
    currency = calendar.currency if calendar else None
    if calendar:  # as the agent will when it is back
        account.count_missed(calendar.period(after=now)._replace(month=month))
    price = None
    if lease and lease.rate_mbps > 0:
        price = per_month(lease.charge / lease.rate_mbps, lease.expires_at - lease.period_start)
    return _TenantStatus(
        id=tenant,
        lease=lease,
        price_per_mbps_month=price,
        charges=float(rounded(account.months.get(str(month), Total()).charged, currency)),
        monthly_fee=float(rounded(account.fee or 0, currency)),
        monthly_budget=budget,
        budget_used=None if budget is None else float(rounded(account.used(month, budget), currency)),
    )


@dataclass
class _TenantBill:
    """One tenant's periods in one currency. A pool that changed its currency in mid-month gives it two."""

    id: str
    currency: str | None
    by_day: dict[date, "array[float]"] = field(default_factory=dict)
    monthly_fee: float = 0.0
    """As of the last period, like the operator's statement."""
    missing_periods: int = 0

    @property
    def periods(self) -> int:
        return sum(map(len, self.by_day.values()))

    @property
    def charges(self) -> Decimal:
        return rounded(math.fsum(itertools.chain(*self.by_day.values())), self.currency)

    @property
    def total(self) -> Decimal:
        return self.charges + rounded(self.monthly_fee, self.currency)

    def days(self) -> list[tuple[date, int, Decimal]]:
        """Each day's periods and charges, rounded as on the operator's statement so that they add up exactly."""
        sums = [math.fsum(charges) for charges in self.by_day.values()]
        amounts = apportioned(sums, self.charges, self.currency)
        return [(day, len(each), amount) for (day, each), amount in zip(self.by_day.items(), amounts, strict=True)]

    def to_json(self) -> dict[str, Any]:
        return {
            "id": self.id,
            "currency": self.currency,
            "periods": self.periods,
            "missing_periods": self.missing_periods,
            "days": [{"date": str(day), "periods": count, "charges": float(sum_)} for day, count, sum_ in self.days()],
            "charges": float(self.charges),
            "monthly_fee": float(rounded(self.monthly_fee, self.currency)),
            "total": float(self.total),
        }

    def describe(self) -> str:
        rows = [[self.id, "periods", "amount"]]
        rows += [[str(day), f"{count:,}", format_amount(amount, self.currency)] for day, count, amount in self.days()]
        rows.append(["charges", f"{self.periods:,}", format_amount(self.charges, self.currency)])
        rows.append(["monthly fee", "", format_amount(self.monthly_fee, self.currency)])
        rows.append(["total", "", format_amount(self.total, self.currency)])
        lines = list(map(TableLayout.fitting(rows, labels=1, gap="   ").line, rows))
        if self.missing_periods:
            lines.append(f"Periods with no record: {self.missing_periods:,}. The operator may have charged for them.")
        return "\n".join(lines)


@dataclass(frozen=True)
class Bill:
    agent: str
    pool: str
    month: Month
    tenants: list[_TenantBill]

    def to_json(self) -> dict[str, Any]:
        return {
            "agent": self.agent,
            "pool": self.pool,
            "month": str(self.month),
            "timezone": self.month.zone.key,
            "tenants": [tenant.to_json() for tenant in self.tenants],
        }

    def describe(self) -> str:
        if not self.tenants:
            return f"The agent has no record of any period in {self.month}. The operator may have charged for them."
        heading = f"{self.month} ({self.month.zone.key}), from the grants that this agent received"
        credit = "Credits for periods in which you were short are on the operator's statement."
        return "\n\n".join([heading, *(tenant.describe() for tenant in self.tenants), credit])


def bill_of(record: Record, month: Month, now: datetime) -> Bill:
    return Bill(record.agent, record.pool, month, _tenant_bills(record.charges(month.start, month.end), month, now))


def _tenant_bills(recorded: Iterable[Charges], month: Month, now: datetime) -> list[_TenantBill]:
    """`recorded` are the month's periods, in order. Those that have not begun by `now` are not missing."""
    bills: dict[tuple[str, str | None], _TenantBill] = {}
    known_until: dict[str, datetime] = {}  # by tenant: where its last recorded period ends. A gap after that is missing
    last: dict[str, tuple[_TenantBill, timedelta]] = {}  # by tenant: the bill that has that period, and its length
    for period in recorded:
        start, length, currency = period.calendar.period_start, period.calendar.length, period.calendar.currency
        day, end = start.astimezone(month.zone).date(), start + length
        fees = period.monthly_fees or [0.0] * len(period.tenants)
        for tenant, charge, fee in zip(period.tenants, period.charges, fees, strict=True):
            if (tenant, currency) not in bills:
                bills[tenant, currency] = _TenantBill(tenant, currency)
            bill = bills[tenant, currency]
            bill.by_day.setdefault(day, array("d")).append(charge)
            bill.monthly_fee = fee
            bill.missing_periods += max((start - known_until.get(tenant, month.start)) // length, 0)
            known_until[tenant], last[tenant] = end, (bill, length)
    for bill in bills.values():
        final, length = last[bill.id]
        if bill is final:
            bill.missing_periods += max(math.ceil((min(now, month.end) - known_until[bill.id]) / length), 0)
        else:
            bill.monthly_fee = 0.0  # it is charged once
    return sorted(bills.values(), key=lambda bill: bill.id)
