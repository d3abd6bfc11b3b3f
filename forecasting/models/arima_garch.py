"""The paper's model: ARIMA(1,1,1) for each tenant's mean, and GARCH(1,1) for its variance.

Each period only filters, for all tenants at once. The parameters come from `forecasting.fitting`, on a
slower schedule. A tenant without fitted parameters is smoothed exponentially, which is a special case.
"""

import numpy as np

from bandmarket_runtime.arrays import Array, Mask
from forecasting.sample_filter import Sample

HISTORY_PERIODS = 1008  # a week of 10-minute periods
# Exponential smoothing, with a gain of 0.7 for the mean and 0.05 for the variance.
_UNFITTED = np.array([0.0, -0.3, 0.0, 0.05, 0.95])


class ArimaGarch:
    """Owns each tenant's parameters, the filter's state, and the history to fit on. `Forecaster` is its caller."""

    def __init__(self, tenants: int) -> None:
        self.parameters = np.tile(_UNFITTED[:, None], tenants)
        """Rows: the AR and MA coefficients, then GARCH's ω, α and β."""
        self.fitted: Mask = np.zeros(tenants, dtype=bool)
        self.history = np.full((HISTORY_PERIODS, tenants), np.nan, np.float32)
        """A ring, by period."""
        self.last, self.step, self.error, self.variance = np.zeros((4, tenants))

    def predict(self, period: int) -> tuple[Array, Array]:
        ar, ma = self.parameters[:2]
        return np.maximum(self.last + ar * self.step + ma * self.error, 0), self.variance

    def usual(self, period: int) -> Array:
        return self.last

    def learn(self, period: int, sample: Sample) -> None:
        omega, alpha, beta = self.parameters[2:]
        squared = sample.clipped(sample.error) ** 2
        # The first error that a tenant shows starts its variance.
        variance = np.where(sample.age == 1, squared, omega + alpha * squared + beta * self.variance)
        self.variance = np.where(sample.scored, variance, self.variance)
        self.step, self.error, self.last = (sample.mbps - self.last) * sample.scored, sample.error, sample.mbps
        self.history[period % HISTORY_PERIODS] = np.where(sample.scored, sample.mbps, np.nan)

    def recent(self, period: int) -> Array:
        """The history before `period`, oldest first."""
        return np.roll(self.history, -(period % HISTORY_PERIODS), axis=0).astype(np.float64)

    def adopt(self, parameters: Array) -> None:
        """Where a fit gave NaN, the old parameters stay."""
        fitted = np.isfinite(parameters).all(axis=0)
        self.parameters[:, fitted] = parameters[:, fitted]
        self.fitted |= fitted
