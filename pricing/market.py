"""One period's problem as the controller sees it: everything in (9) but the utilities."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bandmarket_runtime.arrays import Array, Mask
from pricing.cost import PoolCost
from pricing.orders import Orders, PricePath

MAX_SCARCITY = 1000.0
"""The default limit on the scarcity price λ, as a multiple of the unit cost."""

_ROUNDING = 1e-12  # rationing aims this far below the capacity, so that rounding cannot exceed it


@dataclass(frozen=True, eq=False)
class Market:
    """Portions lie between `lower` and `upper`, and K(x) may not exceed `capacity`."""

    cost: PoolCost
    lower: Array
    upper: Array
    capacity: float = math.inf
    max_scarcity: float = MAX_SCARCITY
    orders: PricePath | None = None
    """Under a capacity, how the tenants without an answer give way. `Negotiation` sets it."""

    @property
    def highest_level(self) -> float:
        """The most that β + λ can be."""
        return self.cost.unit_cost * (1 + self.max_scarcity)

    @property
    def overbooked(self) -> bool:
        """Whether the portions that cannot give way exceed the capacity by themselves."""
        return self.capacity < math.inf and self.cost.reservation(self.lower) > self.capacity

    @cached_property
    def path(self) -> PricePath:
        """What to search for the price that clears the capacity. With no standing orders, that is just the level."""
        if self.orders:
            return self.orders
        nobody, none = np.zeros(len(self.lower), dtype=bool), Orders.none(len(self.lower))
        return PricePath(self.cost, self.capacity, self.highest_level, nobody, self.lower, self.lower, none)

    def with_orders(self, standing: Mask, held: Array, orders: Orders) -> Self:
        """The same market, in which the `standing` tenants take their `held` portions as far as their orders go."""
        if self.capacity == math.inf:
            return self.holding(standing, held)
        path = PricePath(self.cost, self.capacity, self.highest_level, standing, self.lower, held, orders)
        return replace(self, upper=np.where(standing, held, self.upper), orders=path)

    def holding(self, tenants: Mask, portions: Array) -> Self:
        """The same market with `tenants` fixed at their `portions`."""
        return replace(
            self, lower=np.where(tenants, portions, self.lower), upper=np.where(tenants, portions, self.upper)
        )

    def ration(self, portions: Array) -> Array:
        """Make portions fit the capacity, by cutting the same share of each one's excess over its lower bound.

        In an overbooked market the lower bounds themselves shrink, all by one factor.
        """
        if self.capacity == math.inf:
            return portions
        wanted = self.cost.reservation(portions)
        if wanted <= self.capacity:
            return portions
        least, room = self.cost.reservation(self.lower), self.capacity * (1 - _ROUNDING)
        if least >= room:
            return self.lower if least <= self.capacity else self.lower * (room / least)
        return self.lower + (portions - self.lower) * ((room - least) / (wanted - least))  # K is convex


@dataclass(frozen=True, eq=False)
class Proposal:
    """Portions that fit the capacity, with the prices g that are to prove them optimal.

    The prices must satisfy (β + λ)·K(y) ≥ gᵀy for every y, where λ is the `scarcity` price.
    """

    portions: Array
    prices: Array
    scarcity: float = 0.0
