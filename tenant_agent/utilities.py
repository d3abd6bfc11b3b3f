"""What guaranteed bandwidth is worth to a tenant. This never leaves the agent.

U(x) is the worth of having a portion x of the demand guaranteed. The demand has the mean μ and the deviation σ, and a
`value` is per Mbit/s, in the tenant's unit. U is concave, so the best portion at a price is where U′ falls to it:

    kind                      U′(x)                       the best portion is found
    Linear, Steps             μ times the step's value    as the end of the last step that is worth the price
    Logarithmic, AlphaFair    μ·value·x^−α                in closed form
    Fixed                     +∞ up to its portion        without looking at the price
    Exponential               from the paper's (10)       by Newton's method, in logarithms
    CustomUtility             the tenant's own code       by bisection

Each is a `Kind`, and answers for a whole `Batch` of tenants at once. A new built-in one must also join `BuiltIn`.
"""

import itertools
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import msgspec
import numpy as np

from bandmarket_runtime.arrays import Array
from bandmarket_runtime.logs import Outage

LARGEST = 1e12
"""The bound on any value, parameter or amount that a tenant writes."""

_NEWTON_STEPS = 50
_TINY = np.finfo(float).tiny

_BISECTIONS = 30  # to a billionth of the demand
_SLICES = 1000  # of the integral that gives a custom utility's U

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Batch:
    """Tenants with one kind of utility.

    `mean`, `sd` and each of `parameters` are columns, with a row per tenant, so they broadcast over each tenant's
    row of prices or portions.
    """

    parameters: Array
    mean: Array
    sd: Array


class Kind(Protocol):
    """The arithmetic of one kind of utility, which `Responder` calls.

    The built-in utilities are public classes, and every plain name on them is promised to applications. These methods
    start with an underscore to stay out of that promise. Inside this package, calling them is intended.
    """

    def _parameters(self) -> tuple[float, ...]:
        """This tenant's entry in a batch."""

    def _portions(self, batch: Batch, prices: Array) -> Array:
        """Equation (13): the portion that maximises U(x) − price·x."""

    def _marginals(self, batch: Batch, portions: Array) -> Array:
        """U′(x), which may be infinite."""

    def _values(self, batch: Batch, portions: Array) -> Array:
        """U(x)."""


class FileUtility(msgspec.Struct, frozen=True, forbid_unknown_fields=True, tag_field="kind"):
    """A utility that can be written in the configuration file, where its tag is the value of `kind`."""

    def _check_range(self, *names: str, low: float = 0, high: float = LARGEST) -> None:
        for name in names:
            if not low <= getattr(self, name) <= high:
                raise ValueError(f"{name} must be between {low:g} and {high:g}")


class _Staircase(FileUtility, frozen=True):
    """Piecewise linear. Its parameters are each step's end and value, in turn.

    The arrays below have the steps along their first axis. Ends rise and values fall, so `max` picks the last step that
    is worth a price, and the first that reaches a portion.
    """

    def _portions(self, batch: Batch, prices: Array) -> Array:
        ends, worth = _ends_and_worth(batch)
        portions: Array = np.where(worth >= prices, ends, 0).max(axis=0)
        return portions

    def _marginals(self, batch: Batch, portions: Array) -> Array:
        ends, worth = _ends_and_worth(batch)
        marginals: Array = np.where(ends >= portions, worth, 0).max(axis=0)
        return marginals

    def _values(self, batch: Batch, portions: Array) -> Array:
        ends, worth = _ends_and_worth(batch)
        values: Array = (worth * np.diff(np.minimum(ends, portions), axis=0, prepend=0)).sum(axis=0)
        return values


def _ends_and_worth(batch: Batch) -> tuple[Array, Array]:
    """For each step of a staircase: the portion at which it ends, and U′ along it."""
    return batch.parameters[::2], batch.parameters[1::2] * batch.mean


class Linear(_Staircase, frozen=True, tag="linear"):
    """Every guaranteed Mbit/s is worth `value`."""

    value: float

    def __post_init__(self) -> None:
        self._check_range("value")

    def _parameters(self) -> tuple[float, ...]:
        return 1.0, self.value


