"""A tenant's own Python class as its utility."""

import logging
import math
from collections.abc import Callable
from typing import Protocol, runtime_checkable

import numpy as np

from bandmarket_runtime.arrays import Array
from bandmarket_runtime.logs import Outage
from tenant_agent.utilities.kind import Batch

_BISECTIONS = 30
_SLICES = 1000

log = logging.getLogger(__name__)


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
