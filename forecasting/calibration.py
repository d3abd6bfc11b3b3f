"""θ for one total of traffic: the whole pool's, or that of the tenants that cross one link.

The promise is that the guaranteed total exceeds its reservation in only a share ε of periods. Errors are far from
Gaussian, so `Calibration` learns θ from that total's own errors, in three steps:

    ErrorScale   how large the total's error is likely to be just now
    Margin       how much to reserve above the mean, given that size and the past errors of the guaranteed total
    θ            that margin over the deviation that Σ gives for the total

θ is fixed before the round, so the cost stays convex in it. After the period, `Calibration.learn` scores the very
prediction that was used.
"""

import math
from dataclasses import dataclass

import numpy as np

from bandmarket_runtime.arrays import Array, Mask
from forecasting.forecast import TINY, gaussian_theta
from forecasting.sample_filter import Sample
from forecasting.seasonal_profile import DAY, SeasonalProfile
from pricing.crossing import Crossing

_THETA_RANGE = (0.05, 100.0)  # θ is a ratio to the deviation, which can be next to nothing

# For `ErrorScale`.
_WEIGHTS = np.array([2, 3, 2, 1]) / 8  # of the four indicators, in the order of its docstring
# Gains of exponential averages. Each remembers about 1/gain periods, or days for the daily one.
_LONG_GAIN = 0.001
_RECENT_GAIN = 0.3
_RECENT_EXCESS_GAIN = 0.05
_DAILY_GAIN = 0.2
_LIMIT = 30.0  # typical errors
_MOST_BURST_GROWTH = 100.0
_LEAST_ERROR = 1e-3  # of the total, so that a pool that has been constant can still learn a change

# For `Margin`.
_WINDOW = 2016  # periods kept: two weeks of 10-minute ones
_FEW_SCORES = 20  # with fewer, only the prior counts
_FEW_STEPS = 100  # with fewer, only the scaled rule counts
_TAIL_VALUES = 5  # a quantile with fewer values above it is extrapolated, so that no lone burst sets it
_FEEDBACK_GAIN = 0.025
_FEEDBACK_RANGE = (-0.3, 1.0)  # of the margin's logarithm
_LEAST_SCORE = 0.1  # the quantile is negative if forecasts have all been too high
_PRIOR = 2.5  # times the Gaussian θ: a score's unit is a mean absolute error, and tails are heavy
_LOSS_MEMORY = 0.999  # about 1,000 periods


@dataclass(frozen=True, eq=False, kw_only=True)
class TenantPrediction:
    """What the history alone says of each tenant in one period. The mean and Σ are zero for those not `fresh`."""

    fresh: Mask
    modelled: Array
    """The model's own mean, before a confirmed jump raises it."""
    mean: Array
    factors: Array
    diagonal: Array
    last: Array
    recent_excess_squared: Array
    daily_excess: Array


@dataclass(frozen=True)
class MarginEstimate:
    """One period's margins in Mbit/s, and what they rest on."""

    error_size: float
    last_error: float
    """How far the last total lies above the forecast."""
    large_step: float
    """The step that a share ε of steps exceed."""
    scaled: float
    stepped: float
    margin: float


@dataclass(frozen=True, eq=False, kw_only=True)
class TotalPrediction:
    """The same for one total. `factors` and `diagonal` are of the traffic that counts towards it."""

    factors: Array
    diagonal: Array
    deviation: float
    indicators: Array
    estimate: MarginEstimate
    theta: float
    limit: float
    """The most that one error may count for."""


