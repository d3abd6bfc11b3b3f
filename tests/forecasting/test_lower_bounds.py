import numpy as np
import pytest

from forecasting import state
from forecasting.forecaster import Forecaster, Settings
from tests.forecasting.test_forecaster import MODELS, reserved, traffic

TENANTS = 20
NAMES = tuple(map(str, range(TENANTS)))
ALL, NOTHING = np.ones(TENANTS, dtype=bool), np.zeros(TENANTS)

each_model = pytest.mark.parametrize("model", MODELS)


def history(shape, periods=400):
    if shape == "daily":
        return traffic(periods, TENANTS, seed=1)
    noise = np.random.default_rng(2).normal(1, 0.005, (periods, TENANTS))
    return noise * np.linspace(*{"rising": (20, 200), "falling": (200, 20)}[shape], periods)[:, None]


def taught(model, demand):
    forecaster = Forecaster(Settings(600, model=model), TENANTS)
    for period, row in enumerate(demand):
        forecaster.observe(period, row)
    return forecaster


def mean_after(forecaster, period, demand, lower_bounds=None):
    copy = state.rearranged(forecaster, NAMES, NAMES)
    copy.observe(period, demand, lower_bounds=lower_bounds)
    return copy.forecast(period + 1, NOTHING).mean


@each_model
@pytest.mark.parametrize("shape", ["daily", "rising", "falling"])
def test_a_lower_bound_never_leaves_a_forecast_below_where_no_sample_would(model, shape):
    demand, random = history(shape), np.random.default_rng(3)
    forecaster = taught(model, demand[:300])
    for period in range(300, 400):
        bounds = forecaster.forecast(period, NOTHING).mean * random.uniform(0.7, 1, TENANTS)
        without = mean_after(forecaster, period, np.full(TENANTS, np.nan))
        assert (mean_after(forecaster, period, bounds, ALL) >= without * (1 - 1e-9)).all()
        forecaster.observe(period, demand[period])


@each_model
def test_a_bound_just_below_the_forecast_is_not_learnt_as_an_error(model):
    forecaster = taught(model, history("rising"))
    scores, errors = len(forecaster.pool.margin.scores), forecaster.pool.error_scale.periods
    forecaster.observe(400, 0.9999 * forecaster.forecast(400, NOTHING).mean, lower_bounds=ALL)
    assert (len(forecaster.pool.margin.scores), forecaster.pool.error_scale.periods) == (scores, errors)


@each_model
def test_a_lower_bound_after_a_long_gap_counts_as_the_forecast_and_not_as_the_last_sample(model):
    forecaster = taught(model, history("daily")[:396])  # it ends at the day's low, and the gap at its peak
    before = forecaster.forecast(468, NOTHING).mean
    assert mean_after(forecaster, 468, 0.1 * before, ALL) == pytest.approx(mean_after(forecaster, 468, before))


@each_model
def test_a_bound_above_the_forecast_counts_as_a_measurement(model):
    forecaster = taught(model, history("daily"))
    higher = 1.5 * forecaster.forecast(400, NOTHING).mean
    assert list(mean_after(forecaster, 400, higher, ALL)) == list(mean_after(forecaster, 400, higher))


@each_model
@pytest.mark.parametrize("shape", ["daily", "rising", "falling"])
@pytest.mark.parametrize("portion", [0.5, 0.99])
def test_a_long_run_of_lower_bounds_stays_within_the_range_of_recent_demand(model, shape, portion):
    """Each bound is a portion of the forecast, as a shaper makes it, so a forecast could feed on itself."""
    demand = history(shape)
    forecaster, made = taught(model, demand), []
    for period in range(400, 400 + 7 * 144):
        made.append(forecaster.forecast(period, NOTHING))
        forecaster.observe(period, portion * made[-1].mean, lower_bounds=ALL)
    means = np.array([forecast.mean for forecast in made])
    assert (means >= 0.9 * np.minimum(demand[-144:].min(axis=0), means[0])).all()
    assert (means <= 1.2 * demand[-288:].max(axis=0)).all()  # it may return to its usual level, but not pass it
    assert max(map(reserved, made)) <= 1.5 * demand.sum(axis=1).max()
