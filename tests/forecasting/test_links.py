from dataclasses import replace

import numpy as np
import pytest

from controller.forecasts import let_go
from controller.model.bookings import with_bookings
from forecasting import state
from forecasting.forecaster import Forecaster, Settings
from pricing.crossing import EVERYONE, crossing_of

NAMES = ("calm", "bursty", "other", "new")
EXPECTED = np.full(4, 100.0)
PERIODS = 200
CROSSINGS = {
    "all": EVERYONE,
    "calm": crossing_of(4, {0: 1.0, 3: 0.5}),
    "bursty": crossing_of(4, {1: 1.0}),
    "half": crossing_of(4, {1: 0.5}),
    "unused": crossing_of(4, {}),
}


def train(crossings, tenants=4):
    random, forecaster = np.random.default_rng(1), Forecaster(Settings(600.0), tenants, crossings)
    for period in range(PERIODS):
        demand = [random.uniform(95, 105), 100 + 10 * random.pareto(1.5), random.normal(100, 5), np.nan]
        forecaster.observe(period, np.array(demand[:tenants]), random.uniform(0.5, 1, 4)[:tenants])
    return forecaster


@pytest.fixture(scope="module")
def trained():
    return train(CROSSINGS)


def thetas(forecaster):
    return forecaster.forecast(PERIODS, np.full(len(forecaster.never_measured), 100.0)).link_thetas


def margins(forecast):
    return forecast.theta * np.sqrt((forecast.factors**2).sum(axis=1) + forecast.diagonal)


def test_each_link_is_calibrated_on_its_own_errors_and_the_pool_as_without_links(trained):
    found = thetas(trained)
    assert found["all"] == trained.forecast(PERIODS, EXPECTED).theta == train({}).forecast(PERIODS, EXPECTED).theta
    assert found["calm"] == pytest.approx(train({}, tenants=1).forecast(PERIODS, EXPECTED[:1]).theta, rel=0.01)
    assert found["calm"] != pytest.approx(found["all"], rel=0.1)
    assert found["half"] == pytest.approx(found["bursty"])


def test_a_new_or_booked_tenants_margin_does_not_depend_on_the_links_theta(trained):
    forecast = replace(trained.forecast(PERIODS, EXPECTED), link_thetas={"link": 40.0})
    forecast = let_go(forecast.rearranged(np.array([0, 3, -1]), EXPECTED[:3], 0.01), np.zeros(3), 10)
    on_link = forecast.on_link("link", crossing_of(3, {0: 1.0, 1: 0.5, 2: 1.0}))
    assert margins(on_link) == pytest.approx(margins(forecast) * [40 / forecast.theta, 0.5, 1])

    booked = with_bookings(forecast, np.array([0, 0, 900.0]), np.array([0, 0, 5000.0]))
    assert margins(booked.on_link("link", EVERYONE))[2] == pytest.approx(margins(booked)[2])
    assert margins(booked)[2] > margins(forecast)[2]


def test_links_are_restored_by_id_whatever_the_order_of_links_and_tenants(trained):
    tenants = ("late", "new", "calm", "bursty")
    crossings = {"bursty": crossing_of(4, {3: 1.0}), "calm": crossing_of(4, {0: 1.0, 1: 0.5, 2: 1.0})}
    restored = state.restore(state.save(trained, NAMES), trained.settings, tenants, crossings=crossings)
    assert thetas(restored) == pytest.approx({link: thetas(trained)[link] for link in crossings})
    assert not restored.rerouted


@pytest.mark.parametrize("change", [{"added": EVERYONE}, {"half": crossing_of(4, {1: 0.6})}, {"unused": EVERYONE}])
def test_a_new_link_or_route_is_noticed_and_the_other_links_keep_their_theta(trained, change):
    restored = state.restore(state.save(trained, NAMES), trained.settings, NAMES, crossings=CROSSINGS | change)
    for moved in (restored, state.rearranged(trained, NAMES, NAMES, CROSSINGS | change)):
        assert moved.rerouted
        assert thetas(moved)["calm"] == thetas(trained)["calm"]
