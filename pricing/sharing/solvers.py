"""Two ways to maximise a concave function of which only the gradient is known."""

from collections.abc import Callable

import numpy as np

from bandmarket_runtime.arrays import Array

Map = Callable[[Array], Array]

PRECISION = 1e-13
_MOST_STEPS = 20_000
_UNBOUNDED = 1e100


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
