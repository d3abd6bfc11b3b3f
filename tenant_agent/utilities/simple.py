"""Utilities that a tenant can write down without the paper. A `value` is per Mbit/s, in the tenant's unit."""

import itertools
from collections.abc import Sequence

import msgspec
import numpy as np

from bandmarket_runtime.arrays import Array
from tenant_agent.utilities.kind import LARGEST, Batch, FileUtility


def _ends_and_worth(batch: Batch) -> tuple[Array, Array]:
    """For each step of a staircase: the portion at which it ends, and U′ along it."""
    return batch.parameters[::2], batch.parameters[1::2] * batch.mean


class _Staircase(FileUtility, frozen=True):
    """Piecewise linear. Its parameters are each step's end and value, in turn."""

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
