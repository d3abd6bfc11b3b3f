"""The methods that compete, each with a small sweep of its parameter.

The ladder is the live round. All others come from the library `pricing.sharing`, which knows nothing of bandwidth.
`as_sharing` states problem (9) in its terms, with the quickest inner solve that each method can have, so that none
loses on time for want of one.

The paper gives all tenants one step or penalty, but real tenants differ in size a million-fold. So each
sweep also has "scaled" values, which are in units of the tenant's own opening price.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bandmarket.offline.problem import Problem
from bandmarket.offline.solve import solve
from bandmarket_runtime.arrays import Array, Indices
from pricing import sharing
from pricing.cost import PoolCost
from pricing.market import Curves, Market, Proposal
from pricing.provider import allocate, most_profitable
from pricing.sharing import Advice, Run, Sharing, Stop, advise

PAPER_STOP = Stop(tolerance=0.01, iterations=100, rule="together")
_RULES = {"sync": PAPER_STOP, "async": replace(PAPER_STOP, rule="each")}
"""The stop rules of section VII-B."""

SAMPLED_FROM = 0.8
"""The paper samples portions between this and 1."""

_PRECISION = 1e-6
_DIFFERENCE = 1e-4  # the step in a portion over which U″ is estimated
_TINY = 1e-12
_STEEPEST = 1e100  # stands in for a marginal utility that overflows


@dataclass(frozen=True, eq=False)
class Attempt:
    """What the ladder's outcome and a library `Run` have in common."""

    portions: Array
    stopped: bool
    iterations: int
    messages: int
    moves: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class Contender:
    """One method at one value of its parameter."""

    method: str
    parameter: str
    attempt: Callable[[Problem], Attempt]
    sees_capacity: bool = True

    @property
    def label(self) -> str:
        return f"{self.method}, {self.parameter}" if self.parameter else self.method


def contenders() -> Iterator[Contender]:
    """Those of one method stand together, since `study` groups them in this order."""
    yield Contender("ladder", "", _ladder)
    for rule, stop in _RULES.items():
        for inertia in (0.5, 0.75, 1):
            run = _library(sharing.fixed_point_pricing, stop, "inertia", inertia)
            yield Contender(f"Algorithm 1 ({rule})", f"γ = {inertia}", run, sees_capacity=False)
    for inertia in (0.1, 0.5, 1):
        run = _library(sharing.fixed_point_bidding, PAPER_STOP, "inertia", inertia)
        yield Contender("Algorithm 2", f"γ = {inertia}", run)
    for rule, stop in _RULES.items():
        for parameter, run in _sweep(sharing.consistency_pricing, stop, "step", (0.01, 0.02), (0.03, 0.1, 0.3, 1)):
            yield Contender(f"consistency ({rule})", f"γ = {parameter}", run)
    for parameter, run in _sweep(sharing.primal_gradient, PAPER_STOP, "step", (0.1, 1), (0.03, 0.1, 0.3, 1), power=-1):
        yield Contender("primal gradient", f"γ = {parameter}", run, sees_capacity=False)
    for parameter, run in _sweep(sharing.admm, PAPER_STOP, "penalty", (0.5, 1, 10, 50, 100), (0.1, 0.3, 1, 3)):
        yield Contender("ADMM", f"ρ = {parameter}", run)
    for step in (0.5, 1):
        run = _library(sharing.nonlinear_jacobi, PAPER_STOP, "step", step)
        yield Contender("nonlinear Jacobi", f"γ = {step}", run, sees_capacity=False)


def _sweep(
    method: Callable[..., Run],
    stop: Stop,
    keyword: str,
    plain: tuple[float, ...],
    scaled: tuple[float, ...],
    power: int = 1,
) -> Iterator[tuple[str, Callable[[Problem], Attempt]]]:
    """The parameter is in units of price to the given `power`."""
    for value in plain:
        yield f"{value}", _library(method, stop, keyword, value)
    for value in scaled:
        yield f"{value} scaled", _library(method, stop, keyword, value, power)


def _library(
    method: Callable[..., Run], stop: Stop, keyword: str, value: float, power: int = 0
) -> Callable[[Problem], Attempt]:
    def attempt(problem: Problem) -> Attempt:
        parameter = value * price_scale(problem.market.cost) ** power if power else value
        run = method(as_sharing(problem), stop=stop, **{keyword: parameter})
        return Attempt(run.allocation, run.settled, run.iterations, run.messages, run.moves)

    return attempt


