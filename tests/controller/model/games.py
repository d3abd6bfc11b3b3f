"""Pools with a fixed forecast and known utilities, played through the real rules and the real round."""

from dataclasses import dataclass

import numpy as np
from msgspec import structs

from bandmarket.offline.memory_transport import MemoryTransport
from bandmarket.offline.problem import Problem
from bandmarket_protocol.money import per_month
from controller.model.period import Period
from controller.model.rules import PoolRules, RoundSetup
from controller.model.settings import Pool, PoolSettings, RoundSettings, Tenant
from forecasting.forecast import Forecast
from pricing.market import Market
from tenant_agent import Linear, Logarithmic, Step, Steps
from tenant_agent.responder import Responder
from tests.support.ledgers import FIRST

LIST = 0.5


@dataclass
class Game:
    settings: PoolSettings
    forecast: Forecast
    utilities: dict

    def play(self, online, previous=None, max_charge=None):
        rules = PoolRules(self.settings)
        period = Period.containing(previous.summary.period.end, self.settings.schedule.period) if previous else FIRST

        def agent(name):
            answer = Responder({name: self.utilities[name]}).answer
            return lambda quote: structs.replace(answer(quote), max_charges=max_charge and [max_charge])

        setup = RoundSetup(rules, period, self.forecast, previous)
        outcome, _ = MemoryTransport().play(setup.negotiation(), rules.roster, {name: agent(name) for name in online})
        return setup.reservation(outcome, round_seconds=0, now=period.start)

    def problem(self, lower=None, upper=None):
        tenants, pool = self.settings.tenants, self.settings.pool
        lower = np.array([tenant.min_portion for tenant in tenants]) if lower is None else lower
        upper = np.ones(len(tenants)) if upper is None else upper
        market = Market.on_one_link(PoolRules(self.settings).cost(self.forecast), lower, upper, pool.capacity_mbps)
        return Problem(market, list(self.utilities), list(self.utilities.values()))

    def surplus(self, portions, charges):
        problem = self.problem()
        cost, rows = problem.market.cost, np.arange(len(portions))
        return problem.responder.values(rows, cost.mean, cost.sd, portions[:, None])[:, 0] - charges


def on_order(name, times_list=None, **keys):
    limit = times_list and per_month(times_list * LIST, FIRST.length)
    return Tenant(id=name, agent=False, max_price_per_mbps_month=limit, **keys)


def random_game(seed, method="ladder"):
    random = np.random.default_rng(seed)
    count = int(random.integers(2, 9))
    mean = random.lognormal(4, 1, count)
    factors, diagonal = (
        mean[:, None] * random.normal(0.05, 0.15, (count, 2)),
        (mean * random.uniform(0, 0.3, count)) ** 2,
    )
    tenants, utilities = [], {}
    for name in map("t{}".format, range(count)):
        keys = {"min_portion": random.choice([0, 0, 0.1]), "default_portion": random.uniform(0.1, 1)}
        agentless = random.random() < 0.35
        tenants.append(on_order(name, random.choice([None, 1.5, 3]), **keys) if agentless else Tenant(id=name, **keys))
        value = random.uniform(0.4, 4)
        kinds = [Linear(value), Steps([Step(up_to=0.45, value=value), Step(value=value / 3)]), Logarithmic(value / 4)]
        utilities[name] = kinds[random.integers(3)]
    pool = Pool(capacity_mbps=random.uniform(0.25, 1.2) * mean.sum())
    chosen = PoolSettings(pool=pool, round=RoundSettings(method=method, hold_periods=2), tenants=tuple(tenants))
    return Game(chosen, Forecast(mean, factors, diagonal, 2.33, np.zeros(count, int)), utilities), random


def history(game, random, periods=5):
    """Reservations, each with the one before it and the agents that were online."""
    agents, previous = list(PoolRules(game.settings).roster.agents), None
    for _ in range(periods):
        online = [agent for agent in agents if random.random() < 0.55]
        reservation = game.play(online, previous)
        yield reservation, previous, online
        previous = reservation
