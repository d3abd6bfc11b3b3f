"""The sharing problem (1), its vector form (31), and each side's best response to prices."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import numpy as np

from bandmarket_runtime.arrays import Array
from pricing.sharing.solvers import PRECISION, Map, maximise, maximise_each


@dataclass(frozen=True, eq=False)
class Sharing:
    """Maximise Σᵢ Uᵢ(xᵢ) − C(x) between `lower` and `upper`, for concave Uᵢ and convex C.

    An allocation has one entry per user, or in the vector form one row. The two gradients are enough:
    each best response that is left out is found numerically, to `precision`.
    """

    marginal_utility: Map
    marginal_cost: Map
    lower: Array
    upper: Array
    _: KW_ONLY
    project: Map | None = None
    """Onto the users' own convex sets Qᵢ, where those are smaller than the box. It must not couple users."""
    opening_prices: Array | None = None
    """Where every method starts. By default, the marginal cost of the largest allocation."""
    demand: Map | None = None
    """Prices p to argmax U(x) − pᵀx, equations (13) and (33)."""
    supply: Map | None = None
    """Prices p to argmax pᵀx − C(x), equation (15)."""
    proximal_supply: Callable[[Array, Array, Array], Array] | None = None
    """(p, z, ρ) to argmax pᵀx − C(x) − ½Σρᵢ(xᵢ − zᵢ)², for ADMM."""
    unilateral_cost: Callable[[Array], Map] | None = None
    """x to the function of y that gives each ∇ᵢC at x with only xᵢ moved to yᵢ, for nonlinear Jacobi."""
    precision: float = PRECISION

    def __post_init__(self) -> None:
        shape = np.shape(self.lower)
        if shape != np.shape(self.upper) or len(shape) not in (1, 2) or 0 in shape:
            raise ValueError("lower and upper need the same shape, with one entry or one row per user")
        if not np.all(np.isfinite(self.lower) & np.isfinite(self.upper) & (self.lower <= self.upper)):
            raise ValueError("the bounds must be finite, with lower at most upper")
        if not 0 < self.precision < 1:
            raise ValueError(f"precision must be between 0 and 1, not {self.precision}")
        if np.shape(opening(self)) != shape or not np.isfinite(opening(self)).all():
            raise ValueError(f"marginal_cost and opening_prices must give finite prices of shape {shape}")


def budget(lower: Array, upper: Array, total: float | Array) -> Map:
    """The projection onto the points of a box that sum to at most `total`; for a matrix, row by row."""
    if np.any(lower.sum(axis=-1) > total):
        raise ValueError("the lower bounds alone exceed the total")

    def project(point: Array) -> Array:
        # Lower all entries alike until the sum fits. It falls linearly between the corners at which an entry
        # leaves its upper bound or reaches its lower one.
        corners = np.concatenate([point - upper, point - lower], axis=-1)
        order = np.argsort(corners, axis=-1, kind="stable")
        corners = np.take_along_axis(corners, order, axis=-1)
        falling = np.where(order < point.shape[-1], 1, -1).cumsum(axis=-1)[..., :-1]
        widths = np.diff(corners)
        drops = falling * widths
        excess = (upper.sum(axis=-1) - total)[..., None] - drops.cumsum(axis=-1) + drops
        crossed = np.where(excess > drops, widths, np.maximum(excess, 0) / np.maximum(falling, 1))
        shift: Array = np.maximum(corners[..., 0] + crossed.sum(axis=-1), 0)
        return np.clip(point - shift[..., None], lower, upper)

    return project


def nearest(problem: Sharing, point: Array) -> Array:
    """The projection (22) onto the feasible set."""
    return problem.project(point) if problem.project else np.clip(point, problem.lower, problem.upper)


def opening(problem: Sharing) -> Array:
    if problem.opening_prices is None:
        return problem.marginal_cost(nearest(problem, problem.upper))
    return problem.opening_prices


def demand(problem: Sharing, prices: Array) -> Array:
    """Equations (13) and (33)."""
    return problem.demand(prices) if problem.demand else users_best(problem, lambda _: prices)


def supply(problem: Sharing, prices: Array) -> Array:
    """Equation (15)."""
    return problem.supply(prices) if problem.supply else provider_best(problem, lambda _: prices)


def users_best(problem: Sharing, price_at: Map) -> Array:
    """What each user buys when its marginal price may rise with its own allocation."""

    def gain(allocation: Array) -> Array:
        return problem.marginal_utility(allocation) - price_at(allocation)

    if problem.lower.ndim == 1 and problem.project is None:
        return maximise_each(gain, problem.lower, problem.upper, problem.precision)
    return _best(problem, gain)


def provider_best(problem: Sharing, price_at: Map) -> Array:
    """What the provider sells when the marginal prices may fall with the allocation."""
    return _best(problem, lambda allocation: price_at(allocation) - problem.marginal_cost(allocation))


def _best(problem: Sharing, gain: Map) -> Array:
    return maximise(gain, lambda point: nearest(problem, point), problem.upper, problem.precision)
