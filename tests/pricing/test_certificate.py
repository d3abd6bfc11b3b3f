"""The reported gap is never below the true one, whatever the market and the method."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bandmarket.offline.problem import Problem
from bandmarket.offline.solve import solve
from pricing.cost import PoolCost
from pricing.market import Market
from tenant_agent import AlphaFair, Exponential, Fixed, Linear, Logarithmic, Step, Steps
from tests.support.reference import optimal_portions

SHAPES = [
    "plain",
    "one tenant",
    "zero demand",
    "all zero",
    "zero Σ",
    "singular Σ",
    "anti-correlated",
    "worthless",
    "all scales",
]


def awkward_problem(shape, seed, capped=False, bounded=False):
    random = np.random.default_rng(seed)
    count = 1 if shape == "one tenant" else 2 * int(random.integers(1, 5))
    mean = 10 ** random.uniform(-3, 6) * random.lognormal(0, 1, count)
    if shape == "all scales":
        mean = 10 ** random.uniform(-3, 6, count)
    if shape == "zero demand":
        mean[::2] = 0
    size = np.where((mean == 0) & (random.random(count) < 0.5), mean.max(), mean) * (shape != "all zero")
    mean *= shape != "all zero"
    factors = size[:, None] * random.normal(0, random.uniform(0.05, 1), (count, 2)) * (shape != "zero Σ")
    diagonal = (size * random.uniform(0, 0.6, count)) ** 2 * (shape not in ("zero Σ", "singular Σ", "anti-correlated"))
    if shape == "anti-correlated":
        factors[1::2] = -factors[::2]
    cost = PoolCost(mean, factors, diagonal, theta=2.33, unit_cost=0.5)

    def utility(scale):
        value = random.uniform(0.2, 1.6)
        choices = [
            Linear(value),
            Steps([Step(up_to=random.uniform(0.1, 0.8), value=value), Step(up_to=0.9, value=value / 3)]),
            Logarithmic(value / 2),
            AlphaFair(value / 2, 0.5),
            Exponential(value / 2, random.uniform(0, 0.3) * scale, random.uniform(0.2, 2) / (scale or 1)),
            Fixed(random.uniform(0, 0.2)),
        ]
        return Linear(value / 4) if shape == "worthless" else choices[random.integers(len(choices))]

    lower = random.uniform(0, 0.1, count) * bounded
    market = Market.on_one_link(cost, lower, 1 - random.uniform(0, 0.5, count) * bounded)
    if capped and cost.alone.any():
        capacity = 0.2 * cost.alone.sum() + random.uniform(0, 0.3) * cost.reservation(market.upper)
        market = Market.on_one_link(cost, market.lower, market.upper, capacity)
    return Problem(market, [f"t{i}" for i in range(count)], [utility(scale) for scale in mean + cost.sd])


# These two take longer than all the others together.
@pytest.mark.parametrize(
    "shape",
    [
        pytest.param(each, marks=pytest.mark.slow if each in ("singular Σ", "anti-correlated") else ())
        for each in SHAPES
    ],
)
@settings(max_examples=12)
@given(seed=st.integers(0, 2**32), capped=st.booleans(), bounded=st.booleans())
def test_every_method_commits_soundly_and_the_ladder_converges(shape, seed, capped, bounded):
    problem = awkward_problem(shape, seed, capped, bounded)
    market, cost = problem.market, problem.market.cost
    optimum = problem.welfare(optimal_portions(problem))
    for method in ("ladder", "pricing", "bidding"):
        solution = solve(problem, method)
        decision = solution.outcome.decision
        assert decision.answered.all()
        assert decision.converged or method != "ladder"
        if decision.gap < np.inf:
            assert optimum - solution.welfare <= (decision.gap + 1e-8) * cost.full_cost
        assert np.all((market.lower <= decision.portions) & (decision.portions <= market.upper))
        assert decision.reserved_mbps == cost.reservation(decision.portions) <= market.capacity
        covered = pytest.approx(cost.unit_cost * decision.reserved_mbps, abs=1e-7 * cost.full_cost)
        assert decision.list_prices @ decision.portions == covered
        # Where the deviation can vanish, the price that is proven need not be ∇K, and ∇K need not be accepted.
        accepted = method == "ladder" and not bounded and shape not in ("singular Σ", "anti-correlated")
        if accepted or not decision.scarcity:
            charges = (cost.unit_cost + decision.scarcity) * decision.reserved_mbps
            assert decision.prices @ decision.portions == pytest.approx(charges, abs=1e-7 * cost.full_cost)


def test_an_optimum_at_zero_is_committed_as_exactly_zero():
    decision = solve(awkward_problem("worthless", seed=1)).outcome.decision
    assert decision.converged
    assert not decision.portions.any()
