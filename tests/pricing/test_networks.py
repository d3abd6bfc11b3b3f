"""Rounds on several links: the proof is sound, every capacity holds, and standing orders give way where they must."""

import csv
from dataclasses import replace

import numpy as np
import pytest

from bandmarket.offline.memory_transport import MemoryTransport
from bandmarket.offline.problem import read_problem
from bandmarket.offline.solve import solve
from bandmarket_runtime.errors import UserError
from pricing.cost import PoolCost
from pricing.crossing import crossing_of
from pricing.market import Market
from pricing.negotiation import Negotiation
from pricing.network import Network, PricedLink
from pricing.orders import Orders
from pricing.provider import newton
from tenant_agent import Fixed
from tests.pricing.test_certificate import SHAPES, awkward_problem
from tests.support.machine import shared
from tests.support.markets import random_problem, spread
from tests.support.reference import optimal_portions


def link(cost, shares, capacity=np.inf, **changes):
    crossing = crossing_of(len(cost.mean), shares)
    carried = crossing.carried(cost.mean), crossing.carried(cost.factors), crossing.carried_variance(cost.diagonal)
    return PricedLink(crossing, replace(PoolCost(*carried, cost.theta, cost.unit_cost), **changes), capacity)


def on_links(problem, *links):
    market = problem.market
    network = Network(links, len(problem.tenants))
    return replace(problem, market=Market.on(network, market.cost, market.lower, market.upper))


def on_random_network(problem, random):
    """Two to five links with their own θ and cost, of which some are tight and one may carry nobody."""
    cost, count = problem.market.cost, random.integers(2, 6)
    shares = random.choice([0, 0, 0.5, 1], (count, len(cost.mean)))
    shares[random.integers(count, size=len(cost.mean)), np.arange(len(cost.mean))] = 1
    links = []
    for row in shares:
        own = {tenant: share for tenant, share in enumerate(row) if share}
        free = link(cost, own, theta=random.uniform(1, 4), unit_cost=random.uniform(0.05, 0.3))
        tight = random.random() < 0.5 and free.cost.alone.any()
        links.append(replace(free, capacity=random.uniform(0.25, 0.6) * free.cost.alone.sum()) if tight else free)
    return on_links(problem, *links)


@pytest.mark.parametrize("shape", SHAPES)
def test_on_random_networks_the_reported_gap_is_never_below_the_true_one(shape):
    for seed in range(4):
        problem = on_random_network(awkward_problem(shape, seed, bounded=seed % 2), np.random.default_rng(seed))
        market, network, solution = problem.market, problem.market.network, solve(problem)
        decision = solution.outcome.decision
        assert decision.converged
        true_gap = problem.welfare(optimal_portions(problem)) - solution.welfare
        assert true_gap <= (decision.gap + 1e-8) * network.full_cost
        assert np.all((market.lower <= decision.portions) & (decision.portions <= market.upper))
        assert np.all(network.reservations(decision.portions) <= network.capacities)
        covered = pytest.approx(network.cost(decision.portions), abs=1e-7 * network.full_cost)
        assert decision.list_prices @ decision.portions == covered


@pytest.mark.parametrize("trace", ["abilene", "geant", "bitbrains_tx"])
@pytest.mark.parametrize("suffix", ["", "-capped"])
def test_real_networks_reach_the_optimum_of_a_central_solver(trace, suffix):
    with shared("networks/optima.csv").open() as file:
        best = next(row for row in csv.DictReader(file) if row["problem"] == trace + suffix)
    solution = solve(read_problem(shared(f"networks/{trace}{suffix}.json")))
    assert solution.outcome.status == "converged"
    assert solution.outcome.exchanges <= 8
    assert solution.welfare == pytest.approx(float(best["welfare"]), abs=1e-4 * float(best["full_cost"]))
    assert sum(link["scarcity_price"] > 0 for link in solution.to_json()["links"]) == int(best["binding_links"])


