"""The interior-point method finds what Clarabel finds, on the inner problems that whole rounds give it."""

import numpy as np
import pytest

from bandmarket.offline.solve import solve
from benchmarks.interior_point import solve_with_clarabel
from pricing.provider import interior_point, newton
from pricing.provider.cones import LinkCones, Scaling
from tests.pricing.test_networks import on_random_network
from tests.support.markets import random_problem

LINEAR_SYSTEMS = pytest.mark.parametrize("most_dense_tenants", [800, 0], ids=["by tenants", "by links"])


def inner_problems(problem, monkeypatch):
    posed, real = [], interior_point.solve

    def recording(*arguments):
        posed.append(arguments)
        return real(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(interior_point, "solve", recording)
        solve(problem)
    return posed


def welfare(fills, network, capacities, highest_levels, segments, least):
    portions = least + np.bincount(segments.tenants, segments.widths * fills, len(least))
    earned = segments.widths @ (segments.tops * fills - segments.drops * fills**2 / 2)
    excess = np.maximum(network.reservations(portions) - capacities, 0)
    return earned - network.cost(portions) - (highest_levels - network.unit_costs) @ excess


@LINEAR_SYSTEMS
@pytest.mark.parametrize("seed", range(4))
def test_welfare_prices_and_scarcity_agree_with_clarabel(seed, most_dense_tenants, monkeypatch):
    monkeypatch.setattr(newton, "_MOST_DENSE_TENANTS", most_dense_tenants)
    problem = on_random_network(random_problem(30, "mixed", seed), np.random.default_rng(seed))
    network = problem.market.network
    posed = inner_problems(problem, monkeypatch)
    assert posed
    for inner in posed:
        fills, prices, scarcity = interior_point.solve(*inner)
        their_fills, their_prices, their_scarcity = solve_with_clarabel(*inner)
        assert welfare(fills, *inner) == pytest.approx(welfare(their_fills, *inner), abs=1e-6 * network.full_cost)
        assert prices / network.price_scale == pytest.approx(their_prices / network.price_scale, abs=2e-3)
        assert scarcity / network.unit_costs == pytest.approx(their_scarcity / network.unit_costs, abs=2e-3)


@LINEAR_SYSTEMS
def test_the_newton_system_is_solved_as_if_its_matrix_were_written_out(most_dense_tenants, monkeypatch):
    monkeypatch.setattr(newton, "_MOST_DENSE_TENANTS", most_dense_tenants)
    random = np.random.default_rng(0)
    network = on_random_network(random_problem(12), random).market.network
    links = LinkCones(network, np.array([0, 2, 3, 5, 8, 9, 11]), random.uniform(0, 0.5, 12))
    cones, size = links.cones, links.moving + len(network.links)
    inside = cones.on_axis(np.full(cones.count, 8.0)) + random.uniform(-1, 1, (2, len(links.constant)))
    scaling, stiffness, right = Scaling(cones, *inside), random.uniform(0.5, 2, size), random.normal(size=size)

    scaled_map = np.column_stack([scaling.undo(links.push(unit)) for unit in np.eye(size)])
    expected = np.linalg.solve(np.diag(stiffness) + scaled_map.T @ scaled_map, right)
    assert newton.NewtonSystem(links).factorised(stiffness, scaling)(right) == pytest.approx(expected)
