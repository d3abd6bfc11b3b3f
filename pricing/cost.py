"""The pooled reservation K(x) of equation (11), and what it costs.

The covariance is Σ = factors·factorsᵀ + diag(diagonal) and is never formed, so everything here is
linear in tenants.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bandmarket_runtime.arrays import Array

NEGLIGIBLE_MBPS = 1e-9
"""Stands in for a demand of zero wherever one would set a scale."""


@dataclass(frozen=True, eq=False)
class PoolCost:
    """C(x) = β·K(x), with K(x) = μᵀx + θ·√(xᵀΣx) in Mbit/s and β the `unit_cost`."""

    mean: Array
    factors: Array
    diagonal: Array
    theta: float
    unit_cost: float

    @cached_property
    def sd(self) -> Array:
        """Each tenant's own deviation σ."""
        variance: Array = np.einsum("ik,ik->i", self.factors, self.factors) + self.diagonal
        return np.sqrt(variance)

    @cached_property
    def alone(self) -> Array:
        """μ + θσ: what each tenant would reserve for all its demand without the pool."""
        return self.mean + self.theta * self.sd

    @cached_property
    def full_cost(self) -> float:
        """βK(1), the cost of guaranteeing everything. Gaps are measured in this unit."""
        return self.unit_cost * max(self.reservation(np.ones_like(self.mean)), NEGLIGIBLE_MBPS)

    def deviation(self, portions: Array) -> float:
        """√(xᵀΣx), the deviation of the guaranteed total."""
        common = portions @ self.factors
        return math.sqrt(common @ common + self.diagonal @ (portions * portions))

    def covariances(self, portions: Array) -> Array:
        """Σx, each tenant's covariance with the guaranteed total."""
        return self.factors @ (portions @ self.factors) + self.diagonal * portions

    def reservation(self, portions: Array) -> float:
        """K(x)."""
        return float(self.mean @ portions) + self.theta * self.deviation(portions)

    def marginal_reservation(self, portions: Array) -> Array:
        """∇K(x). Where the deviation is zero K has a kink, and μ is one of its subgradients."""
        deviation = self.deviation(portions)
        if deviation == 0:
            return self.mean
        return self.mean + self.theta * self.covariances(portions) / deviation
