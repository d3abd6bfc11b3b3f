"""A bill's periods, sorted by tenant.

The ledger has a row per period, and a statement needs all the periods of one tenant. A month of 1,000 tenants is over
300 MB of figures, so they go to a scratch file period by period, and come back for a batch of tenants at a time.

The links that each tenant crossed in a bill's periods, and what each of them cost.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import IO

import numpy as np
from numpy.typing import NDArray

from bandmarket_protocol.money import per_month
from bandmarket_runtime.arrays import Array, Indices, Mask
from bandmarket_shaper.samples import Known
from controller.billing.bills import BilledPeriod
from controller.model.period import to_ms
from controller.model.reservation import Reservation

_BATCH_BYTES = 48 * 2**20

# Times are milliseconds since the epoch. The prices are per Mbit/s and month: the pool's, or a whole route's.
_PERIOD = np.dtype([("start", "i8"), ("end", "i8"), ("list_price", "f8"), ("scarcity_price", "f8")])
_FIGURES = ("portion", "rate", "demand", "delivered", "charge", "scarcity_rent", "cost_alone", "credit")
_ITEM = np.dtype([*((name, "f8") for name in _FIGURES), ("known", "i1"), ("short", "?"), ("present", "?")])

Records = NDArray[np.void]


@dataclass(frozen=True, eq=False)
class RouteLink:
    """Each array has an entry for each of one tenant's periods, which is 0 while the link was not on its route."""

    id: str
    share: Array
    list_price: Array
    scarcity_price: Array
    """Both prices are the link's own, per Mbit/s and month."""


class RoutePrices:
    """Give `add` every period of the bill, oldest first, and then ask for each tenant's `route`."""

    def __init__(self) -> None:
        self._runs: list[_Run] = []
        self._periods = 0

    def add(self, reservation: Reservation) -> None:
        if reservation.named_links:
            if not self._runs or not self._runs[-1].fits(reservation):
                self._runs.append(_Run(reservation))
            self._runs[-1].add(self._periods, reservation)
        self._periods += 1

    def route(self, tenant: str, present: Mask) -> tuple[RouteLink, ...]:
        """Every link that it ever crossed. `present` says which of the periods are the tenant's."""
        figures: dict[str, Array] = {}
        for run in self._runs:
            for link, share, prices in run.route(tenant):
                own = figures.setdefault(link, np.zeros((3, self._periods)))
                own[0, run.periods], own[1:, run.periods] = share, prices
        return tuple(RouteLink(link, *own[:, present]) for link, own in figures.items())


class _Run:
    """Periods that have the same tenants on the same routes."""

    def __init__(self, first: Reservation) -> None:
        self._tenants, self._links = first.tenants, first.named_links
        self._periods: list[int] = []
        self._prices: list[Array] = []

    def fits(self, reservation: Reservation) -> bool:
        """The ledger gives the very same objects for a roster and for routes that have not changed."""
        routes = [(link.id, link.crossing) for link in reservation.named_links]
        return reservation.tenants is self._tenants and routes == [(link.id, link.crossing) for link in self._links]

    def add(self, period: int, reservation: Reservation) -> None:
        prices = np.array([(link.unit_cost, link.scarcity_price) for link in reservation.named_links])
        self._periods.append(period)
        self._prices.append(prices * per_month(1, reservation.summary.period.length))

    @cached_property
    def periods(self) -> Indices:
        return np.array(self._periods, dtype=np.intp)

    def route(self, tenant: str) -> Iterator[tuple[str, float, Array]]:
        """Each link's id, the tenant's share on it, and its list and scarcity prices as two rows."""
        for index, share in self._routes.get(tenant, ()):
            yield self._links[index].id, share, self._prices_by_link[index]

    @cached_property
    def _prices_by_link(self) -> Array:
        return np.stack(self._prices, axis=-1)

    @cached_property
    def _routes(self) -> dict[str, list[tuple[int, float]]]:
        routes: dict[str, list[tuple[int, float]]] = {}
        whole = np.ones(len(self._tenants))
        for index, link in enumerate(self._links):
            rows, shares = link.crossing.rows(len(whole)), link.crossing.carried(whole)
            for row, share in zip(rows.tolist(), shares.tolist(), strict=True):
                routes.setdefault(self._tenants[row], []).append((index, share))
        return routes


