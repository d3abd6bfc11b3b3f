"""The rules of money, over random markets with absent agents, standing orders and capacities.

Each market is played for a few periods through the real rules and the real round, with agents that come and go.
"""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec import structs

from bandmarket_protocol.money import per_month
from bandmarket_runtime.config import Duration
from controller.model.settings import Pool, PoolSettings, RoundSettings, Schedule, Tenant
from forecasting.forecast import Forecast
from tenant_agent import Fixed, Linear, Logarithmic, Step, Steps
from tests.controller.model.games import LIST, Game, history, on_order, random_game
from tests.support.ledgers import FIRST
from tests.support.reference import optimal_portions


def steady(tenants, capacity, utilities, method="ladder"):
    """Every tenant has a demand of exactly 100 Mbit/s, so K is 100 times the sum of the portions."""
    count = len(tenants)
    forecast = Forecast(np.full(count, 100.0), np.zeros((count, 1)), np.zeros(count), 2.33, np.zeros(count, int))
    chosen = PoolSettings(pool=Pool(capacity_mbps=capacity), round=RoundSettings(method=method), tenants=tuple(tenants))
    return Game(chosen, forecast, utilities)


markets = given(seed=st.integers(0, 2**32))


@pytest.mark.parametrize("method", ["ladder", "pricing", pytest.param("bidding", marks=pytest.mark.slow)])
@settings(max_examples=12)
@markets
def test_nobody_is_charged_a_scarcity_price_that_it_did_not_accept(method, seed):
    game, random = random_game(seed, method)
    lower = game.problem().market.lower
    for reservation, _, _ in history(game, random, 5 if method == "ladder" else 3):
        portions, list_charges = reservation.portions, reservation.list_prices * reservation.portions
        rent = reservation.charges - list_charges
        assert reservation.summary.total.reserved_mbps <= game.settings.pool.capacity_mbps
        # The true utilities, which the controller never sees: is what lies above the minimum worth its charge?
        least = np.maximum(np.minimum(lower, portions), 1e-12)
        gain = game.surplus(np.maximum(portions, 1e-12), reservation.charges) - game.surplus(
            least, reservation.list_prices * least
        )
        for row, tenant in enumerate(game.settings.tenants):
            if rent[row] <= 1e-6 * reservation.mean_mbps[row]:  # portions are exact to a millionth
                continue
            if tenant.agent is False:
                limit = tenant.max_price_per_mbps_month / per_month(LIST, FIRST.length)
                assert reservation.charges[row] <= limit * list_charges[row] * (1 + 1e-9)
            else:
                assert reservation.silent_periods[row] <= game.settings.round.hold_periods
                assert gain[row] >= -2e-3 * reservation.charges[row]


@settings(max_examples=30)
@markets
def test_at_the_same_prices_an_answer_is_never_worse_than_silence(seed):
    """Silence brings the minimum at the list price, and more only as far as that price is still on offer."""
    game, random = random_game(seed)
    market = game.problem().market
    for reservation, _, _ in history(game, random):
        summary, answered = reservation.summary, reservation.answered
        if summary.status != "converged":
            continue
        got = game.surplus(np.maximum(reservation.portions, 1e-12), reservation.charges)
        asked = reservation.list_prices * (1 + summary.total.scarcity_price / LIST)
        for portion in np.linspace(0.01, 1, 12):  # whatever a standing order might have brought
            other = np.maximum(portion, market.lower)
            charge = np.minimum(reservation.list_prices, asked) * market.lower + asked * (other - market.lower)
            assert (got >= game.surplus(other, charge) - 2e-4 * market.cost.full_cost)[answered].all()


@settings(max_examples=30)
@markets
def test_the_certificate_is_sound_against_cvxpy_and_orders_give_way_only_as_they_must(seed):
    game, random = random_game(seed)
    market = game.problem().market
    for reservation, _, online in history(game, random, 3):
        summary, portions, answered = reservation.summary, reservation.portions, reservation.answered
        if market.overbooked:
            continue
        level = 1 + summary.total.scarcity_price / LIST
        for row, tenant in enumerate(game.settings.tenants):
            if tenant.agent is False:
                limit = (tenant.max_price_per_mbps_month or 0) / per_month(LIST, FIRST.length) or 1
                if level > limit * (1 + 1e-5):
                    assert portions[row] == pytest.approx(tenant.min_portion, abs=1e-6)
                elif level < limit * (1 - 1e-5) or summary.total.reserved_mbps < market.capacity * (1 - 1e-3):
                    assert portions[row] == pytest.approx(tenant.default_portion)
        if online:
            assert summary.status == "converged"
            # The standing tenants stay as they are, and their utilities are left out of the welfare.
            problem = game.problem(np.where(answered, market.lower, portions), np.where(answered, 1, portions))
            problem = replace(
                problem, utilities=[u if a else Linear(0) for u, a in zip(problem.utilities, answered, strict=True)]
            )
            better = problem.welfare(optimal_portions(problem)) - problem.welfare(portions)
            assert better <= (summary.gap + 1e-7) * market.cost.full_cost


