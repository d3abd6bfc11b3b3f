"""The default model: a small robust regression per tenant, learnt online, for all tenants at once.

A tenant's next demand is its last one plus a weighted sum of pulls: back to the period before, to its
recent average, to its median, to its usual level at this time of day, and along its daily and hourly
shapes. The weights start at zero, so a tenant with no pattern is forecast by its last value. Each period
adds to the weighted least-squares sums and takes one Gauss-Seidel sweep towards their solution.
"""

import numpy as np

from bandmarket_runtime.arrays import Array
from forecasting.forecast import TINY
from forecasting.intake import Sample
from forecasting.rhythm import DAY, HOUR, Rhythm

_PULLS = 7
_RIDGE = 10.0  # periods of evidence that it takes to move a weight halfway
_MEMORY_PERIODS = 1000
_HUBER = 2.5  # errors beyond this many typical ones count linearly
_RECENT, _TYPICAL, _DAILY, _HOURLY = 0.3, 0.03, 0.2, 0.05  # gains
_VARIANCE_GAINS = np.array([[0.1], [0.01]])


class Adaptive:
    def __init__(self, period_seconds: float, tenants: int) -> None:
        self.last, self.before, self.recent, self.median, self.level, self.typical_error = np.zeros((6, tenants))
        self.variances = np.zeros((len(_VARIANCE_GAINS), tenants))
        self.daily = Rhythm(DAY, 144, period_seconds, tenants)
        self.hourly = Rhythm(HOUR, 12, period_seconds, tenants)
        self.products = np.zeros((_PULLS, _PULLS, tenants))
        self.targets, self.weights, self.pulls = np.zeros((3, _PULLS, tenants))

    def predict(self, period: int) -> tuple[Array, Array]:
        daily, hourly, last = self.daily, self.hourly, self.last
        self.pulls = np.array(
            [
                self.before - last,
                self.recent - last,
                self.median - last,
                self.level + daily.at(period) - last,
                daily.at(period) - daily.at(period - 1),
                sum(daily.at(period, step) - daily.at(period, -1 - step) for step in range(3)) / 3,
                hourly.at(period) - hourly.at(period - 1),
            ]
        )
        return np.maximum(last + (self.weights * self.pulls).sum(axis=0), 0), self.variances.mean(axis=0)

    def usual(self, period: int) -> Array:
        return np.maximum(self.last, self.level + self.daily.at(period))

    def learn(self, period: int, sample: Sample) -> None:
        mbps, age = sample.mbps, sample.age
        if sample.first.any():
            for start in (self.last, self.recent, self.median, self.level):
                start[sample.first] = mbps[sample.first]
        self._regress(sample)
        error = sample.clipped(sample.error)
        young = sample.scored / np.maximum(age, 1)  # plain averages, until the gains take over
        self.typical_error += np.maximum(_TYPICAL * sample.scored, young) * (np.abs(error) - self.typical_error)
        self.variances += np.maximum(_VARIANCE_GAINS * sample.scored, young) * (error**2 - self.variances)

        daily_gain = self.daily.gain(_DAILY, age)
        self.daily.move(period, daily_gain * sample.clipped(mbps - self.level - self.daily.at(period)))
        self.hourly.move(period, _HOURLY * sample.clipped(mbps - self.recent - self.hourly.at(period)))
        self.level += np.maximum(1 / self.daily.periods_per_cycle, 1 / (1 + age)) * sample.clipped(mbps - self.level)
        self.median += _RECENT * np.minimum(np.maximum(mbps - self.median, -self.typical_error), self.typical_error)
        self.recent += _RECENT * (mbps - self.recent)
        self.before, self.last = self.last, mbps.copy()

    def _regress(self, sample: Sample) -> None:
        pulls = self.pulls
        spread = self.typical_error**2 + 0.1 * (pulls * pulls).mean(axis=0) + TINY
        weighted = pulls * (
            sample.scored * np.minimum(_HUBER * np.sqrt(spread) / (np.abs(sample.error) + TINY), 1) / spread
        )
        kept = 1 - sample.scored / _MEMORY_PERIODS
        self.products *= kept
        self.products += weighted[:, None] * pulls
        self.targets *= kept
        self.targets += weighted * (sample.mbps - self.last)
        for pull, (products, weights) in enumerate(zip(self.products, self.weights, strict=True)):
            shortfall = self.targets[pull] - np.einsum("kn,kn->n", products, self.weights) - _RIDGE * weights
            weights += shortfall / (products[pull] + _RIDGE)
