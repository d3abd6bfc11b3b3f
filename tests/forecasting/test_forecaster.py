import numpy as np
import pytest

from forecasting import state
from forecasting.fitting import fit_all
from forecasting.forecast import Basis, gaussian_theta
from forecasting.forecaster import Forecaster, Settings

MODELS = ["adaptive", "arima-garch"]


def traffic(periods, tenants=6, seed=0):
    """A daily rhythm with skewed, heavy-tailed noise that is partly shared."""
    random = np.random.default_rng(seed)
    rhythm = 1 + 0.4 * np.sin(2 * np.pi * np.arange(periods) / 144)[:, None]
    noise = 0.05 * random.standard_t(4, (periods, tenants)) + 0.04 * random.normal(size=(periods, 1))
    return random.uniform(20, 200, tenants) * rhythm * np.exp(np.clip(noise, -1, 1))


def reserved(forecast, portions=None):
    portions = np.ones(len(forecast.mean)) if portions is None else portions
    variance = np.sum((portions @ forecast.factors) ** 2) + forecast.diagonal @ portions**2
    return forecast.mean @ portions + forecast.theta * np.sqrt(variance)


def forecasts(demand, expected=0.0, **settings):
    forecaster = Forecaster(Settings(600, **settings), demand.shape[1])
    made = []
    with np.errstate(divide="raise", invalid="raise", over="raise"):
        for period, row in enumerate(demand):
            made.append(forecaster.forecast(period, np.full(len(row), expected)))
            forecaster.observe(period, row)
    return made


def reservations(demand, **settings):
    return np.array([reserved(forecast) for forecast in forecasts(demand, **settings)])


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("epsilon", [0.01, 0.05])
def test_violations_track_epsilon_on_heavy_tails(model, epsilon):
    demand = traffic(4000)
    violated = demand.sum(axis=1) > reservations(demand, model=model, epsilon=epsilon)
    assert violated[500:].mean() == pytest.approx(epsilon, rel=0.35)
    assert violated[1:100].mean() <= 2 * epsilon  # cautious while history is short


def test_the_answer_is_the_same_in_any_unit():
    demand = traffic(400)
    for unit in (1e-6, 1e6):
        assert reservations(demand * unit) / unit == pytest.approx(reservations(demand), rel=1e-4)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("length", "factor"), [(1, 1e7), (6, 50)])
def test_an_absurd_sample_or_a_burst_is_forgotten_within_a_day(model, length, factor):
    demand = traffic(1600)
    spoilt = demand.copy()
    spoilt[1100 : 1100 + length, 0] *= factor
    ratio = reservations(spoilt, model=model)[1100:] / reservations(demand, model=model)[1100:]
    assert ratio[144:].mean() < 1.08
    assert length > 1 or ratio.max() < 5


def bursts(periods, idle, length, seed=0):
    """One tenant that is idle but for a burst of 50 to 150 Mbit/s in about 2% of the periods."""
    random = np.random.default_rng(seed)
    demand = idle * random.uniform(0.5, 1.5, periods)
    for start in np.flatnonzero(random.random(periods) < 0.02 / length):
        demand[start : start + length] = random.uniform(50, 150)
    return demand


@pytest.mark.parametrize(("idle", "length"), [(0.0, 1), (0.002, 1), (0.002, 4)])
def test_a_tenant_that_is_idle_between_bursts_loses_no_more_than_simple_policies(idle, length):
    demand, week = bursts(2000, idle, length), 1008
    made = forecasts(demand[:, None])[week:]
    ours = np.array([reserved(forecast) for forecast in made])
    weeks_before = np.lib.stride_tricks.sliding_window_view(demand[:-1], week)
    level = np.quantile(weeks_before, 0.99, axis=1)
    step = weeks_before[:, -1] + np.quantile(np.diff(weeks_before), 0.99, axis=1)

    def loss(reservation):
        excess = demand[week:] - reservation
        return np.maximum(0.99 * excess, -0.01 * excess).mean()

    assert loss(ours) < 1.15 * min(loss(level), loss(step))
    assert ours.mean() < demand.max()
    assert np.mean([forecast.theta >= 100 for forecast in made]) < 0.01


def test_a_forecast_does_not_overshoot_when_a_steady_tenant_first_changes():
    demand = np.concatenate([np.full(300, 10.0), np.full(50, 20.0)])
    assert max(forecast.mean[0] for forecast in forecasts(demand[:, None])) < 40


