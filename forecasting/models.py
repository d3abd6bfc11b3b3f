"""Each tenant's next demand, and how the tenants' errors move together: the μ and Σ of a forecast.

A `Model` gives each tenant's mean and variance, for all tenants at once. There are two:

    Adaptive     the default: a small robust regression for each tenant, learnt online
    ArimaGarch   the paper's: ARIMA(1,1,1) for the mean and GARCH(1,1) for the variance, with parameters from `fitting`

`Correlation` joins either one's variances into Σ, as a few factors and a diagonal, so that nothing is n×n. All three
learn from one `Sample` in each period, and the last axis of each of their arrays is the tenant.
"""

from typing import Literal, Protocol

import numpy as np

from bandmarket_runtime.arrays import Array, Mask
from forecasting.forecast import TINY
from forecasting.sample_filter import Sample
from forecasting.seasonal_profile import DAY, HOUR, SeasonalProfile

ModelName = Literal["adaptive", "arima-garch"]

# For `Adaptive`.
_REGRESSORS = 7
_RIDGE = 10.0  # periods of evidence that it takes to move a weight halfway
_MEMORY_PERIODS = 1000
_HUBER = 2.5  # errors beyond this many typical ones count linearly
_BEYOND = 0.1  # the share by which a forecast may lie outside the levels that its tenant has shown
# Gains of exponential averages. Each remembers about 1/gain periods, or cycles for the profiles.
_RECENT_GAIN = 0.3
_TYPICAL_ERROR_GAIN = 0.03
_DAILY_GAIN = 0.2
_HOURLY_GAIN = 0.05
_VARIANCE_GAINS = np.array([[0.1], [0.01]])  # the variance is the mean of a quick and a slow estimate

# For `ArimaGarch`.
_HISTORY_PERIODS = 1008  # a week of 10-minute periods
# Exponential smoothing, with a gain of 0.7 for the mean and 0.05 for the variance.
_UNFITTED = np.array([0.0, -0.3, 0.0, 0.05, 0.95])

# For `Correlation`.
_RANK = 6
_SKETCH_GAIN = 0.005  # a memory of about 200 periods
_SHRINK = 0.8
"""Some of any measured correlation is chance, and a round would buy hedges that are not there."""


class Model(Protocol):
    def predict(self, period: int) -> tuple[Array, Array]:
        """Each tenant's mean and variance."""

    def learn(self, period: int, sample: Sample) -> None:
        """Take in the period that was last predicted."""

    def usual(self, period: int) -> Array:
        """What to expect of a tenant that has not been measured for a while."""