class Calibration:
    """Owns what has been learnt of one total's errors. `Forecaster` has one for the pool, and one for each link."""

    def __init__(self, crossing: Crossing, epsilon: float, *, gaussian: bool) -> None:
        self.crossing = crossing
        self.error_scale = ErrorScale()
        self.margin = Margin(epsilon)
        self._gaussian_theta = gaussian_theta(epsilon)
        self._always_gaussian = gaussian

    def predict(self, tenants: TenantPrediction) -> TotalPrediction:
        carried, carried_variance = self.crossing.carried, self.crossing.carried_variance
        fresh = tenants.fresh[self.crossing.tenants].astype(float)
        factors, diagonal = carried(tenants.factors), carried_variance(tenants.diagonal)
        mean, deviation = float(carried(tenants.mean).sum()), _deviation(factors, diagonal, fresh)
        indicators = np.array(
            [math.sqrt(carried_variance(tenants.recent_excess_squared).sum()), carried(tenants.daily_excess).sum()]
        )
        estimate = self.margin.estimate(
            self.error_scale.predict(indicators), float(carried(tenants.last) @ fresh - mean)
        )
        return TotalPrediction(
            factors=factors,
            diagonal=diagonal,
            deviation=deviation,
            indicators=indicators,
            estimate=estimate,
            theta=self._theta(estimate.margin, deviation),
            # A step that is common enough to be reserved for is no outlier, however it compares with the typical error.
            limit=max(self.error_scale.limit(mean), estimate.large_step),
        )

    def learn(self, predicted: TotalPrediction, sample: Sample, errors: Array, guaranteed: Array) -> None:
        """`errors` are before capping. They and the `guaranteed` portions are zero for tenants that are not scored."""
        rows, carried = self.crossing.tenants, self.crossing.carried
        errors, guaranteed = carried(errors), guaranteed[rows]
        if guaranteed.any():
            self._learn_margin(predicted, guaranteed, errors)
        if sample.scored[rows].any():
            self.error_scale.learn_largest(float(errors.sum()), predicted.limit)
            self.error_scale.learn(predicted.indicators, float(carried(sample.error).sum()), predicted.limit)

    def _learn_margin(self, predicted: TotalPrediction, guaranteed: Array, errors: Array) -> None:
        """From the error of the guaranteed part, scaled up to the whole total as the margin is."""
        error = float(guaranteed @ errors)
        deviation = _deviation(predicted.factors, predicted.diagonal, guaranteed)
        violated = error > predicted.theta * deviation
        if deviation > 0:
            error *= predicted.deviation / deviation
        self.margin.learn(predicted.estimate, error, violated)

    def _theta(self, margin: float, deviation: float) -> float:
        if self._always_gaussian or deviation == 0 or self.error_scale.periods == 0:
            return self._gaussian_theta
        return min(max(margin / (deviation + TINY), _THETA_RANGE[0]), _THETA_RANGE[1])


def _deviation(factors: Array, diagonal: Array, portions: Array) -> float:
    """√(xᵀΣx)."""
    common = portions @ factors
    return math.sqrt(common @ common + diagonal @ (portions * portions))


