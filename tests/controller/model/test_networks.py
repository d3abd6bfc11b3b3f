"""The rules of money on a tree of links, through the real rules and rounds, with agents that come and go."""

from dataclasses import replace

import numpy as np
import pytest
from msgspec import structs

from bandmarket_protocol.money import per_month
from controller.model.period import EPOCH
from controller.model.rules import PoolRules, RoundSetup
from controller.model.settings import Link, Pool, PoolSettings, Tenant
from controller.round.machine import Round
from forecasting.forecast import Forecast
from tests.controller.model.games import LIST, history, random_game
from tests.support.ledgers import FIRST


def on_two_sites(seed):
    game, random = random_game(seed)
    sites = ["east" if row % 2 else "west" for row in range(len(game.utilities))]
    tenants = [
        structs.replace(tenant, route=("uplink", site))
        for tenant, site in zip(game.settings.tenants, sites, strict=True)
    ]
    links = (
        Link(id="uplink", unit_cost=0.6 * LIST, capacity_mbps=random.uniform(0.5, 1.5) * game.forecast.mean.sum()),
        Link(id="east", unit_cost=0.4 * LIST, capacity_mbps=random.uniform(0.3, 0.9) * game.forecast.mean[1::2].sum()),
        Link(id="west", unit_cost=0.4 * LIST),
    )
    return replace(
        game, settings=structs.replace(game.settings, pool=Pool(), named_links=links, tenants=tuple(tenants))
    ), random


@pytest.mark.parametrize("seed", range(5))
def test_every_link_holds_and_only_those_who_cross_a_scarce_one_and_accept_its_price_pay_it(seed):
    game, random = on_two_sites(seed)
    for reservation, _, _ in history(game, random, 4):
        portions, behind_scarce = reservation.portions, np.zeros(len(reservation.tenants), dtype=bool)
        for link in reservation.links:
            assert link.reserved_mbps <= (link.capacity_mbps or np.inf)
            assert link.crossing.carried(reservation.rates_mbps).sum() <= link.reserved_mbps * (1 + 1e-9)
            behind_scarce[link.crossing.tenants] |= link.scarcity_price > 0
        assert (reservation.rates_mbps >= portions * reservation.mean_mbps * (1 - 1e-9)).all()

        list_charges, summary = reservation.list_prices * portions, reservation.summary
        cost = sum(link.unit_cost * link.reserved_mbps for link in reservation.links)
        assert (list_charges.sum(), summary.total.unit_cost * summary.total.reserved_mbps) == pytest.approx(
            (cost, cost)
        )
        assert reservation.charges[~behind_scarce] == pytest.approx(list_charges[~behind_scarce])
        for row, tenant in enumerate(game.settings.tenants):
            if tenant.agent is False:
                limit = (tenant.max_price_per_mbps_month or 0) / per_month(LIST, FIRST.length)
                assert reservation.charges[row] <= max(limit * list_charges[row], list_charges[row]) + 1e-9
                assert behind_scarce[row] or portions[row] == tenant.held_portion


@pytest.mark.parametrize("seed", range(3))
def test_an_absent_tenants_budget_holds_along_its_route(seed):
    game, _ = on_two_sites(seed)
    game.settings = structs.replace(
        game.settings, tenants=tuple(structs.replace(tenant, min_portion=0) for tenant in game.settings.tenants)
    )
    agents = [tenant.id for tenant in game.settings.tenants if tenant.agent_id]
    answered = game.play(agents)
    budget = 0.5 * float(answered.charges[answered.answered].max())
    absent = game.play([], game.play(agents, max_charge=budget))
    assert 0 < absent.charges[answered.answered].max() <= budget * (1 + 1e-9)


@pytest.mark.parametrize(
    ("prices", "routes", "told"),
    [
        ({}, [(), (), ()], {"one": LIST, "two": LIST}),
        ({"up": 0.3}, [("up",)] * 3, {"one": 0.3, "two": 0.3}),
        ({"up": 0.3, "east": 0.1}, [("up",), ("up",), {"up": 1, "east": 0.5}], {"one": 0.3, "two": 0.35}),
    ],
)
def test_an_agent_is_quoted_the_highest_list_price_of_its_tenants_routes(prices, routes, told):
    agents = {"a": "one", "b": "two", "c": "two"}
    tenants = tuple(
        Tenant(id=name, agent=agents[name], route=route) for name, route in zip(agents, routes, strict=True)
    )
    links = tuple(Link(id=link, unit_cost=price) for link, price in prices.items())
    rules = PoolRules(PoolSettings(tenants=tenants, named_links=links))
    setup = RoundSetup(rules, FIRST, Forecast.without_history(rules.expected_mbps, 0.01), None)
    round_ = Round(
        "r", setup.negotiation(), rules.roster, online=told, now=0, deadline=3, expires_at=EPOCH, billing=setup.billing
    )
    assert {agent: quote.billing.list_price for agent, quote in round_.advance(0)} == pytest.approx(told)