def test_a_lasting_jump_is_covered_from_its_third_period():
    demand = traffic(700)
    demand[600:, 0] *= 100
    assert (reservations(demand) > demand.sum(axis=1))[602:].mean() > 0.9


@pytest.mark.parametrize("model", MODELS)
def test_each_odd_tenant_gets_a_sound_forecast_and_a_reason(model):
    demand = traffic(400, tenants=7)
    demand[:, 0], demand[:, 1], demand[:, 2] = 42.0, 0.0, np.nan
    demand[:395, 3], demand[300:, 4], demand[::3, 5] = np.nan, np.nan, np.nan
    *_, before, last = forecasts(demand, expected=10.0, model=model)
    sd = np.sqrt((last.factors**2).sum(axis=1) + last.diagonal)
    modelled = Basis.MODEL if model == "adaptive" else Basis.UNFITTED
    assert (
        list(last.basis) == [Basis.CONSTANT] * 2 + [Basis.NO_HISTORY, Basis.SHORT_HISTORY, Basis.STALE] + [modelled] * 2
    )
    assert list(last.mean[:3]) == [42, 0, 10]
    assert sd[1] == 0
    assert all(last.theta * sd[2:5] >= 0.19 * gaussian_theta(0.01) * last.mean[2:5])
    assert last.mean[4] >= demand[299, 4]
    assert last.mean[4] == pytest.approx(before.mean[4], rel=0.2)
    assert last.mean[5] == pytest.approx(np.nanmean(demand[-5:, 5]), rel=0.3)


def test_a_pool_that_is_constant_or_silent_reserves_about_its_demand():
    assert reservations(np.full((300, 3), 7.0))[-1] == pytest.approx(21, rel=0.01)
    assert reservations(np.zeros((300, 3)))[-1] == 0


def test_correlation_is_learnt_with_its_sign():
    swing = np.random.default_rng(0).normal(0, 10, 800)
    factors = forecasts(100 + np.column_stack([swing, swing, -swing]))[-1].factors
    covariance = factors @ factors.T
    assert covariance[0, 1] > 50
    assert covariance[0, 2] < -50


@pytest.mark.parametrize("model", MODELS)
def test_a_saved_state_carries_on_exactly_and_follows_tenants_by_name(model):
    demand, names, settings = traffic(300, 3), ["a", "b", "c"], Settings(600, model=model)
    unbroken = Forecaster(settings, 3)
    for period in range(200):
        unbroken.observe(period, demand[period])
    saved = state.save(unbroken, names)
    moved = state.restore(saved, settings, ["c", "new", "a"]).forecast(200, np.full(3, 5.0))
    mean = unbroken.forecast(200, np.zeros(3)).mean
    assert list(moved.mean) == [mean[2], 5.0, mean[0]]

    restored = state.restore(saved, settings, names)
    for period in range(200, 300):
        assert reserved(restored.forecast(period, demand[0])) == reserved(unbroken.forecast(period, demand[0]))
        for forecaster in (restored, unbroken):
            forecaster.observe(period, demand[period])
    assert state.restore(saved, Settings(900, model=model), names) is None
    assert state.restore(saved[:-50], settings, names) is None


def test_a_fit_recovers_known_parameters_in_any_unit_and_leaves_out_what_it_cannot_fit():
    random, steps, error, variance = np.random.default_rng(0), [0.0], 0.0, 1.0
    for _ in range(3000):
        variance = 0.1 + 0.2 * error**2 + 0.7 * variance
        before, error = error, np.sqrt(variance) * random.normal()
        steps.append(0.6 * steps[-1] + 0.3 * before + error)
    series = 1000 + np.cumsum(steps)
    fitted = fit_all(np.column_stack([series, series * 1e-6, np.full(len(series), 5.0)]), seconds=None)
    assert fitted[:, 0] == pytest.approx([0.6, 0.3, 0.1, 0.2, 0.7], abs=0.06)
    assert fitted[:, 1] == pytest.approx(fitted[:, 0] * [1, 1, 1e-12, 1, 1], rel=1e-2)
    assert np.isnan(fitted[:, 2]).all()


def test_a_fit_that_runs_out_of_time_is_killed_and_gives_nothing():
    assert np.isnan(fit_all(traffic(500), seconds=0)).all()
