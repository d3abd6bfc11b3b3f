"""The tables of a statement, as rows of text in the pool's time zone. `templates/statement.html` has their headings.

Each table picks some of a tenant's periods and splits them into *groups*, one for each row: a day, an unbroken stretch,
or a single period. A group is an array of places in the tenant's periods. Where a column of money has a total, the
bill's rounded amount is apportioned among the rows, so that they add up to it exactly.
"""

import calendar
import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime

import numpy as np
from numpy.typing import NDArray

from bandmarket_protocol.money import Month, apportioned
from bandmarket_runtime.arrays import Array, Indices
from controller.billing.bills import Amounts
from controller.billing.itemised import TenantItems
from controller.model.period import from_ms, to_ms

_MOST_ROWS = 40  # a longer list is given by day, so that the page stays printable

Row = tuple[str, ...]


@dataclass(frozen=True)
class Listing:
    """A table of some of the periods."""

    rows: Sequence[Row]
    periods: int
    by_day: bool


class LocalTime:
    """A month's days and times as a statement writes them. Instants are milliseconds since the epoch."""

    def __init__(self, month: Month) -> None:
        self._zone = month.zone
        _, length = calendar.monthrange(month.year, month.number)
        self.dates = [date(month.year, month.number, day + 1) for day in range(length)]
        self.midnights = np.array([to_ms(datetime(*day.timetuple()[:3], tzinfo=month.zone)) for day in self.dates])

    def days(self, instants: NDArray[np.int64]) -> Indices:
        """Each one's place in `dates`."""
        return np.searchsorted(self.midnights, instants, side="right") - 1

    def day(self, instant: int) -> str:
        local = self._local(instant)
        return f"{local.day} {local:%b}"

    def clock(self, instant: int) -> str:
        """With seconds only where there are some, and the zone's short name in an hour that the clocks repeat."""
        local = self._local(instant)
        text = f"{local:%H:%M:%S}" if local.second else f"{local:%H:%M}"
        repeated = local.replace(fold=0).utcoffset() != local.replace(fold=1).utcoffset()
        return f"{text} {local:%Z}" if repeated else text

    def moment(self, instant: int, *, year: bool = False) -> str:
        day = f"{self.day(instant)} {self._local(instant).year}" if year else self.day(instant)
        return f"{day}, {self.clock(instant)}"

    def stretch(self, start: int, end: int) -> str:
        return f"{self.moment(start)} to {self.clock(end) if self.day(start) == self.day(end) else self.moment(end)}"

    def _local(self, instant: int) -> datetime:
        return from_ms(int(instant)).astimezone(self._zone)


def days(tenant: TenantItems, amounts: Amounts, currency: str | None, time: LocalTime) -> list[Row]:
    groups = _by_day(np.arange(len(tenant.items)), tenant, time)
    charges = apportioned(_sums(tenant.items["charge"], groups), amounts.charges, currency)
    return [
        (time.day(tenant.starts[group[0]]), f"{len(group):,}", *_received(tenant, group), f"{charge:,}")
        for group, charge in zip(groups, charges, strict=True)
    ]


def list_prices(tenant: TenantItems, time: LocalTime) -> list[Row]:
    """The price of its first period, and each change."""
    prices = tenant.list_price
    changes = np.flatnonzero(~np.isclose(prices[1:], prices[:-1], rtol=1e-9, atol=0)) + 1
    return [(time.moment(tenant.starts[row]), _price(prices[row], digits=6)) for row in (0, *changes)]


def scarcity(tenant: TenantItems, amounts: Amounts, currency: str | None, time: LocalTime) -> Listing:
    """A row for each unbroken stretch of scarce periods."""
    scarce = np.flatnonzero(tenant.scarcity_price > 0)
    groups = _stretches(scarce, tenant)
    by_day = len(groups) > _MOST_ROWS
    if by_day:
        groups = _by_day(scarce, tenant, time)
    rents = apportioned(_sums(tenant.items["scarcity_rent"], groups), amounts.scarcity_rent, currency)
    prices, rows = tenant.list_price + tenant.scarcity_price, []
    for group, rent in zip(groups, rents, strict=True):
        rows.append(
            (
                _when(group, tenant, time, by_day=by_day),
                f"{len(group):,}",
                _price_range(prices[group]),
                f"{tenant.items['portion'][group].mean():.0%}",
                f"{rent:,}",
            )
        )
    return Listing(rows, len(scarce), by_day)


