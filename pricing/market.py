"""One period's problem as the controller sees it: everything in (9) but the utilities.

`provider` solves a `Market` against the tenants' `Curves`, and the result is a `Proposal`.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from bandmarket_runtime.arrays import Array, Mask
from pricing.cost import PoolCost
from pricing.crossing import EVERYONE
from pricing.network import Network, PricedLink
from pricing.orders import Orders, PricePath, Standing

MAX_SCARCITY = 1000.0
"""The default limit on the scarcity price λ, as a multiple of the unit cost."""

_ROUNDING = 1e-12  # rationing aims this far below the capacity, so that rounding cannot exceed it
_CUTS = 5  # route by route, before everyone is cut alike


@dataclass(frozen=True, eq=False)
class Market:
    """Portions lie between `lower` and `upper`, and no link's K(x) may exceed its capacity.

    A market never changes. `Negotiation` and the methods derive narrower ones from it, in which some tenants are fixed.
    """

    network: Network
    pool: PricedLink
    """All tenants together, as if on one link. It gives the totals that are shown, while the links are priced."""
    lower: Array
    upper: Array
    max_scarcity: float = MAX_SCARCITY
    standing: Standing | None = None
    """Under a capacity, the tenants without an answer, which may give way. `Negotiation` sets it."""

    @classmethod
    def on(
        cls, network: Network, whole: PoolCost, lower: Array, upper: Array, max_scarcity: float = MAX_SCARCITY
    ) -> Self:
        """A link that is the whole pool gives the totals by its own θ, list price and capacity. Else `whole` does."""
        pool = network.links[0] if network.is_one_link else PricedLink(EVERYONE, whole)
        return cls(network, pool, lower, upper, max_scarcity)

    @classmethod
    def on_one_link(cls, cost: PoolCost, lower: Array, upper: Array, capacity: float = math.inf) -> Self:
        return cls.on(Network.of_one_link(cost, capacity), cost, lower, upper)

    @property
    def cost(self) -> PoolCost:
        return self.pool.cost

    @property
    def capacity(self) -> float:
        return self.pool.capacity

    def pool_scarcity(self, link_scarcity: Array, link_reserved: Array, reserved: float) -> float:
        """The links' whole rent for each Mbit/s that is `reserved` by `cost`."""
        if self.network.is_one_link:  # its own price, without rounding, and even if nothing is reserved
            return float(link_scarcity[0])
        return float(link_scarcity @ link_reserved / (reserved or 1))

    @property
    def highest_levels(self) -> Array:
        """The most that each link's β + λ can be."""
        return self.network.unit_costs * (1 + self.max_scarcity)

    @cached_property
    def overbooked_links(self) -> Mask:
        """Where the portions that cannot give way exceed the capacity by themselves."""
        network = self.network
        if not network.has_capacity:
            return np.zeros(len(network.links), dtype=bool)
        return network.reservations(self.lower) > network.capacities

    @property
    def overbooked(self) -> bool:
        return bool(self.overbooked_links.any())

    @cached_property
    def path(self) -> PricePath:
        """On one link, what to search for the price that clears it. With no standing orders, that is just the level."""
        standing = self.standing or Standing.nobody(self.lower)
        return PricePath(self.cost, self.capacity, float(self.highest_levels[0]), standing)

    def with_orders(self, tenants: Mask, held: Array, orders: Orders) -> Self:
        """The same market, in which these tenants take their `held` portions as far as their orders go."""
        if not self.network.has_capacity:
            return self.holding(tenants, held)
        standing = Standing(tenants, self.lower, held, orders)
        return replace(self, upper=np.where(tenants, held, self.upper), standing=standing)

    def holding(self, tenants: Mask, portions: Array) -> Self:
        """The same market with `tenants` fixed at their `portions`."""
        return replace(
            self, lower=np.where(tenants, portions, self.lower), upper=np.where(tenants, portions, self.upper)
        )

    def around_overbooked_links(self) -> Self:
        """The tenants on those links are fixed at what fits, so that any others can still be priced."""
        if not self.overbooked:
            return self
        squeezed = self.network.crossing_any(self.overbooked_links)
        fitting = self.ration(self.lower)
        return self if squeezed.all() else replace(self, lower=fitting).holding(squeezed, fitting)

    def ration(self, portions: Array) -> Array:
        """Make portions fit the capacities, by cutting the same share of each one's excess over its lower bound.

        In an overbooked market the lower bounds themselves shrink, by one factor on each link.
        """
        network = self.network
        if not network.has_capacity or (network.reservations(portions) <= network.capacities).all():
            return portions
        if self.overbooked:
            return self._cut(self.lower, np.zeros_like(portions))
        return self._cut(portions, self.lower)

    def _cut(self, portions: Array, floor: Array) -> Array:
        """Each tenant moves towards the `floor`, which fits, by as much as the fullest link of its route needs."""
        network = self.network
        least, room = network.reservations(floor), network.capacities * (1 - _ROUNDING)
        for attempt in range(_CUTS + 1):
            wanted = network.reservations(portions)
            over = wanted > network.capacities
            if not over.any():
                break
            kept = np.ones(len(wanted))
            kept[over] = np.maximum(room - least, 0)[over] / (wanted - least)[over]  # enough, since K is convex
            # Cutting a tenant that hedges the others can overfill another link. Cutting everyone alike cannot.
            portions = floor + (portions - floor) * (network.least_on_routes(kept) if attempt < _CUTS else kept.min())
        return portions


@dataclass(frozen=True, eq=False)
class Curves:
    """Demand curves: a row of knots per tenant, by falling price and rising portion.

    Beyond its knots a curve is flat. The portions lie within the market's bounds, except for tenants that it fixes.
    Column-major arrays are quickest.
    """

    prices: Array
    portions: Array


@dataclass(frozen=True, eq=False)
class Proposal:
    """Portions that fit the capacities, with the prices g that are to prove them optimal.

    The prices must satisfy Σ (βₗ + λₗ)·Kₗ(y) ≥ gᵀy for every y, where λ is the `scarcity` price of each link.
    """

    portions: Array
    prices: Array
    scarcity: Array = field(default_factory=lambda: np.zeros(1))
    moved: Array | None = None
    """With several links, how far each price is from the proposal before. It shows how far the next may be."""