class ExcessDemand:
    """How far each tenant exceeds its forecast, lately and by time of day: two of `ErrorScale`'s indicators."""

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

    Σ alone is a poor guide: a few past bursts dominate it, while the next one comes from someone else. So this
    averages four indicators, the last two scaled to the first one's long-run mean:

        the total's absolute error in the long run
        the same in the last few periods
        how far the tenants have lately been exceeding their forecasts
        how far they usually exceed them at this time of day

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
        """How far a jump that no second sample has confirmed may raise the next reservation.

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


class Margin:
    """Owns the recent errors, how the two rules have fared, and the feedback. Each rule gives a margin:

        scaled    the likely size of the next error, times a quantile of past errors in units of their likely size
        stepped   what takes the forecast to the last total, plus a quantile of past steps from one total to the next

    The scaled rule is the better one for most pools, because it sees rough spells coming. It fails where a pool is idle
    between bursts: a burst out of nothing is thousands of likely errors, and that many are then reserved just after
    each one. The stepped rule does not mind. So the margin is a blend that leans to whichever has lately lost less.

    Feedback holds the blend to the promise: each violation raises it, and each quiet period lowers it by ε times as
    much.

    `Calibration` asks for a `MarginEstimate` before a period, and hands it back with the error afterwards.
    """

    def __init__(self, epsilon: float) -> None:
        self._epsilon = epsilon
        self.scores = np.zeros(0)
        self.steps = np.zeros(0)
        # Fading sums of how much more the scaled rule lost than the stepped one, and of the squares of that.
        self.extra_loss, self.extra_loss_squared = np.zeros(2)
        self.feedback = np.float64(0)

    def estimate(self, error_size: float, last_error: float) -> MarginEstimate:
        scaled = stepped = error_size * self._score_quantile()
        large_step = 0.0
        if len(self.steps) >= _FEW_STEPS:
            scaled = min(scaled, self._largest_step())
            large_step = _quantile(self.steps[-_WINDOW // 2 :], self._epsilon)
            stepped = max(last_error + large_step, 0)
        elif len(self.steps) >= _FEW_SCORES:
            # So few steps may all have been small. The bound must spare a young pool's caution, and cut only a burst's.
            cautious = 2 * _PRIOR * gaussian_theta(self._epsilon) * float(np.abs(self.steps).mean())
            scaled = stepped = min(scaled, max(self._largest_step(), cautious))
        blend = scaled + self._stepped_share() * (stepped - scaled)
        return MarginEstimate(error_size, last_error, large_step, scaled, stepped, blend * math.exp(self.feedback))

    def learn(self, estimate: MarginEstimate, error: float, violated: bool) -> None:
        if len(self.scores) >= _FEW_SCORES:
            moved = self.feedback + _FEEDBACK_GAIN * (violated - self._epsilon)
            self.feedback = np.clip(moved, *_FEEDBACK_RANGE)
        if estimate.error_size > 0:
            self.scores = np.append(self.scores[1 - _WINDOW :], error / estimate.error_size)
        self.steps = np.append(self.steps[1 - _WINDOW :], error - estimate.last_error)
        extra = self._loss(error - estimate.scaled) - self._loss(error - estimate.stepped)
        self.extra_loss = _LOSS_MEMORY * self.extra_loss + extra
        self.extra_loss_squared = _LOSS_MEMORY**2 * self.extra_loss_squared + extra**2

    def _score_quantile(self) -> float:
        """How many errors of the likely size the scaled rule reserves."""
        count, prior = len(self.scores), _PRIOR * gaussian_theta(self._epsilon)
        if count < _FEW_SCORES:
            return prior
        quantile = _quantile(self.scores, self._epsilon)
        # Few scores understate a heavy tail. The prior is a floor up to 100 scores, and then fades.
        prior_weight = min(_TAIL_VALUES * _FEW_SCORES / count, 1) ** 2
        return max(quantile + prior_weight * max(prior - quantile, 0), _LEAST_SCORE)

    def _largest_step(self) -> float:
        """The most that the scaled rule may ask for.

        The largest of n steps is exceeded once in n + 1 periods. Where that is more often than ε/2, it is carried
        out along an exponential tail.
        """
        further = math.log(2 / self._epsilon) / math.log(len(self.steps) + 1)
        return max(float(self.steps.max()), 0) * max(further, 1)

    def _stepped_share(self) -> float:
        """A half when the rules have done equally well. It nears 0 or 1 as the difference outgrows chance."""
        if self.extra_loss_squared == 0:
            return 0.5
        standard_deviations = self.extra_loss / math.sqrt(self.extra_loss_squared)
        return 0.5 + 0.5 * math.tanh(standard_deviations / 2)

    def _loss(self, excess: float) -> float:
        """The pinball loss, which is least on average for the margin that a share ε of errors exceed."""
        return max((1 - self._epsilon) * excess, -self._epsilon * excess)


def _quantile(values: Array, epsilon: float) -> float:
    """The conformal quantile that the next value exceeds with probability ε."""
    count = len(values)
    tail = max(epsilon, _TAIL_VALUES / count)
    # Read the quantile at `tail`, and one with three times as many values above it. Their distance is the
    # slope of an exponential tail, along which the quantile is carried out to ε.
    shares_above = np.array([min(3 * tail, 0.75), tail])
    nearer, quantile = np.interp((1 - shares_above) * (count + 1) - 1, np.arange(count), np.sort(values))
    return float(quantile + (quantile - nearer) / math.log(3) * math.log(tail / epsilon))