@dataclass(frozen=True, eq=False)
class TenantItems:
    """One tenant's periods, oldest first. Nothing in it comes from another tenant."""

    id: str
    periods: Records
    """With the fields of `_PERIOD`."""
    items: Records
    """With the fields of `_ITEM`. Demand and delivered are NaN where nothing was measured."""
    route: tuple[RouteLink, ...]
    """Empty in a pool without `[[link]]`."""


class Itemised:
    """Give its `add` to `bills.bill`, and then read `by_tenant`."""

    def __init__(self, scratch: IO[bytes], only: str | None = None) -> None:
        self._scratch, self._only = scratch, only
        self._tenants: Collection[str] = ()
        self._periods: list[tuple[int, int, float, float]] = []
        self._counts: list[int] = []
        self._routes = RoutePrices()

    def add(self, billed: BilledPeriod, rows: Indices, tenants: Collection[str]) -> None:
        reservation, delivery, summary = billed.reservation, billed.delivery, billed.reservation.summary
        columns = {
            "portion": reservation.portions,
            "rate": reservation.rates_mbps,
            "demand": delivery.demand if delivery else np.nan,
            "delivered": delivery.delivered if delivery else np.nan,
            "charge": reservation.charges,
            "scarcity_rent": billed.scarcity_rent,
            "cost_alone": reservation.cost_alone,
            "credit": billed.credit,
            "known": delivery.known if delivery else Known.UNMEASURED,
            "short": billed.short,
            "present": True,
        }
        items = np.zeros(len(tenants), _ITEM)
        for name, column in columns.items():
            items[name][rows] = column
        self._scratch.write(items.tobytes())
        period = summary.period
        prices = (
            per_month(summary.total.unit_cost, period.length),
            per_month(summary.total.scarcity_price, period.length),
        )
        if reservation.named_links:
            prices = 0.0, 0.0  # each tenant's are added up from its own route
        self._periods.append((to_ms(period.start), to_ms(period.end), *prices))
        self._routes.add(reservation)
        self._counts.append(len(items))
        self._tenants = tenants

    def by_tenant(self) -> Iterator[TenantItems]:
        tenants, periods = list(self._tenants), np.array(self._periods, _PERIOD)
        size = max(_BATCH_BYTES // (_ITEM.itemsize * max(len(periods), 1)), 1)
        for first in range(0, len(tenants), size):
            names = tenants[first : first + size]
            if self._only is not None and self._only not in names:
                continue
            batch = self._read(first, len(names))
            for column, name in enumerate(names):
                if self._only in (None, name):
                    yield self._tenant(name, periods, batch[:, column])

    def _tenant(self, name: str, periods: Records, items: Records) -> TenantItems:
        present = items["present"]
        own, route = periods[present], self._routes.route(name, present)
        for link in route:
            own["list_price"] += link.share * link.list_price
            own["scarcity_price"] += link.share * link.scarcity_price
        return TenantItems(name, own, items[present], route)

    def _read(self, first: int, size: int) -> Records:
        """A row for each period, and a column for each of `size` tenants."""
        batch, offset = np.zeros((len(self._counts), size), _ITEM), 0
        for row, count in enumerate(self._counts):
            stored = min(size, count - first)  # a period holds only the tenants that had appeared by then
            if stored > 0:
                self._scratch.seek((offset + first) * _ITEM.itemsize)
                batch[row, :stored] = np.frombuffer(self._scratch.read(stored * _ITEM.itemsize), _ITEM)
            offset += count
        return batch
