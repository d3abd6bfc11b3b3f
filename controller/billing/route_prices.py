"""The links that each tenant crossed in a bill's periods, and what each of them cost."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bandmarket_protocol.money import per_month
from bandmarket_runtime.arrays import Array, Indices, Mask
from controller.model.reservation import Reservation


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
