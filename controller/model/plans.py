"""The tenants' plans: the speed that each one is limited to, and the prefixes that a shaper knows it by.

A tenant cannot use more than its limit, so no more is reserved for it or charged to it. `within_limits` sees to that
before the round, by keeping each tenant's μ + θσ within its limit. Whatever portions are then bought, its rate is at
most its portion of that, and so is its part of βK(x). Cutting rates or charges after the round would leave a part of K
that nobody pays for.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bandmarket_runtime.arrays import Array, Mask
from pricing.cost import PoolCost

_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Plans:
    """As configured, with an entry for each tenant. The ledger stores these fields under their names."""

    limits_mbps: tuple[float | None, ...]
    prefixes: tuple[tuple[str, ...], ...]

    @cached_property
    def most_mbps(self) -> Array:
        """The limits to compute with: infinite for a tenant that has none."""
        return np.array([math.inf if limit is None else limit for limit in self.limits_mbps], dtype=float)


def within_limits(cost: PoolCost, limits_mbps: Array) -> PoolCost:
    """The cost of one link, with no tenant's μ + θσ above its limit there.

    Narrowing σ alone would reserve too little. A hundred tenants that each swing between nothing and their limit need
    their whole pooled margin, and each one's part of that is far below its limit. So the narrowed tenants are also
    taken to move together, by just enough to restore the margin that is needed when all demand is guaranteed.
    """
    if (cost.alone <= limits_mbps).all():
        return cost
    cost = replace(cost, mean=np.minimum(cost.mean, limits_mbps))
    widest_sd = (limits_mbps - cost.mean) / cost.theta
    too_wide = cost.sd > widest_sd
    if not too_wide.any():
        return cost
    narrowed = _scaled(cost, _part_that_fits(cost.sd, widest_sd))
    kept = _own_movement_kept(narrowed, too_wide, _needed_deviation(cost, widest_sd))
    if kept == 1:
        return narrowed
    own = _scaled(narrowed, np.where(too_wide, kept, 1.0))
    together = math.sqrt(1 - kept**2) * narrowed.sd * too_wide
    return replace(own, factors=np.column_stack([own.factors, together]))


def _needed_deviation(cost: PoolCost, widest_sd: Array) -> float:
    """That of all demand. A tenant whose part of it does not fit under its limit counts only as far as it does."""
    everyone = np.ones_like(cost.mean)
    deviation = cost.deviation(everyone)
    if deviation == 0:
        return 0.0
    return cost.deviation(_part_that_fits(cost.covariances(everyone) / deviation, widest_sd))


def _own_movement_kept(cost: PoolCost, group: Mask, deviation: float) -> float:
    """The largest w from 0 to 1 that gives all demand this deviation, or else the w that comes nearest.

    Each of the `group` keeps w times its own movement, and makes up its σ with a movement that they all share. The
    variance of all demand is then  others + in_step + 2·w·between - w²·(in_step - own),  a parabola in w.
    """
    inside = group.astype(float)
    others, own = cost.deviation(1 - inside) ** 2, cost.deviation(inside) ** 2
    between, in_step = float(cost.covariances(inside) @ (1 - inside)), float(cost.sd @ inside) ** 2
    gain = in_step - own
    if gain <= _ROUNDING * in_step or others + 2 * between + own >= deviation**2:
        return 1.0  # they move together already, or nothing is missing
    top = between / gain
    root = top + math.sqrt(max(top**2 + (others + in_step - deviation**2) / gain, 0))
    return min(max(root, 0.0), 1.0)


def _part_that_fits(values: Array, most: Array) -> Array:
    part: Array = np.divide(most, values, out=np.ones_like(values), where=values > most)
    return part


def _scaled(cost: PoolCost, scales: Array) -> PoolCost:
    """With each tenant's deviation scaled, and the correlations as they were."""
    return replace(cost, factors=cost.factors * scales[:, None], diagonal=cost.diagonal * scales**2)
