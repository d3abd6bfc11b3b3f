"""How large the pool's next error is likely to be.

Σ alone is a poor guide: a few past bursts dominate it, while the next one comes from someone else. So this
averages four signs, the last two scaled to the first one's long-run mean:

    the total's absolute error in the long run
    the same in the last few periods
    how far the tenants have lately been exceeding their forecasts
    how far they usually exceed them at this time of day
"""

import math

import numpy as np

from bandmarket_runtime.arrays import Array
from forecasting.forecast import TINY
from forecasting.intake import Sample
from forecasting.rhythm import DAY, Rhythm

_WEIGHTS = np.array([2, 3, 2, 1]) / 8
_LONG_GAIN, _RECENT_GAIN, _LATELY_GAIN, _DAILY_GAIN = 0.001, 0.3, 0.05, 0.2
_LIMIT = 30.0  # typical errors
_LEAST_ERROR = 1e-3  # of the total


class Surprises:
    """How far each tenant exceeds its forecast."""

    def __init__(self, period_seconds: float, tenants: int) -> None:
        self.lately_squared = np.zeros(tenants)
        self.daily = Rhythm(DAY, 144, period_seconds, tenants)

    def signs(self, period: int) -> Array:
        return np.array([math.sqrt(self.lately_squared.sum()), self.daily.at(period).sum()])

    def learn(self, period: int, sample: Sample) -> None:
        excess = np.maximum(sample.clipped(sample.error), 0)
        self.lately_squared += _LATELY_GAIN * (excess**2 - self.lately_squared)
        gain = self.daily.gain(_DAILY_GAIN, sample.age) * sample.scored
        self.daily.move(period, gain * (excess - self.daily.at(period)))


class Turbulence:
    def __init__(self) -> None:
        self.periods, self.typical_error, self.recent_error = np.zeros(3)
        self.typical_signs = np.zeros(2)

    def limit(self, total: float) -> float:
        """The most that one error may count for. It is generous until the typical error is known."""
        return _LIMIT * float(max(self.typical_error, _LEAST_ERROR * total, 0.1 * total / (1 + self.periods)))

    def size(self, signs: Array) -> float:
        scaled = np.where(self.typical_signs > 0, signs / (self.typical_signs + TINY), 1) * self.typical_error
        return float(_WEIGHTS @ np.array([self.typical_error, self.recent_error, *scaled]))

    def learn(self, signs: Array, error: float, limit: float) -> None:
        self.periods += 1
        self.recent_error += max(_RECENT_GAIN, 1 / self.periods) * (abs(error) - self.recent_error)
        gain = max(_LONG_GAIN, 1 / self.periods)
        self.typical_error += gain * (min(abs(error), limit) - self.typical_error)
        self.typical_signs += gain * (signs - self.typical_signs)