def _ladder(problem: Problem) -> Attempt:
    """The live round, which stops on its certificate."""
    outcome = solve(problem, "ladder").outcome
    return Attempt(outcome.decision.portions, outcome.decision.converged, outcome.exchanges, 2 * outcome.quotes)


def as_sharing(problem: Problem) -> Sharing:
    """Only the provider's solves see the capacity. They start from their last result, so make one for each run."""
    market, cost = problem.market, problem.market.cost
    provider = _Provider(market)
    highest_bids = market.network.highest_prices(market.highest_levels)  # a marginal utility can overflow
    return Sharing(
        lambda portions: np.minimum(ask(problem, problem.responder.marginals, portions), highest_bids),
        lambda portions: cost.unit_cost * cost.marginal_reservation(portions),
        market.lower,
        market.upper,
        opening_prices=cost.unit_cost * cost.alone,
        demand=lambda prices: ask(problem, problem.responder.portions, prices).clip(market.lower, market.upper),
        supply=provider.supply,
        proximal_supply=provider.proximal_supply,
        unilateral_cost=partial(_unilateral_cost, cost),
        precision=_PRECISION,
    )


def ask(problem: Problem, question: Callable[[Indices, Array, Array, Array], Array], points: Array) -> Array:
    """Put one of the responder's questions to all tenants, about one point or a row of points each."""
    cost, tenants = problem.market.cost, len(points)
    return question(np.arange(tenants), cost.mean, cost.sd, points.reshape(tenants, -1)).reshape(points.shape)


def price_scale(cost: PoolCost) -> Array:
    """β(μ + θσ), each tenant's price without the pool, kept above zero."""
    return np.maximum(cost.unit_cost * cost.alone, _TINY * cost.full_cost)


def sampling_rule(problem: Problem) -> Advice:
    """Section VII-A, over the tenants that have any demand."""
    cost = problem.market.cost
    present = cost.alone > 0
    factors = cost.factors[present]
    covariance = factors @ factors.T + np.diag(cost.diagonal[present])

    def curvature(portions: Array) -> Array:
        points = np.ones((len(present), 2))
        points[present] = portions[:, None] - [_DIFFERENCE, 0]
        before, here = ask(problem, problem.responder.marginals, points)[present].clip(max=_STEEPEST).T
        return np.where(before < _STEEPEST, (here - before) / _DIFFERENCE, -_STEEPEST)

    def hessian(portions: Array) -> Array:
        covariances = covariance @ portions
        variance = max(float(portions @ covariances), _TINY)
        curved: Array = (
            cost.unit_cost * cost.theta / variance**0.5 * (covariance - np.outer(covariances, covariances / variance))
        )
        return curved

    everything = np.ones(len(factors))
    return advise(curvature, hessian, SAMPLED_FROM * everything, everything)


class _Provider:
    """The provider's best responses for one run. It owns the last solution, from which the next solve starts."""

    def __init__(self, market: Market) -> None:
        self._market = market
        self._last: Proposal | None = None

    def supply(self, prices: Array) -> Array:
        self._last = most_profitable(self._market, prices, self._last)
        return self._last.portions

    def proximal_supply(self, prices: Array, anchor: Array, penalty: Array) -> Array:
        """The penalty turns each price into a straight, falling demand curve."""
        ends = np.column_stack([self._market.lower, self._market.upper])
        curves = Curves(prices[:, None] - penalty[:, None] * (ends - anchor[:, None]), ends)
        self._last = allocate(self._market, curves, self._last)
        return self._last.portions


def _unilateral_cost(cost: PoolCost, portions: Array) -> Callable[[Array], Array]:
    """The variance is quadratic in any one portion, so all tenants' lone moves are priced in one pass."""
    variance, own = cost.deviation(portions) ** 2, cost.sd**2
    covariances = cost.covariances(portions)

    def marginal_cost(moved: Array) -> Array:
        change = moved - portions
        deviation = np.sqrt(np.maximum(variance + change * (2 * covariances + own * change), _TINY**2))
        risk = np.clip((covariances + own * change) / deviation, -cost.sd, cost.sd)
        return cost.unit_cost * (cost.mean + cost.theta * risk)

    return marginal_cost
