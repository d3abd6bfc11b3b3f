"""The paper's utility, equation (10), safe from overflow."""

import numpy as np

from bandmarket_runtime.arrays import Array
from tenant_agent.utilities.kind import Batch, FileUtility

_NEWTON_STEPS = 50
_TINY = np.finfo(float).tiny


class Exponential(FileUtility, frozen=True, tag="exponential"):
    """U(x) = w1·μ·x − w2·exp(bμ(1−x) + ½b²σ²(1−x)²).

    Each guaranteed Mbit/s earns `w1`, and what is left unguaranteed does exponentially growing harm.
    """

    w1: float = 1.0
    w2: float = 1.0
    b: float = 0.5

    def __post_init__(self) -> None:
        self._check_range("w1", "w2", "b")

    def _parameters(self) -> tuple[float, ...]:
        return self.w1, self.w2, self.b

    def _portions(self, batch: Batch, prices: Array) -> Array:
        w1, w2, b = batch.parameters
        slope, excess = b * batch.mean, prices - w1 * batch.mean
        # U′(1) = w1·μ + w2·b·μ. Up to that price the tenant buys everything. Above it, a linear one buys nothing,
        # and for the others we solve U′(x) = price.
        too_dear = excess > w2 * slope
        portions: Array = 1.0 - too_dear
        if np.count_nonzero(too_dear) and np.count_nonzero(w2):
            curvature = (b * batch.sd) ** 2
            rows, columns = np.nonzero(too_dear & (w2 > 0) & (slope + curvature > 0))
            if len(rows):
                target = np.log(excess[rows, columns]) - np.log(w2[rows, 0])
                portions[rows, columns] = 1 - _shortfall(slope[rows, 0], curvature[rows, 0], target)
        return portions

    def _marginals(self, batch: Batch, portions: Array) -> Array:
        w1, _, b = batch.parameters
        with np.errstate(over="ignore"):
            exposed_mbps = batch.mean + b * batch.sd**2 * (1 - portions)  # times b, the slope of the exponent
            marginals: Array = w1 * batch.mean + _harm(batch, portions) * b * exposed_mbps
        return marginals

    def _values(self, batch: Batch, portions: Array) -> Array:
        values: Array = batch.parameters[0] * batch.mean * portions - _harm(batch, portions)
        return values


def _harm(batch: Batch, portions: Array) -> Array:
    """The second term of U. With w2 = 0 the exponent is dropped, since 0·∞ would be NaN."""
    _, w2, b = batch.parameters
    left = b * (1 - portions)
    with np.errstate(over="ignore"):
        harm: Array = w2 * np.exp(np.where(w2 > 0, left * batch.mean + (left * batch.sd) ** 2 / 2, 0))
    return harm


def _shortfall(m: Array, v: Array, target: Array) -> Array:
    """The y in [0, 1] nearest to solving log(m + v·y) + m·y + v·y²/2 = target.

    This is U′ = price in log space, since the exponent passes 40,000 on real traffic. The left side is
    convex in log(m + v·y), so Newton's method in that variable falls monotonically onto the root from
    any start to its right.
    """
    # Start to the right of the root: past the knee the logarithm is at least log(knee), which leaves a quadratic.
    knee = np.maximum(m, np.sqrt(v))
    room = np.maximum(target - np.log(knee), 0)
    beyond_knee = 2 * room / np.maximum(m + np.sqrt(m * m + 2 * v * room), _TINY)
    y: Array = np.minimum(np.maximum(beyond_knee, (knee - m) / np.maximum(v, _TINY)), 1)
    for _ in range(_NEWTON_STEPS):
        t = np.maximum(m + v * y, _TINY)
        error = np.maximum(np.log(t) + y * (m + t) / 2 - target, 0)
        scale = np.maximum(v + t * t, _TINY)
        log_step = np.maximum(error * v / scale, _TINY)
        # Newton's step in log(t), turned back into a step in y in a form that also holds for v = 0.
        step = error * t / scale * (-np.expm1(-log_step) / log_step)
        y = np.maximum(y - step, 0)
        if step.max() < 1e-6:  # the error is now about its square
            break
    return y
