"""The sharing problem (1), its vector form (31), and each side's best response to prices.

Every method is built from two questions: what the users buy at given prices (`demand`), and what the provider sells
(`supply`). A `Sharing` may answer them in closed form. Where it does not, they are found from the gradients alone:

    maximise_each   bisection, for users that each have one number between two bounds
    maximise        projected gradient ascent, for the provider and for users with vectors or sets of their own
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import numpy as np

from bandmarket_runtime.arrays import Array

Map = Callable[[Array], Array]

PRECISION = 1e-13
_MOST_STEPS = 20_000
_UNBOUNDED = 1e100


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


def maximise_each(slope: Map, lower: Array, upper: Array, precision: float = PRECISION) -> Array:
    """Bisect many functions of one variable at once, to `precision` of each interval. Bounds come out exact."""
    point, reach = (lower + upper) / 2, (upper - lower) / 2
    for _ in range(int(-np.log2(precision))):
        reach = reach / 2
        point = point + np.copysign(reach, _defined(slope(point)))
    with np.errstate(divide="ignore", over="ignore"):  # a slope may be infinite on a bound
        return np.where(slope(upper) >= 0, upper, np.where(slope(lower) <= 0, lower, point))


def maximise(gradient: Map, project: Map, start: Array, precision: float = PRECISION) -> Array:
    """Accelerated projected gradient ascent over a convex set, with backtracking and restarts."""
    point = ahead = project(start)
    step = 1 / max(float(np.abs(gradient(point)).max()), precision)
    streak = 0
    for _ in range(_MOST_STEPS):
        reached, step = _ascend(gradient, project, ahead, 1.25 * step)
        size = max(float(np.abs(reached).max()), 1)
        if np.abs(reached - ahead).max() <= precision * size:
            return reached
        if size > _UNBOUNDED:
            break
        # Momentum grows with the streak, and restarts when the gradient step turns against it.
        streak = streak + 1 if np.vdot(reached - ahead, reached - point) > 0 else 0
        point, ahead = reached, project(reached + streak / (streak + 3) * (reached - point))
    raise ValueError("found no best response: the function must be smooth, and strictly curved or on a bounded set")


def _ascend(gradient: Map, project: Map, point: Array, step: float) -> tuple[Array, float]:
    """One step, halved until the curvature along it cannot undo the gain."""
    slope = _defined(gradient(point))
    while step > 0:
        reached = project(point + step * slope)
        move = reached - point
        if 2 * step * np.vdot(slope - gradient(reached), move) <= np.vdot(move, move):
            return reached, step
        step /= 2
    raise ValueError("a gradient is not finite on the feasible set")


def _defined(slope: Array) -> Array:
    if np.isnan(slope).any():
        raise ValueError("a gradient is NaN on the feasible set")
    return slope