@settings(max_examples=15)
@markets
def test_the_cost_is_always_covered(seed):
    game, random = random_game(seed)
    for reservation, _, _ in history(game, random):
        summary = reservation.summary
        assert reservation.list_prices @ reservation.portions == pytest.approx(LIST * summary.total.reserved_mbps)
        assert (
            reservation.charges.sum() >= LIST * summary.total.reserved_mbps * (1 - 1e-9)
            or (reservation.prices < 0).any()
        )


def test_a_tenant_whose_agent_dies_under_scarcity_is_never_moved_up_or_charged_above_its_value():
    utilities = {"acme": Steps([Step(up_to=0.45, value=2.0), Step(value=0.6)]), "bolt": Logarithmic(0.8)}
    game = steady([Tenant(id="acme"), Tenant(id="bolt")], 100, utilities)
    played = [game.play(["acme", "bolt"])]
    for _ in range(5):
        played.append(game.play(["bolt"], played[-1]))
    assert [each.portions[0] for each in played] == pytest.approx([0.45] * 4 + [0] * 2, abs=1e-3)
    assert all(LIST < each.prices[0] / 100 <= 2.0 for each in played[:4])

    game.utilities["bolt"] = Fixed(1.0)  # and if the price soars while its answers still count, it gives way
    assert game.play(["bolt"], played[0]).charges[0] == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("method", ["ladder", "pricing", "bidding"])
def test_the_one_that_answers_is_served_before_59_silent_tenants_who_share_the_rest(method):
    names = [f"t{number}" for number in range(60)]
    reservation = steady([Tenant(id=name) for name in names], 4350, {"t0": Linear(0.6)}, method).play(["t0"])
    assert (reservation.summary.status, reservation.summary.total.scarcity_price) == ("converged", 0)
    assert reservation.portions == pytest.approx([1] + [42.5 / 59] * 59, rel=1e-3)
    assert reservation.prices == pytest.approx(100 * LIST)


def test_orders_are_filled_from_the_highest_price_down_and_a_tie_shares_pro_rata():
    tenants = [on_order("high", 3), on_order("tie", 2), on_order("tie too", 2, default_portion=0.5), on_order("list")]
    reservation = steady([*tenants, on_order("below", 0.9)], 160, {}).play([])
    assert (reservation.summary.status, reservation.summary.gap) == ("converged", 0)
    assert reservation.portions == pytest.approx([1, 0.4, 0.2, 0, 0], abs=1e-5)
    assert reservation.summary.total.scarcity_price == pytest.approx(LIST)
    assert reservation.charges.sum() == pytest.approx(2 * LIST * 160)


def test_a_minimum_portion_costs_the_list_price_whether_the_tenant_answers_or_not():
    tenants = [Tenant(id="acme", min_portion=0.2), Tenant(id="bolt")]
    game = steady(tenants, 100, {"acme": Linear(0.6), "bolt": Linear(4)})
    for online in (["bolt"], ["acme", "bolt"]):
        reservation = game.play(online)
        assert reservation.summary.total.scarcity_price == pytest.approx(3.5, rel=1e-3)
        assert (reservation.portions[0], reservation.charges[0]) == pytest.approx((0.2, 20 * LIST))


@settings(max_examples=15)
@markets
def test_an_absent_tenant_is_never_charged_above_the_limit_that_it_left(seed):
    game, _ = random_game(seed)
    tenants = tuple(structs.replace(tenant, min_portion=0.0, agent=None) for tenant in game.settings.tenants)
    game.settings = structs.replace(game.settings, tenants=tenants)
    reservation = game.play(list(game.utilities), max_charge=5.0)
    for _ in range(4):
        reservation = game.play(["t0"], reservation)
        assert (reservation.charges[1:] <= 5 * (1 + 1e-9)).all()


def test_the_limit_that_a_tenant_left_follows_a_change_of_the_period():
    game = steady([Tenant(id="acme")], 1000, {"acme": Linear(1)})
    answered = game.play(["acme"], max_charge=20.0)
    game.settings = structs.replace(game.settings, schedule=Schedule(period=Duration(minutes=5)))
    assert game.play([], answered).charges[0] == pytest.approx(10)


@pytest.mark.parametrize("method", ["ladder", "pricing", "bidding"])
def test_every_method_grants_fixed_portions(method):
    utilities = {"a": Fixed(0.75), "b": Fixed(0.5), "c": Fixed(0.25)}
    reservation = steady([Tenant(id=name) for name in utilities], 1000, utilities, method).play(list(utilities))
    assert reservation.summary.status == "converged"
    assert reservation.portions == pytest.approx([0.75, 0.5, 0.25])
