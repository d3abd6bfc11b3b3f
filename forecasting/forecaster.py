"""The whole forecast, learnt one period at a time.

    sample_filter   marks gaps and caps outliers
    models          each tenant's mean and variance, and the correlation that joins the variances into Σ
    calibration     θ, for the whole pool and for each link, from that total's own errors

Tenants with little or no recent history get a wide deviation on top, and take no part in the calibration.

Periods go by their index since the epoch. The state is a pure function of what has been observed;
`state` saves and restores it.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from bandmarket_runtime.arrays import Array, Indices, Mask
from forecasting.calibration import Calibration, ExcessDemand, TenantPrediction, TotalPrediction
from forecasting.fitting import MIN_SAMPLES
from forecasting.forecast import UNKNOWN_SD_SHARE, Basis, Forecast, gaussian_theta
from forecasting.models import Adaptive, ArimaGarch, Correlation, Model, ModelName
from forecasting.sample_filter import SampleFilter
from pricing.crossing import EVERYONE, Crossing

ThetaRule = Literal["calibrated", "gaussian"]

_SHORT_HISTORY = 12  # periods over which a new tenant's extra deviation fades
_STALE_SD_SHARE = 0.2  # of the mean: the extra deviation of a tenant that is no longer measured
_MOST_GAUSSIAN_MARGINS = 1.5
_LEAST_SD_SHARE = 1e-3  # of the mean, so that even a constant tenant has a margin


@dataclass(frozen=True)
class Settings:
    """A saved state is restored only under the settings that it was learnt with."""

    period_seconds: float
    epsilon: float = 0.01
    model: ModelName = "adaptive"
    theta: ThetaRule = "calibrated"
    peak: bool = False
    """Whether the demand that it is fed is each period's peak, rather than its mean."""


@dataclass(frozen=True, eq=False)
class _Prediction:
    """All that is predicted for one period, kept until its demand is known."""

    period: int
    tenants: TenantPrediction
    pool: TotalPrediction
    links: Mapping[str, TotalPrediction]


class TenantState:
    """The part of the state in which every array has one last-axis entry per tenant."""

    def __init__(self, settings: Settings, count: int) -> None:
        self.missed = np.zeros(count)  # counted by `controller.forecasts`, and here to be saved with the rest
        self.sample_filter = SampleFilter(count)
        self.model: Model = (
            Adaptive(settings.period_seconds, count) if settings.model == "adaptive" else ArimaGarch(count)
        )
        self.correlation = Correlation(count)
        self.excess = ExcessDemand(settings.period_seconds, count)