class Step(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    up_to: float = 1.0
    value: float


class Steps(_Staircase, frozen=True, tag="steps"):
    """Each step gives the value of the demand from the step before it `up_to` a portion. The rest is worth 0."""

    steps: Sequence[Step]

    def __post_init__(self) -> None:
        # With the limits at either end, one comparison of neighbours checks both the order and the range.
        ends = [0.0, *(step.up_to for step in self.steps)]
        values = [LARGEST, *(step.value for step in self.steps), 0]
        if not (self.steps and all(a < b <= 1 for a, b in itertools.pairwise(ends))):
            raise ValueError("`up_to` must rise from step to step, as a share between 0 and 1 (80% is 0.8)")
        if not all(a >= b for a, b in itertools.pairwise(values)):
            raise ValueError("`value` cannot be negative, or rise from one step to the next")

    def _parameters(self) -> tuple[float, ...]:
        parameters: list[float] = []
        for step in self.steps:
            parameters += [step.up_to, step.value]
        if self.steps[-1].up_to < 1:
            parameters += [1.0, 0.0]  # the rest, which is still worth taking at a negative price
        return tuple(parameters)


class _Power(FileUtility, frozen=True):
    """U′(x) = value·μ·x^−α. Its parameters are the value and α."""

    def _portions(self, batch: Batch, prices: Array) -> Array:
        value, alpha = batch.parameters
        worth = value * batch.mean
        share = np.divide(worth, prices, out=np.ones_like(prices), where=prices > worth)
        portions: Array = share ** (1 / alpha)
        return portions

    def _marginals(self, batch: Batch, portions: Array) -> Array:
        value, alpha = batch.parameters
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            return np.where(value * batch.mean > 0, value * batch.mean * portions**-alpha, 0)

    def _values(self, batch: Batch, portions: Array) -> Array:
        value, alpha = batch.parameters
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            shape = np.where(alpha == 1, np.log(portions), (portions ** (1 - alpha) - 1) / (1 - alpha))
            return np.where(value * batch.mean > 0, value * batch.mean * shape, 0)


class Logarithmic(_Power, frozen=True, tag="logarithmic"):
    """The last Mbit/s is worth `value`, and the one at portion x is worth value / x."""

    value: float

    def __post_init__(self) -> None:
        self._check_range("value")

    def _parameters(self) -> tuple[float, ...]:
        return self.value, 1.0


class AlphaFair(_Power, frozen=True, tag="alpha_fair"):
    """The last Mbit/s is worth `value`, and the one at portion x is worth value / x^alpha."""

    value: float
    alpha: float

    def __post_init__(self) -> None:
        self._check_range("value")
        self._check_range("alpha", low=0.01, high=100)

    def _parameters(self) -> tuple[float, ...]:
        return self.value, self.alpha


class Fixed(FileUtility, frozen=True, tag="fixed"):
    """Wants this portion at any price."""

    portion: float

    def __post_init__(self) -> None:
        self._check_range("portion", high=1)

    def _parameters(self) -> tuple[float, ...]:
        return (self.portion,)

    def _portions(self, batch: Batch, prices: Array) -> Array:
        return np.broadcast_to(batch.parameters[0], prices.shape)

    def _marginals(self, batch: Batch, portions: Array) -> Array:
        return np.where(portions <= batch.parameters[0], np.inf, -np.inf)

    def _values(self, batch: Batch, portions: Array) -> Array:
        return np.zeros_like(portions)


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


@runtime_checkable
class CustomUtility(Protocol):
    def marginal_value(self, portion: float, mean_mbps: float, sd_mbps: float) -> float:
        """What one more guaranteed Mbit/s is worth at this portion. It must not rise with the portion."""


class CustomAdapter:
    """Makes a `Kind` of a CustomUtility. Where that raises or gives NaN, the answer is NaN, and the tenant is held."""

    def __init__(self, utility: CustomUtility) -> None:
        self._utility = utility
        self._outage = Outage(log, f"the utility {type(utility).__name__}")

    def _parameters(self) -> tuple[float, ...]:
        return ()

    def _portions(self, batch: Batch, prices: Array) -> Array:
        return self._each(self._best_portion, batch, prices)

    def _marginals(self, batch: Batch, portions: Array) -> Array:
        return self._each(self._marginal, batch, portions)

    def _values(self, batch: Batch, portions: Array) -> Array:
        """The integral of the marginal value from 0, by the midpoint rule."""
        middles = (np.arange(_SLICES) + 0.5) / _SLICES
        values: Array = portions * np.mean([self._marginals(batch, portions * middle) for middle in middles], axis=0)
        return values

    def _each(self, function: Callable[[float, float, float], float], batch: Batch, inputs: Array) -> Array:
        try:
            results: Array = np.vectorize(function, otypes=[float])(inputs, batch.mean, batch.sd)
        except Exception as error:  # the tenant's code; the agent's other tenants must not suffer
            self._outage.failed(f"{type(error).__name__}: {error}")
            return np.full_like(inputs, np.nan)
        self._outage.worked()
        return results

    def _marginal(self, portion: float, mean: float, sd: float) -> float:
        value = float(self._utility.marginal_value(portion, mean, sd))
        if math.isnan(value):
            raise ValueError(f"marginal_value({portion:g}, {mean:g}, {sd:g}) is NaN")
        # From per Mbit/s to per whole portion. Without demand that is 0, even if the value is infinite.
        return value * mean if mean else 0.0

    def _best_portion(self, price: float, mean: float, sd: float) -> float:
        if self._marginal(1.0, mean, sd) >= price:
            return 1.0
        low, high = 0.0, 1.0
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            if self._marginal(middle, mean, sd) >= price:
                low = middle
            else:
                high = middle
        return low


BuiltIn = Exponential | Linear | Steps | Logarithmic | AlphaFair | Fixed
Utility = BuiltIn | CustomUtility
