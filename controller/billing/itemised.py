"""A bill's periods, sorted by tenant.

The ledger has a row per period, and a statement needs all the periods of one tenant. A month of 1,000 tenants is over
300 MB of figures, so they go to a scratch file period by period, and come back for a batch of tenants at a time.

The links' prices are few, and stay in memory. A tenant's price is the sum over the links of its route, each times its
share on that link. In a pool of one link, that sum has one term.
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
from controller.model.reservation import LinkReservation, Reservation
from pricing.crossing import Crossing

_BATCH_BYTES = 48 * 2**20

# One tenant in one period. It is `present` if it was in the pool then.
_FIGURES = ("portion", "rate", "demand", "delivered", "charge", "scarcity_rent", "cost_alone", "credit")
_ITEM = np.dtype([*((name, "f8") for name in _FIGURES), ("known", "i1"), ("short", "?"), ("present", "?")])

Records = NDArray[np.void]


@dataclass(frozen=True, eq=False)
class RouteLink:
    """Each array has an entry for each of one tenant's periods, which is 0 while the link was not on its route."""

    id: str
    named: bool
    share: Array
    list_price: Array
    scarcity_price: Array
    """Both prices are the link's own, per Mbit/s and month."""


@dataclass(frozen=True, eq=False, kw_only=True)
class TenantItems:
    """Each array has an entry for each of one tenant's periods, oldest first. Nothing comes from another tenant."""

    id: str
    starts: NDArray[np.int64]
    ends: NDArray[np.int64]
    """Both in milliseconds since the epoch."""
    items: Records
    """With the fields of `_ITEM`. Demand and delivered are NaN where nothing was measured."""
    route: tuple[RouteLink, ...]
    """Every link that it crossed in any of these periods."""

    @cached_property
    def list_price(self) -> Array:
        """Of its whole route, per Mbit/s and month."""
        return sum((link.share * link.list_price for link in self.route), np.zeros(len(self.starts)))

    @cached_property
    def scarcity_price(self) -> Array:
        return sum((link.share * link.scarcity_price for link in self.route), np.zeros(len(self.starts)))

    @property
    def named_links(self) -> tuple[RouteLink, ...]:
        """The links for a statement to list. The tenants of an operator who named none see only the pool."""
        return tuple(link for link in self.route if link.named)


class Itemised:
    """Give its `add` to `bills.bill`, and then read `by_tenant`."""

    def __init__(self, scratch: IO[bytes], only: str | None = None) -> None:
        self._scratch, self._only = scratch, only
        self._tenants: Collection[str] = ()
        self._starts: list[int] = []
        self._ends: list[int] = []
        self._counts: list[int] = []
        """How many items each period has in the scratch file."""
        self._runs: list[_Run] = []

    def add(self, billed: BilledPeriod, rows: Indices, tenants: Collection[str]) -> None:
        reservation, delivery = billed.reservation, billed.delivery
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
        if not (self._runs and self._runs[-1].has_routes_of(reservation)):
            self._runs.append(_Run(len(self._starts), reservation))
        self._runs[-1].add(reservation)
        self._starts.append(to_ms(reservation.summary.period.start))
        self._ends.append(to_ms(reservation.summary.period.end))
        self._counts.append(len(items))
        self._tenants = tenants

    def by_tenant(self) -> Iterator[TenantItems]:
        tenants, starts, ends = list(self._tenants), np.array(self._starts), np.array(self._ends)
        size = max(_BATCH_BYTES // (_ITEM.itemsize * max(len(starts), 1)), 1)
        for first in range(0, len(tenants), size):
            names = tenants[first : first + size]
            if self._only is not None and self._only not in names:
                continue
            batch = self._read(first, len(names))
            for name, items in zip(names, batch.T, strict=True):
                if self._only in (None, name):
                    own = items["present"].copy()  # as a mask, it is quicker in one piece
                    route = self._route(name, own)
                    yield TenantItems(id=name, starts=starts[own], ends=ends[own], items=items[own], route=route)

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

    def _route(self, tenant: str, own: Mask) -> tuple[RouteLink, ...]:
        """`own` says which of the bill's periods are the tenant's."""
        # For each link, three rows: the share and the two prices. An operator may give a link the pool's own name.
        figures: dict[tuple[str, bool], Array] = {}
        for run in self._runs:
            periods = run.periods
            if not own[periods].any():
                continue
            for link, share, prices in run.route(tenant):
                key = link.id, link.named
                if key not in figures:
                    figures[key] = np.zeros((3, len(own)))
                figures[key][0, periods] = share
                figures[key][1:, periods] = prices
        return tuple(RouteLink(*key, *rows.compress(own, axis=1)) for key, rows in figures.items())


class _Run:
    """Consecutive periods in which nobody's route changes, so that the routes are sorted by tenant only once."""

    def __init__(self, first_period: int, reservation: Reservation) -> None:
        self._first_period = first_period
        self._tenants, self._links = reservation.tenants, reservation.links
        self._routes = _routes(reservation)
        self._crossed_by_all = [(index, 1.0) for index, link in enumerate(self._links) if link.crossing.is_everyone]
        self._prices: list[Array] = []

    @property
    def periods(self) -> slice:
        """Its place among the bill's."""
        return slice(self._first_period, self._first_period + len(self._prices))

    def has_routes_of(self, reservation: Reservation) -> bool:
        """The ledger gives the very same objects for a roster and for crossings that have not changed."""
        # A crossing knows its tenants by their place in the roster, unless it takes everyone.
        any_roster_will_do = len(self._crossed_by_all) == len(self._links)
        return _routes(reservation) == self._routes and (any_roster_will_do or reservation.tenants is self._tenants)

    def add(self, reservation: Reservation) -> None:
        prices = np.array([(link.unit_cost, link.scarcity_price) for link in reservation.links])
        self._prices.append(prices * per_month(1, reservation.summary.period.length))

    def route(self, tenant: str) -> Iterator[tuple[LinkReservation, float, Array]]:
        """After the last `add`: each link, the share on it, and its list and scarcity prices as two rows."""
        for index, share in sorted([*self._crossed_by_all, *self._crossed_by.get(tenant, ())]):
            yield self._links[index], share, self._prices_by_link[index]

    @cached_property
    def _prices_by_link(self) -> Array:
        return np.stack(self._prices, axis=-1)

    @cached_property
    def _crossed_by(self) -> dict[str, list[tuple[int, float]]]:
        """For each tenant, the rest of its links: each one's index, and the tenant's share on it."""
        crossed: dict[str, list[tuple[int, float]]] = {}
        for index, link in enumerate(self._links):
            if link.crossing.shares is not None:
                rows = link.crossing.rows(len(self._tenants))
                for row, share in zip(rows.tolist(), link.crossing.shares.tolist(), strict=True):
                    crossed.setdefault(self._tenants[row], []).append((index, share))
        return crossed


def _routes(reservation: Reservation) -> list[tuple[str, bool, Crossing]]:
    return [(link.id, link.named, link.crossing) for link in reservation.links]