class Forecaster:
    """Owns everything that has been learnt about one pool, with tenants known by their position.

    The controller, `replay` and `compare` call `forecast` before a period and `observe` after it, in order of
    time. It does no I/O: where the model needs a slow fit, `fit_due` hands out the history and `adopt` takes
    the result. Any array added here or in a part needs a row in the tables of `state`.
    """

    def __init__(self, settings: Settings, tenants: int, crossings: Mapping[str, Crossing] | None = None) -> None:
        """`crossings` says who crosses each link, by its id."""
        self.settings = settings
        self.tenants = TenantState(settings, tenants)
        calibration = partial(Calibration, epsilon=settings.epsilon, gaussian=settings.theta == "gaussian")
        self.pool = calibration(EVERYONE)
        self.links = {link: calibration(crossing) for link, crossing in (crossings or {}).items()}
        self.rerouted = False
        """Set by `state` if a link is new, or was calibrated on other routes than today's."""
        self.fitted_at = np.float64(-np.inf)
        self._prediction: _Prediction | None = None

    @property
    def never_measured(self) -> Mask:
        return np.asarray(self.tenants.sample_filter.age == 0)

    def forecast(self, period: int, expected: Array) -> Forecast:
        """`expected` stands in for tenants that have never been measured."""
        prediction, sample_filter = self._predict(period), self.tenants.sample_filter
        predicted, theta = prediction.tenants, prediction.pool.theta
        unknown = self.never_measured
        mean = np.where(predicted.fresh, predicted.mean, np.where(unknown, expected, self.tenants.model.usual(period)))
        sd_share = UNKNOWN_SD_SHARE * np.maximum(1 - sample_filter.age / _SHORT_HISTORY, 0) ** 2
        sd_share = np.where(predicted.fresh, sd_share, np.maximum(sd_share, _STALE_SD_SHARE))
        # θ was calibrated on the others, so for these it may count only so much more than a Gaussian one, and no less.
        gaussian = gaussian_theta(self.settings.epsilon)
        bounded_theta = min(max(theta, gaussian), _MOST_GAUSSIAN_MARGINS * gaussian)
        extra_sd = sd_share * mean * bounded_theta / theta
        # As one more factor, it is fully correlated: nothing shows yet that pooling these tenants saves anything.
        factors = (
            np.column_stack([predicted.factors, extra_sd])
            if extra_sd.any()
            else np.ascontiguousarray(predicted.factors)
        )
        return Forecast(
            mean,
            factors,
            predicted.diagonal,
            theta,
            self._basis(predicted.fresh),
            link_thetas={link: total.theta for link, total in prediction.links.items()},
            allowance_factors=int(extra_sd.any()),
        )

    def observe(
        self, period: int, demand: Array, portions: Array | None = None, lower_bounds: Mask | None = None
    ) -> None:
        """Learn from a period's demand, and the portions that were guaranteed in it. None means all.

        `lower_bounds` marks the tenants that were throttled, and wanted at least their `demand`.
        """
        prediction, tenants = self._predict(period), self.tenants
        self._prediction = None
        predicted, limit = prediction.tenants, prediction.pool.limit
        held = np.zeros(len(demand), dtype=bool)
        if lower_bounds is not None and lower_bounds.any():
            # A bound below what we expected says nothing new, so the tenant stays where it was. It may rise with its
            # forecast, but only to its usual level: a forecast that fed on itself could drift without end.
            usual = tenants.model.usual(period)
            forecast = np.where(predicted.fresh, predicted.mean, usual)
            level = np.maximum(tenants.sample_filter.last, np.minimum(forecast, usual))
            # A bound between that level and the forecast raises the level, but does not show the forecast too high.
            held = lower_bounds & (demand < np.maximum(level, forecast))
            demand = np.where(held, np.maximum(demand, level), demand)
        sample = tenants.sample_filter.take(
            period,
            demand,
            predicted.mean,
            held,
            modelled=predicted.modelled,
            limit=limit,
            largest_burst=self.pool.error_scale.largest_burst(limit),
        )
        errors = np.where(sample.scored, demand - predicted.mean, 0)
        guaranteed = np.where(sample.scored, 1.0 if portions is None else portions, 0)
        self.pool.learn(prediction.pool, sample, errors, guaranteed)
        for link, calibration in self.links.items():
            calibration.learn(prediction.links[link], sample, errors, guaranteed)
        tenants.model.learn(period, sample)
        tenants.correlation.learn(sample)
        tenants.excess.learn(period, sample)

    def fit_due(self, period: int, every: int) -> Array | None:
        """The history to fit parameters on, if the model has any and they are `every` periods old or missing."""
        model, measured = self.tenants.model, self.tenants.sample_filter.age.max()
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

    def adopt_fit_of(self, other: "Forecaster") -> None:
        """Take over the fitted parameters, if there are any, of a forecaster with the same settings and tenants."""
        model = other.tenants.model
        if isinstance(model, ArimaGarch) and np.isfinite(other.fitted_at):
            self.adopt(int(other.fitted_at), np.where(model.fitted, model.parameters, np.nan))

    def _predict(self, period: int) -> _Prediction:
        """Kept until the next `observe`, which scores the same prediction that `forecast` used."""
        if self._prediction is None or self._prediction.period != period:
            predicted = self._predict_tenants(period)
            links = {link: calibration.predict(predicted) for link, calibration in self.links.items()}
            self._prediction = _Prediction(period, predicted, self.pool.predict(predicted), links)
        return self._prediction

    def _predict_tenants(self, period: int) -> TenantPrediction:
        tenants, sample_filter = self.tenants, self.tenants.sample_filter
        fresh = sample_filter.fresh(period)
        modelled, variance = tenants.model.predict(period)
        mean = np.maximum(modelled, sample_filter.confirmed) * fresh
        variance = np.maximum(variance * fresh, (_LEAST_SD_SHARE * mean) ** 2)
        factors, diagonal = tenants.correlation.covariance(variance)
        return TenantPrediction(
            fresh=fresh,
            modelled=modelled,
            mean=mean,
            factors=factors,
            diagonal=diagonal,
            last=np.maximum(sample_filter.last, sample_filter.burst),
            recent_excess_squared=tenants.excess.recent_squared,
            daily_excess=tenants.excess.daily.at(period),
        )

    def _basis(self, fresh: Mask) -> Indices:
        """Where several apply, the later assignment wins."""
        sample_filter, model = self.tenants.sample_filter, self.tenants.model
        basis = np.full(len(fresh), Basis.MODEL, dtype=np.intp)
        if isinstance(model, ArimaGarch):
            basis[~model.fitted] = Basis.UNFITTED
        basis[~sample_filter.varied] = Basis.CONSTANT
        basis[sample_filter.age < _SHORT_HISTORY] = Basis.SHORT_HISTORY
        basis[~fresh] = Basis.STALE
        basis[sample_filter.age == 0] = Basis.NO_HISTORY
        return basis