class Adaptive:
    """Owns each tenant's averages, profiles and regression.

    A tenant's next demand is its last one plus a weighted sum of regressors: its distances to the period before,
    to its recent average, to its median and to its usual level at this time of day, and the slopes of its daily
    and hourly profiles. The result is kept close to the range of the levels that the tenant has shown.

    The weights start at zero, so a tenant with no pattern is forecast by its last value. Each period
    adds to the weighted least-squares sums and takes one Gauss-Seidel sweep towards their solution.

    `products` and `targets` are XᵀWX and XᵀWy of the normal equations. `Forecaster` calls `predict` before
    `learn` in each period, because `learn` regresses on the `regressors` that `predict` left.
    """

    def __init__(self, period_seconds: float, tenants: int) -> None:
        self.last, self.before, self.recent, self.median, self.level, self.typical_error = np.zeros((6, tenants))
        self.variances = np.zeros((len(_VARIANCE_GAINS), tenants))
        self.daily = SeasonalProfile(DAY, 144, period_seconds, tenants)
        self.hourly = SeasonalProfile(HOUR, 12, period_seconds, tenants)
        self.products = np.zeros((_REGRESSORS, _REGRESSORS, tenants))
        self.targets, self.weights, self.regressors = np.zeros((3, _REGRESSORS, tenants))

    def predict(self, period: int) -> tuple[Array, Array]:
        daily, hourly, last = self.daily, self.hourly, self.last
        usual = self.level + daily.at(period)
        self.regressors = np.array(
            [
                self.before - last,
                self.recent - last,
                self.median - last,
                usual - last,
                daily.at(period) - daily.at(period - 1),
                # The daily slope again, over three slots on either side, which is less noisy.
                sum(daily.at(period, step) - daily.at(period, -1 - step) for step in range(3)) / 3,
                hourly.at(period) - hourly.at(period - 1),
            ]
        )
        # Weights that were learnt from tiny wobbles can be huge, and would overshoot after the first real change.
        furthest = np.abs(self.regressors).max(axis=0)
        change = np.minimum((self.weights * self.regressors).sum(axis=0), furthest)
        # Weights that suit ordinary swings multiply a burst too, and so do profiles that a burst has bent.
        levels = [last, self.recent, self.median, usual]
        # Peaks that come every other period, or every hour, show in none of those levels.
        peaks = [self.before, self.recent + hourly.at(period)]
        lowest, highest = np.min(levels, axis=0), np.max(levels + peaks, axis=0)
        mean = np.clip(last + change, (1 - _BEYOND) * lowest, (1 + _BEYOND) * highest)
        return np.maximum(mean, 0), self.variances.mean(axis=0)

    def usual(self, period: int) -> Array:
        return np.maximum(self.last, self.level + self.daily.at(period))

    def learn(self, period: int, sample: Sample) -> None:
        mbps, age = sample.mbps, sample.age
        if sample.first.any():
            for start in (self.last, self.recent, self.median, self.level):
                start[sample.first] = mbps[sample.first]
        self._regress(sample)
        error = sample.clipped(sample.error)
        startup_gain = sample.scored / np.maximum(age, 1)  # plain averages, until the gains take over
        self.typical_error += np.maximum(_TYPICAL_ERROR_GAIN * sample.scored, startup_gain) * (
            np.abs(error) - self.typical_error
        )
        self.variances += np.maximum(_VARIANCE_GAINS * sample.scored, startup_gain) * (error**2 - self.variances)

        daily_gain = self.daily.gain(_DAILY_GAIN, age)
        self.daily.move(period, daily_gain * sample.clipped(mbps - self.level - self.daily.at(period)))
        self.hourly.move(period, _HOURLY_GAIN * sample.clipped(mbps - self.recent - self.hourly.at(period)))
        self.level += np.maximum(1 / self.daily.periods_per_cycle, 1 / (1 + age)) * sample.clipped(mbps - self.level)
        # A running stand-in for the median: no sample counts for more than one typical error.
        self.median += _RECENT_GAIN * np.minimum(
            np.maximum(mbps - self.median, -self.typical_error), self.typical_error
        )
        self.recent += _RECENT_GAIN * (mbps - self.recent)
        self.before, self.last = self.last, mbps.copy()

    def _regress(self, sample: Sample) -> None:
        regressors = self.regressors
        # Dividing by this makes the sums free of units, so that one ridge suits tenants of any size.
        spread = self.typical_error**2 + 0.1 * (regressors * regressors).mean(axis=0) + TINY
        huber_weight = np.minimum(_HUBER * np.sqrt(spread) / (np.abs(sample.error) + TINY), 1)
        weighted = regressors * (sample.scored * huber_weight / spread)
        kept = 1 - sample.scored / _MEMORY_PERIODS
        self.products *= kept
        self.products += weighted[:, None] * regressors
        self.targets *= kept
        self.targets += weighted * (sample.mbps - self.last)
        # The Gauss-Seidel sweep. `weights` is a view, so each row sees those updated before it.
        for row, (products, weights) in enumerate(zip(self.products, self.weights, strict=True)):
            residual = self.targets[row] - np.einsum("kn,kn->n", products, self.weights) - _RIDGE * weights
            weights += residual / (products[row] + _RIDGE)


class ArimaGarch:
    """Owns each tenant's parameters, the filter's state, and the history to fit on.

    Each period only filters. The parameters are fitted on a slower schedule. A tenant without fitted parameters is
    smoothed exponentially, which is a special case.
    """

    def __init__(self, tenants: int) -> None:
        self.parameters = np.tile(_UNFITTED[:, None], tenants)
        """Rows: the AR and MA coefficients, then GARCH's ω, α and β."""
        self.fitted: Mask = np.zeros(tenants, dtype=bool)
        self.history = np.full((_HISTORY_PERIODS, tenants), np.nan, np.float32)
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
        self.history[period % _HISTORY_PERIODS] = np.where(sample.scored, sample.mbps, np.nan)

    def recent(self, period: int) -> Array:
        """The history before `period`, oldest first."""
        return np.roll(self.history, -(period % _HISTORY_PERIODS), axis=0).astype(np.float64)

    def adopt(self, parameters: Array) -> None:
        """Where a fit gave NaN, the old parameters stay."""
        fitted = np.isfinite(parameters).all(axis=0)
        self.parameters[:, fitted] = parameters[:, fitted]
        self.fitted |= fitted


class Correlation:
    """Owns the sketch, and each tenant's error variance over the same memory, which turns it into a correlation.

    The sketch is a running low-rank summary of the errors' covariance: each period's errors join it as one more row,
    and the weakest direction is dropped.
    """

    def __init__(self, tenants: int) -> None:
        self.sketch = np.zeros((_RANK, tenants))
        self.variance = np.zeros(tenants)

    def learn(self, sample: Sample) -> None:
        error = sample.clipped(sample.error)
        self.variance += _SKETCH_GAIN * (error**2 - self.variance)
        stacked = np.vstack([(1 - _SKETCH_GAIN) ** 0.5 * self.sketch, _SKETCH_GAIN**0.5 * error])
        # A truncated SVD, by way of the small Gram matrix. `eigh` puts the weakest direction first.
        self.sketch = np.linalg.eigh(stacked @ stacked.T).eigenvectors[:, 1:].T @ stacked

    def covariance(self, variance: Array) -> tuple[Array, Array]:
        """Factors and a diagonal that have this correlation and these variances."""
        factors = self.sketch * np.sqrt(_SHRINK * variance / (self.variance + TINY))
        return factors.T, np.maximum(variance - (factors * factors).sum(axis=0), 0)