def route(tenant: TenantItems, time: LocalTime) -> list[Row]:
    """A row for each link, and another whenever its list price or the tenant's share on it changed."""
    rows: list[Row] = []
    for link in tenant.named_links:
        terms = np.array([link.share, link.list_price])
        changes = ~np.isclose(terms[:, 1:], terms[:, :-1], rtol=1e-9, atol=0).all(axis=0)
        for group in _split(np.arange(len(link.share)), changes):
            share, price = terms[:, group[0]]
            if share:
                when = "Throughout" if len(group) == len(link.share) else _when(group, tenant, time, by_day=False)
                scarce = np.count_nonzero(link.scarcity_price[group])
                rows.append((link.id, when, f"{100 * share:.4g}%", _price(price, digits=6), f"{scarce:,}"))
    return rows


def scarce_links(tenant: TenantItems, time: LocalTime) -> list[Row]:
    """For each link of its route, a row for each unbroken stretch of scarce periods."""
    scarce = [np.flatnonzero(link.scarcity_price) for link in tenant.named_links]
    groups = [_stretches(periods, tenant) for periods in scarce]
    by_day = sum(map(len, groups)) > _MOST_ROWS
    if by_day:
        groups = [_by_day(periods, tenant, time) for periods in scarce]
    return [
        (
            link.id,
            _when(group, tenant, time, by_day=by_day),
            f"{len(group):,}",
            _price_range(link.scarcity_price[group]),
        )
        for link, own in zip(tenant.named_links, groups, strict=True)
        for group in own
    ]


def short_periods(tenant: TenantItems, time: LocalTime) -> Listing:
    """A period's credit is often below a cent, so these rows have more digits and only their sum is rounded."""
    items = tenant.items
    short = np.flatnonzero(items["short"])
    by_day = len(short) > _MOST_ROWS
    groups = _by_day(short, tenant, time) if by_day else [short[row : row + 1] for row in range(len(short))]
    rows = []
    for group in groups:
        start = tenant.starts[group[0]]
        when = f"{time.day(start)} ({len(group):,})" if by_day else time.moment(start)
        money = (f"{items[name][group].sum():,.4f}" for name in ("charge", "credit"))
        rows.append((when, _mbps(items["rate"][group].mean()), *_received(tenant, group), *money))
    return Listing(rows, len(short), by_day)


def _received(tenant: TenantItems, group: Indices) -> Row:
    """The mean demand, promised and delivered of the periods that were measured."""
    measured = group[~np.isnan(tenant.items["demand"][group])]
    if not len(measured):
        return ("–",) * 3
    demand, portion, delivered = (tenant.items[name][measured] for name in ("demand", "portion", "delivered"))
    return tuple(_mbps(float(mbps.sum()) / len(measured)) for mbps in (demand, portion * demand, delivered))


def _when(group: Indices, tenant: TenantItems, time: LocalTime, *, by_day: bool) -> str:
    start, end = tenant.starts[group[0]], tenant.ends[group[-1]]
    return time.day(start) if by_day else time.stretch(start, end)


def _stretches(rows: Indices, tenant: TenantItems) -> list[Indices]:
    return _split(rows, tenant.starts[rows[1:]] != tenant.ends[rows[:-1]])


def _by_day(rows: Indices, tenant: TenantItems, time: LocalTime) -> list[Indices]:
    return _split(rows, np.diff(time.days(tenant.starts[rows])) != 0)


def _split(rows: Indices, ends_group: np.typing.ArrayLike) -> list[Indices]:
    return np.split(rows, np.flatnonzero(ends_group) + 1) if len(rows) else []


def _sums(values: Array, groups: list[Indices]) -> list[float]:
    return [math.fsum(values[group].tolist()) for group in groups]


def _mbps(mbps: float) -> str:
    return f"{mbps:,.{0 if mbps >= 1000 else 1 if mbps >= 10 else 3}f}"


def _price_range(prices: Array) -> str:
    lowest, highest = _price(prices.min()), _price(prices.max())
    return lowest if lowest == highest else f"{lowest}\N{NO-BREAK SPACE}to\N{NO-BREAK SPACE}{highest}"


def _price(price: float, digits: int = 3) -> str:
    """With two decimals, or as many more as it takes to show that many significant digits."""
    decimals = max(digits - 1 - math.floor(math.log10(price)), 2)
    whole, fraction = f"{price:,.{decimals}f}".split(".")
    return f"{whole}.{fraction.rstrip('0'):0<2}"
