"""One of eight small tenants downloads at many times its usual rate."""

import numpy as np
import pytest

from tests.forecasting.test_forecaster import forecasts, reserved

USUAL, AFTER = 4.0, 30

each_seed = pytest.mark.parametrize("seed", range(4))


def pool(seed, history, burst, memory=-0.4):
    """With a negative `memory` a high period is made up for in the next, as with video in chunks."""
    noise = np.random.default_rng(seed).normal(0, 0.1 * np.sqrt(1 - memory**2), (history + AFTER, 8))
    for period in range(1, len(noise)):
        noise[period] += memory * noise[period - 1]
    demand = USUAL * np.exp(noise)
    demand[history : history + len(burst), 0] = burst
    return demand


def means_from(history, demand):
    return np.array([forecast.mean[0] for forecast in forecasts(demand)[history:]])


@each_seed
@pytest.mark.parametrize("burst", [[20], [20, 73], [38, 73, 38], [24, 4, 4, 73, 38, 4, 4, 50, 4, 73, 73, 20]], ids=str)
def test_a_burst_never_takes_a_forecast_far_below_the_usual_level(seed, burst):
    assert means_from(200, pool(seed, 200, burst)).min() > 0.75 * USUAL


@each_seed
def test_a_burst_of_one_period_is_not_forecast_to_go_on(seed):
    assert means_from(200, pool(seed, 200, [73])).max() < 73 / 4


def test_a_tenant_whose_rises_usually_go_on_is_not_forecast_far_above_its_burst():
    demand = pool(0, 200, [15, 30])
    demand[:200, 0] = USUAL + np.sin(np.arange(200) / 3)
    assert means_from(200, demand).max() < 1.15 * 30


@each_seed
def test_a_young_pool_does_not_reserve_several_times_its_bursts(seed):
    demand = pool(seed, 30, [24, 4, 4, 73, 38, 4, 4, 50, 4, 73, 73, 20])
    assert max(map(reserved, forecasts(demand)[30:])) < 2.2 * demand.sum(axis=1).max()


@each_seed
def test_a_lasting_jump_is_forecast_from_its_third_period_without_falling_back(seed):
    means = means_from(200, pool(seed, 200, [73] * AFTER))
    assert means[2:5] == pytest.approx(73, rel=0.1)
    assert means[20:] == pytest.approx(73, rel=0.25)


@each_seed
def test_a_lasting_fall_is_followed(seed):
    means = means_from(200, pool(seed, 200, [0.4] * AFTER, memory=0.9))
    assert means[5:].max() < USUAL / 3


def test_a_pool_that_was_always_idle_follows_its_first_traffic_at_once():
    demand = np.concatenate([np.zeros(200), np.full(5, 20.0)])[:, None]
    assert means_from(201, demand) == pytest.approx(20, rel=0.1)
