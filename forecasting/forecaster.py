"""The whole forecast, learnt one period at a time.

    intake        marks gaps and tames absurd samples
    model         each tenant's mean and variance
    correlation   joins the variances into Σ
    turbulence    how large the pool's error is likely to be just now
    calibration   how many such errors to reserve, judged by the errors of the guaranteed total

θ is that margin over the deviation that Σ gives for the whole pool. It is fixed before the round, so the
cost stays convex in it. Tenants with little or no recent history get a wide deviation on top, and take no
part in the calibration.

Periods go by their index since the epoch. The state is a pure function of what has been observed.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bandmarket_runtime.arrays import Array, Indices, Mask
from forecasting.calibration import Calibration
from forecasting.correlation import Correlation
from forecasting.fitting import MIN_SAMPLES
from forecasting.forecast import TINY, UNKNOWN_SD_SHARE, Basis, Forecast, gaussian_theta
from forecasting.intake import Intake
from forecasting.models import Model, ModelName
from forecasting.models.adaptive import Adaptive
from forecasting.models.arima_garch import ArimaGarch
from forecasting.turbulence import Surprises, Turbulence

ThetaRule = Literal["calibrated", "gaussian"]

_SHORT_HISTORY = 12
_STALE_SD_SHARE = 0.2
_DOUBT_CEILING = 1.5
_LEAST_SD_SHARE = 1e-3
_THETA_RANGE = (0.05, 100.0)


@dataclass(frozen=True)
class Settings:
    period_seconds: float
    epsilon: float = 0.01
    model: ModelName = "adaptive"
    theta: ThetaRule = "calibrated"
    peak: bool = False
    """Whether the demand that it is fed is each period's peak, rather than its mean."""


@dataclass(frozen=True, eq=False)
class _Prediction:
    """What the history alone says of one period. It covers the `fresh` tenants, and is zero for the rest."""

    period: int
    fresh: Mask
    mean: Array
    factors: Array
    diagonal: Array
    signs: Array
    margin: float
    theta: float


class Tenants:
    """The part of the state in which every array has one last-axis entry per tenant."""

    def __init__(self, settings: Settings, count: int) -> None:
        self.intake = Intake(count)
        self.model: Model = (
            Adaptive(settings.period_seconds, count) if settings.model == "adaptive" else ArimaGarch(count)
        )
        self.correlation = Correlation(count)
        self.surprises = Surprises(settings.period_seconds, count)


class Forecaster:
    def __init__(self, settings: Settings, tenants: int) -> None:
        self.settings = settings
        self.tenants = Tenants(settings, tenants)
        self.turbulence = Turbulence()
        self.calibration = Calibration(settings.epsilon)
        self.fitted_at = np.float64(-np.inf)
        self._prediction: _Prediction | None = None

    def forecast(self, period: int, expected: Array) -> Forecast:
        """`expected` stands in for tenants that have never been measured."""
        known, intake = self._predict(period), self.tenants.intake
        unknown = intake.age == 0
        mean = np.where(known.fresh, known.mean, np.where(unknown, expected, self.tenants.model.usual(period)))
        share = UNKNOWN_SD_SHARE * np.maximum(1 - intake.age / _SHORT_HISTORY, 0) ** 2
        share = np.where(known.fresh, share, np.maximum(share, _STALE_SD_SHARE))
        # θ was calibrated on the others, so for these it may count only so much more than a Gaussian one, and no less.
        gaussian = gaussian_theta(self.settings.epsilon)
        doubt = share * mean * min(max(known.theta, gaussian), _DOUBT_CEILING * gaussian) / known.theta
        factors = np.column_stack([known.factors, doubt]) if doubt.any() else np.ascontiguousarray(known.factors)
        return Forecast(mean, factors, known.diagonal, known.theta, self._basis(known.fresh))

    def observe(self, period: int, demand: Array, portions: Array | None = None) -> None:
        """Learn from a period's demand, and the portions that were guaranteed in it. None means all."""
        known, tenants = self._predict(period), self.tenants
        self._prediction = None
        limit = self.turbulence.limit(float(known.mean.sum()))
        sample = tenants.intake.take(period, demand, known.mean, limit)
        guaranteed = np.where(sample.scored, 1.0 if portions is None else portions, 0)
        if (deviation := _deviation(known.factors, known.diagonal, guaranteed)) > 0:
            true_error = float(guaranteed @ np.where(sample.scored, demand - known.mean, 0))
            self.calibration.learn(true_error / deviation / known.theta * known.margin, known.margin)
        if sample.scored.any():
            self.turbulence.learn(known.signs, float(sample.error.sum()), limit)
        tenants.model.learn(period, sample)
        tenants.correlation.learn(sample)
        tenants.surprises.learn(period, sample)

    def fit_due(self, period: int, every: int) -> Array | None:
        """The history to fit parameters on, if the model has any and they are `every` periods old or missing."""
        model, measured = self.tenants.model, self.tenants.intake.age.max()
        # While history is short, it is worth fitting again as soon as it has doubled.
        if (
            not isinstance(model, ArimaGarch)
            or measured <= MIN_SAMPLES
            or period - self.fitted_at < min(every, measured / 2)
        ):
            return None
        return model.recent(period)

    def adopt(self, period: int, parameters: Array) -> None:
        """Use the parameters that were fitted on the history before `period`."""
        assert isinstance(self.tenants.model, ArimaGarch)
        self.tenants.model.adopt(parameters)
        self.fitted_at, self._prediction = np.float64(period), None

    def _predict(self, period: int) -> _Prediction:
        if self._prediction is None or self._prediction.period != period:
            tenants = self.tenants
            fresh = tenants.intake.fresh(period)
            mean, variance = (column * fresh for column in tenants.model.predict(period))
            factors, diagonal = tenants.correlation.covariance(np.maximum(variance, (_LEAST_SD_SHARE * mean) ** 2))
            signs, margin = tenants.surprises.signs(period), self.calibration.margin()
            theta = self._theta(margin, self.turbulence.size(signs), _deviation(factors, diagonal, fresh.astype(float)))
            self._prediction = _Prediction(period, fresh, mean, factors, diagonal, signs, margin, theta)
        return self._prediction

    def _theta(self, margin: float, size: float, deviation: float) -> float:
        gaussian = gaussian_theta(self.settings.epsilon)
        if self.settings.theta == "gaussian" or deviation == 0 or self.turbulence.periods == 0:
            return gaussian
        return min(max(margin * size / (deviation + TINY), _THETA_RANGE[0]), _THETA_RANGE[1])

    def _basis(self, fresh: Mask) -> Indices:
        intake, model = self.tenants.intake, self.tenants.model
        basis = np.full(len(fresh), Basis.MODEL, dtype=np.intp)
        if isinstance(model, ArimaGarch):
            basis[~model.fitted] = Basis.UNFITTED
        basis[~intake.varied] = Basis.CONSTANT
        basis[intake.age < _SHORT_HISTORY] = Basis.SHORT_HISTORY
        basis[~fresh] = Basis.STALE
        basis[intake.age == 0] = Basis.NO_HISTORY
        return basis


def _deviation(factors: Array, diagonal: Array, portions: Array) -> float:
    common = portions @ factors
    return math.sqrt(common @ common + diagonal @ (portions * portions))
