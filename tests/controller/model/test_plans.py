import numpy as np
import pytest

from bandmarket.offline.memory_transport import MemoryTransport
from controller.model.plans import within_limits
from controller.model.reservation import committed_rates
from controller.model.rules import PoolRules, RoundSetup
from controller.model.settings import Link, PoolSettings, Tenant
from forecasting.forecast import Forecast
from pricing.cost import PoolCost
from tenant_agent import Logarithmic
from tenant_agent.responder import Responder
from tests.support.ledgers import FIRST

THETA = 2.33


def independent(mean, sd):
    mean, sd = np.array(mean, float), np.array(sd, float)
    return PoolCost(mean, np.zeros((len(mean), 1)), sd**2, THETA, 1.0)


@pytest.mark.parametrize("seed", range(40))
def test_whatever_is_bought_no_rate_or_price_is_above_the_limit(seed):
    random = np.random.default_rng(seed)
    count = random.integers(1, 30)
    mean = random.lognormal(2, 2, count)
    sd, limits = mean * random.choice([0, 0.01, 2], count), mean * random.choice([0.5, 1, 1.1, 3, np.inf], count)
    given = PoolCost(mean, sd[:, None] * random.normal(size=(count, 2)), sd**2, THETA, 1.0)
    cost, unlimited = within_limits(given, limits), np.isinf(limits)
    assert cost.alone[unlimited] == pytest.approx(given.alone[unlimited])
    for portions in (np.ones(count), np.eye(count)[0], random.choice([0, 0.3, 1], count)):
        rates = committed_rates(portions, cost.mean, cost.sd, cost.reservation(portions))
        assert (portions * cost.mean <= rates).all()
        assert (rates <= limits * (1 + 1e-9)).all()
        assert (cost.marginal_reservation(portions) <= limits * (1 + 1e-9)).all()


@pytest.mark.parametrize("seed", range(6))
def test_a_round_keeps_the_limits_where_they_bind_on_some_links_only(seed):
    random, count = np.random.default_rng(seed), 12
    mean = random.uniform(5, 50, count)
    limits = [*(mean[:8] * random.choice([0.8, 2, 2.5], 8)).tolist(), *[None] * 4]
    routes = [{"up": 1.0, "east": 0.5}] * 8 + [{"up": 1.0, "west": 1.0}] * 4
    tenants = tuple(
        Tenant(id=f"t{row}", agent="all", limit_mbps=limits[row], route=routes[row]) for row in range(count)
    )
    links = (Link(id="up", capacity_mbps=300), Link(id="east"), Link(id="west"), Link(id="unused"))
    rules = PoolRules(PoolSettings(tenants=tenants, named_links=links))
    forecast = Forecast(mean, np.zeros((count, 1)), mean**2, THETA, np.zeros(count, int), link_thetas={"east": 3.0})
    setup, responder = (
        RoundSetup(rules, FIRST, forecast, None),
        Responder({each.id: Logarithmic(2) for each in tenants}),
    )
    outcome, _ = MemoryTransport().play(setup.negotiation(), rules.roster, {"all": responder.answer})
    made = setup.reservation(outcome, round_seconds=0, now=FIRST.start)
    assert made.summary.status == "converged"
    assert made.portions.any()
    assert (made.portions * made.mean_mbps <= made.rates_mbps * (1 + 1e-9)).all()
    assert (made.rates_mbps <= rules.plans.most_mbps).all()
    assert (made.list_prices <= made.route_list_prices * rules.plans.most_mbps * (1 + 1e-9)).all()
    assert made.list_prices @ made.portions == pytest.approx(sum(k.unit_cost * k.reserved_mbps for k in made.links))


def test_limits_that_do_not_bind_change_nothing():
    cost = independent([10, 20], [1, 5])
    assert within_limits(cost, np.array([np.inf, 32])) is cost


def test_a_pool_of_tenants_that_swing_up_to_their_limits_keeps_its_margin():
    given, everyone = independent([50] * 400, [50] * 400), np.ones(400)
    reserved = within_limits(given, np.full(400, 100.0)).reservation(everyone)
    assert reserved == pytest.approx(given.reservation(everyone))
    totals = 100 * np.random.default_rng(0).binomial(400, 0.5, 100_000)
    assert (totals > reserved).mean() == pytest.approx(0.01, abs=0.003)


def test_a_few_such_tenants_reserve_their_limits():
    assert within_limits(independent([50] * 3, [50] * 3), np.full(3, 100.0)).reservation(np.ones(3)) == pytest.approx(
        300
    )


def test_nobody_pays_for_the_deviation_of_a_tenant_that_is_forecast_at_its_limit():
    limits, everyone = np.array([100.0] + [20.0] * 50), np.ones(51)
    cost = within_limits(independent([150] + [10] * 50, [80] + [8] * 50), limits)
    without = independent([10] * 50, [8] * 50)
    assert cost.marginal_reservation(everyone) == pytest.approx([100, *without.marginal_reservation(everyone[1:])])
