"""A pool's links, and what a choice of portions reserves and costs on all of them.

Each link has a `PoolCost` of its own, over the traffic that crosses it. The network's cost is their sum,
C(x) = Σ βₗKₗ(x), and a tenant's price is the sum over its route of (βₗ + λₗ)·∂Kₗ/∂xᵢ. A *level* is one βₗ + λₗ.
A pool without `[[link]]` is a network of one link that everyone crosses.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from bandmarket_runtime.arrays import Array, Mask
from pricing.cost import NEGLIGIBLE_MBPS, PoolCost
from pricing.crossing import EVERYONE, Crossing, sum_along_routes


@dataclass(frozen=True, eq=False)
class PricedLink:
    """One link in one period: who crosses it, what their traffic reserves and costs, and the most that fits."""

    crossing: Crossing
    cost: PoolCost
    """With a row for each crossing tenant, scaled by its share."""
    capacity: float = math.inf


@dataclass(frozen=True, eq=False)
class Network:
    """Arrays have an entry for each link or for each tenant, as their names say. Every tenant crosses some link."""

    links: tuple[PricedLink, ...]
    tenants: int

    @classmethod
    def of_one_link(cls, cost: PoolCost, capacity: float = math.inf) -> Self:
        return cls((PricedLink(EVERYONE, cost, capacity),), len(cost.mean))

    @cached_property
    def unit_costs(self) -> Array:
        return np.array([link.cost.unit_cost for link in self.links])

    @cached_property
    def capacities(self) -> Array:
        return np.array([link.capacity for link in self.links])

    @cached_property
    def has_capacity(self) -> bool:
        return bool(np.isfinite(self.capacities).any())

    @property
    def is_one_link(self) -> bool:
        """One link that everyone crosses in full. That case has a quicker solver, and all three methods."""
        return len(self.links) == 1 and self.links[0].crossing.is_everyone

    def reservations(self, portions: Array) -> Array:
        """Kₗ(x) for each link."""
        return np.array([link.cost.reservation(portions[link.crossing.tenants]) for link in self.links])

    def idle(self, portions: Array) -> Mask:
        """The links on which nobody buys anything. K has a kink there."""
        return np.array([not portions[link.crossing.tenants].any() for link in self.links])

    def cost(self, portions: Array) -> float:
        return float(self.unit_costs @ self.reservations(portions))

    def rent(self, scarcity: Array) -> float:
        """Σ λₗ·capacityₗ. A link without a capacity has no scarcity price."""
        return float((scarcity * np.where(scarcity > 0, self.capacities, 0)).sum())

    def prices(self, portions: Array, levels: Array) -> Array:
        """Each tenant's price for portion 1."""
        return self.along_routes(
            level * link.cost.marginal_reservation(portions[link.crossing.tenants])
            for link, level in zip(self.links, levels, strict=True)
        )

    def highest_prices(self, levels: Array) -> Array:
        """No price exceeds what the tenant would pay for reserving μ + θσ by itself on each link."""
        return self.along_routes(level * link.cost.alone for link, level in zip(self.links, levels, strict=True))

    def lowest_prices(self, levels: Array) -> Array:
        """No price is below that of μ − θσ on each link. Where that is negative, a higher level lowers it further."""
        lowest = []
        for link, level in zip(self.links, levels, strict=True):
            mbps = 2 * link.cost.mean - link.cost.alone
            lowest.append(np.minimum(link.cost.unit_cost * mbps, level * mbps))
        return self.along_routes(lowest)

    def route_levels(self, levels: Array) -> Array:
        """What 1 Mbit/s of each tenant's traffic costs along its whole route."""
        return self.along_routes(
            level * link.crossing.shares_or_one for link, level in zip(self.links, levels, strict=True)
        )

    @cached_property
    def route_list_prices(self) -> Array:
        """Each tenant's list price for 1 Mbit/s along its whole route."""
        return self.route_levels(self.unit_costs)

    @cached_property
    def price_scale(self) -> Array:
        """Each tenant's highest price while nothing is scarce. It is never zero."""
        return np.maximum(self.highest_prices(self.unit_costs), NEGLIGIBLE_MBPS * self.route_list_prices)

    @cached_property
    def full_cost(self) -> float:
        """C(1), the cost of guaranteeing everything. Gaps are measured in this unit."""
        return sum(link.cost.full_cost for link in self.links)

    @cached_property
    def cost_shares(self) -> Array:
        """Each tenant's share of the full cost. One that hedges the others counts as costing nothing."""
        costs = np.maximum(self.prices(np.ones(self.tenants), self.unit_costs), 0)
        return costs / (float(costs.sum()) or 1.0)

    def along_routes(self, per_link: Iterable[Array | float]) -> Array:
        """For each tenant, the sum over its links. Each item has an entry for each tenant that crosses that link."""
        return sum_along_routes(self.tenants, (link.crossing for link in self.links), per_link)

    def least_on_routes(self, per_link: Iterable[Array | float]) -> Array:
        """Likewise, the least over its links."""
        least = np.full(self.tenants, np.inf)
        for link, values in zip(self.links, per_link, strict=True):
            least[link.crossing.tenants] = np.minimum(least[link.crossing.tenants], values)
        return least

    def crossing_any(self, links: Mask) -> Mask:
        """The tenants that cross at least one of these links."""
        return self.along_routes(links.tolist()) > 0