def test_both_linear_systems_give_the_same_round(monkeypatch):
    problem = on_random_network(random_problem(20, "mixed"), np.random.default_rng(3))
    dense = solve(problem)
    monkeypatch.setattr(newton, "_MOST_DENSE_TENANTS", 0)
    assert solve(problem).outcome.decision.portions == pytest.approx(dense.outcome.decision.portions, abs=1e-3)


def test_two_links_in_a_row_price_like_one_at_the_sum_of_their_costs():
    problem = random_problem(20, "mixed")
    cost, everyone = problem.market.cost, dict.fromkeys(range(20), 1)
    capacity = 0.2 * cost.mean.sum()
    one = solve(on_links(problem, link(cost, everyone, capacity)))
    two = solve(on_links(problem, link(cost, everyone, unit_cost=0.2), link(cost, everyone, capacity, unit_cost=0.3)))
    assert two.welfare == pytest.approx(one.welfare, abs=1e-4 * cost.full_cost)
    assert two.outcome.decision.link_scarcity == pytest.approx([0, one.outcome.decision.scarcity], rel=0.02)
    with pytest.raises(UserError, match="needs one link"):
        solve(two.problem, "pricing")


def two_sites(east_capacity, lower=0.0):
    """Tenants 0 to 2 are behind the east link and 3 behind the west one. Each has a steady 100 Mbit/s."""
    cost = PoolCost(np.full(4, 100.0), np.zeros((4, 1)), np.full(4, 1e-4), theta=2.33, unit_cost=0.5)
    problem = replace(random_problem(4), market=Market.on_one_link(cost, np.full(4, lower), np.ones(4)))
    return on_links(problem, link(cost, dict.fromkeys(range(3), 1), east_capacity), link(cost, {3: 1}, 500))


def test_standing_orders_give_way_only_on_the_scarce_link_and_equal_ones_alike():
    market = two_sites(east_capacity=160).market
    limits = np.array([[1.5], [1.0], [1.0], [0.0]])
    orders = Orders(np.ones((4, 1)), limits, np.full((4, 1), np.inf))
    negotiation = Negotiation(market, np.array([1, 1, 0.5, 1]), "ladder", orders=orders)
    assert negotiation.best.link_reserved[0] <= 160
    negotiation.reprice()
    decision = negotiation.best
    assert decision.portions == pytest.approx([1, 0.4, 0.2, 1], abs=5e-3)
    assert decision.link_scarcity == pytest.approx([0.5, 0], abs=0.01)
    assert decision.prices / 100 == pytest.approx([1, 1, 1, 0.5], abs=0.01)
    assert (decision.prices / 100 <= np.maximum(limits[:, 0], 0.5) * 1.001).all()


def test_an_overbooked_link_cuts_its_own_tenants_and_the_others_are_still_priced():
    problem = two_sites(east_capacity=75, lower=0.5)
    roster = spread(problem, 1)
    negotiation = Negotiation(problem.market, problem.market.lower, "ladder")
    outcome, _ = MemoryTransport().play(negotiation, roster, {"a0": problem.responder.answer})
    assert outcome.status == "fallback"
    assert outcome.decision.portions == pytest.approx([0.25, 0.25, 0.25, 1], abs=1e-3)
    assert outcome.decision.link_reserved[0] <= 75


def test_a_link_with_no_clearing_price_does_not_spoil_the_prices_on_the_others():
    problem = random_problem(21, "mixed")
    cost, others = problem.market.cost, dict.fromkeys(range(1, 21), 1)
    busy, hopeless = link(cost, others, 0.1 * cost.mean.sum()), link(cost, {0: 1}, 0.1 * cost.mean[0])
    stubborn = replace(problem, utilities=[Fixed(1.0), *problem.utilities[1:]])
    outcome = solve(on_links(stubborn, busy, hopeless)).outcome
    with_room = solve(on_links(stubborn, busy, link(cost, {0: 1}))).outcome
    assert (outcome.status, with_room.status) == ("deadline", "converged")
    assert outcome.decision.link_reserved[1] <= hopeless.capacity
    assert outcome.decision.link_scarcity[0] == pytest.approx(with_room.decision.link_scarcity[0], rel=0.02)
