"""θ for one total of traffic: the whole pool's, or that of the tenants that cross one link.

    error_scale   how large the total's error is likely to be just now
    margin        how much to reserve above the mean, judged by the errors of the guaranteed total

θ is that margin over the deviation that Σ gives for the total. It is fixed before the round, so the cost stays
convex in it.
"""

import math
from dataclasses import dataclass

import numpy as np

from bandmarket_runtime.arrays import Array, Mask
from forecasting.error_scale import ErrorScale
from forecasting.forecast import TINY, gaussian_theta
from forecasting.margin import Margin, MarginEstimate
from forecasting.sample_filter import Sample
from pricing.crossing import Crossing

_THETA_RANGE = (0.05, 100.0)  # θ is a ratio to the deviation, which can be next to nothing


@dataclass(frozen=True, eq=False, kw_only=True)
class TenantPrediction:
    """What the history alone says of each tenant in one period. The mean and Σ are zero for those not `fresh`."""

    fresh: Mask
    mean: Array
    factors: Array
    diagonal: Array
    last: Array
    recent_excess_squared: Array
    daily_excess: Array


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
