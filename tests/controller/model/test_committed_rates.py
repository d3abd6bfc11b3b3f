import numpy as np
import pandas as pd
import pytest

from bandmarket.offline import population
from bandmarket.offline.memory_transport import MemoryTransport
from controller.model.reservation import committed_rates
from controller.model.rules import PoolRules, RoundSetup
from controller.model.settings import PoolSettings, Tenant
from forecasting.forecaster import Forecaster
from pricing.cost import PoolCost
from tenant_agent import Fixed
from tenant_agent.responder import Responder
from tests.support.ledgers import FIRST
from tests.support.machine import shared


@pytest.mark.parametrize("seed", range(20))
def test_rates_cover_each_portion_of_the_forecast_and_add_up_to_the_reservation(seed):
    random = np.random.default_rng(seed)
    count = random.integers(1, 30)
    mean, portions = random.lognormal(2, 2, count), random.choice([0, 0.3, 1], count)
    sd = mean * random.choice([0, 0.01, 2], count)
    # Loadings of both signs make tenants that hedge the others, whose marginal cost is below their mean.
    cost = PoolCost(mean, sd[:, None] * random.normal(size=(count, 2)), sd**2, 2.5, 1.0)
    rates = committed_rates(portions, cost.mean, cost.sd, cost.reservation(portions))
    assert (rates >= portions * mean).all()
    assert (rates[portions == 0] == 0).all()
    assert rates.sum() == pytest.approx(cost.reservation(portions))


def test_the_margin_is_shared_by_guaranteed_deviation():
    rates = committed_rates(np.array([1, 0.5, 1]), np.array([10, 40, 5]), np.array([1, 6, 0]), 43)
    assert list(rates) == [12, 26, 5]


def test_nothing_guaranteed_gives_rates_of_zero():
    assert list(committed_rates(np.zeros(2), np.ones(2), np.ones(2), 0)) == [0, 0]


@pytest.mark.parametrize("utility", ["everything", "mixed"])
def test_the_same_holds_for_real_rounds_on_abilene(utility):
    table = pd.read_csv(shared("traces/abilene.csv.gz"), index_col=0, nrows=300)
    table = table[table.mean().nlargest(60).index]
    names, demand = list(table.columns), table.to_numpy()
    rules = PoolRules(PoolSettings(tenants=tuple(Tenant(id=name, agent="all") for name in names)))
    utilities = (
        population.utilities(utility, population.sizes(demand)) if utility == "mixed" else [Fixed(portion=1)] * 60
    )
    agents = {"all": Responder(dict(zip(names, utilities, strict=True))).answer}
    forecaster = Forecaster(rules.forecast_settings, len(names))
    for row, mbps in enumerate(demand):
        period = FIRST.shifted(row)
        if row % 30 == 29:
            forecast = forecaster.forecast(period.index, rules.expected_mbps)
            setup = RoundSetup(rules, period, forecast, None)
            outcome, _ = MemoryTransport().play(setup.negotiation(), rules.roster, agents)
            made = setup.reservation(outcome, round_seconds=0, now=period.start)
            assert made.portions.any()
            assert (made.rates_mbps >= made.portions * forecast.mean).all()
            assert made.rates_mbps.sum() == pytest.approx(made.summary.total.reserved_mbps)
        forecaster.observe(period.index, mbps)
