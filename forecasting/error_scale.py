"""How large the next error of a total, the pool's or a link's, is likely to be.

Σ alone is a poor guide: a few past bursts dominate it, while the next one comes from someone else. So this
averages four indicators, the last two scaled to the first one's long-run mean:

    the total's absolute error in the long run
    the same in the last few periods
    how far the tenants have lately been exceeding their forecasts
    how far they usually exceed them at this time of day

`margin` comes next: it says how many errors of this size to reserve.
"""

import math

import numpy as np

from bandmarket_runtime.arrays import Array
from forecasting.forecast import TINY
from forecasting.sample_filter import Sample
from forecasting.seasonal_profile import DAY, SeasonalProfile

_WEIGHTS = np.array([2, 3, 2, 1]) / 8  # of the four indicators, in the order above
# Gains of exponential averages. Each remembers about 1/gain periods, or days for the daily one.
_LONG_GAIN = 0.001
_RECENT_GAIN = 0.3
_RECENT_EXCESS_GAIN = 0.05
_DAILY_GAIN = 0.2
_LIMIT = 30.0  # typical errors
_MOST_BURST_GROWTH = 100.0
_LEAST_ERROR = 1e-3  # of the total, so that a pool that has been constant can still learn a change


class ExcessDemand:
    """How far each tenant exceeds its forecast, lately and by time of day: the last two indicators."""

    def __init__(self, period_seconds: float, tenants: int) -> None:
        self.recent_squared = np.zeros(tenants)
        self.daily = SeasonalProfile(DAY, 144, period_seconds, tenants)

    def learn(self, period: int, sample: Sample) -> None:
        excess = np.maximum(sample.clipped(sample.error), 0)
        self.recent_squared += _RECENT_EXCESS_GAIN * (excess**2 - self.recent_squared)
        gain = self.daily.gain(_DAILY_GAIN, sample.age) * sample.scored
        self.daily.move(period, gain * (excess - self.daily.at(period)))


class ErrorScale:
    """Owns the averages of a total's error, and predicts the size of the next one.

    `Calibration` uses that size to set θ, and `limit` and `largest_burst` cap outliers. Nothing here is per
    tenant, so it all survives a change of tenants.
    """

    def __init__(self) -> None:
        self.periods, self.typical_error, self.recent_error, self.largest_error = np.zeros(4)
        self.typical_indicators = np.zeros(2)

    def limit(self, total: float) -> float:
        """The most that one error may count for. It is generous until the typical error is known."""
        return _LIMIT * float(max(self.typical_error, _LEAST_ERROR * total, 0.1 * total / (1 + self.periods)))

    def largest_burst(self, limit: float) -> float:
        """How far a jump that no second sample has confirmed may raise the next forecast.

        In a steady pool such a jump is probably a wrong measurement. In a pool whose largest error dwarfs its
        typical one, it is probably a burst, and may dwarf that error in turn. A pool that has always been idle has
        nothing to judge it by, and believes it.
        """
        growth = min(self.largest_error / (3 * self.typical_error + TINY), _MOST_BURST_GROWTH)
        return max(float(self.largest_error * growth), limit) or math.inf

    def predict(self, indicators: Array) -> float:
        """The likely absolute error of the total, in Mbit/s, given the two `indicators` from `ExcessDemand`."""
        scaled = (
            np.where(self.typical_indicators > 0, indicators / (self.typical_indicators + TINY), 1) * self.typical_error
        )
        return float(_WEIGHTS @ np.array([self.typical_error, self.recent_error, *scaled]))

    def learn(self, indicators: Array, error: float, limit: float) -> None:
        self.periods += 1
        # A gain of 1/periods is a plain average, which keeps the initial zeros from counting.
        self.recent_error += max(_RECENT_GAIN, 1 / self.periods) * (abs(error) - self.recent_error)
        gain = max(_LONG_GAIN, 1 / self.periods)
        self.typical_error += gain * (min(abs(error), limit) - self.typical_error)
        self.typical_indicators += gain * (indicators - self.typical_indicators)

    def learn_largest(self, uncapped_error: float, limit: float) -> None:
        believed = min(uncapped_error, self.largest_burst(limit))
        self.largest_error = np.maximum((1 - _LONG_GAIN) * self.largest_error, believed)
