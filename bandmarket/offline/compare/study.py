"""The experiments: sweep every parameter on the first period, then run each method's best on all periods.

A method's own word that it has settled counts for nothing. Each answer is scored by its true welfare against
`welfare_bound`, an upper bound on the best welfare that follows by duality from the true utilities.
"""

import itertools
import math
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bandmarket.offline import population
from bandmarket.offline.compare.contenders import (
    Attempt,
    Contender,
    as_sharing,
    ask,
    contenders,
    price_scale,
    sampling_rule,
)
from bandmarket.offline.long_runs import track
from bandmarket.offline.problem import Problem
from bandmarket_runtime.arrays import Array
from bandmarket_runtime.errors import UserError
from pricing.certificate import TOLERANCE
from pricing.market import Curves, Proposal
from pricing.provider import allocate
from pricing.sharing import Advice, Stop, fixed_point_bidding, fixed_point_pricing

MOST_TENANTS_ADVISED = 2000
"""The sampling rule needs the n×n Hessian."""

FINE_STOP = Stop(tolerance=1e-6, iterations=50)
"""Finer moves than this would only show the rounding in the provider's solve."""

_DISTANCES = np.geomspace(1e4, 1e-8, 30)
_RUNGS = np.concatenate([_DISTANCES, -_DISTANCES[::-1]])
_TIGHT = 1e-7  # of βK(1): a thousandth of a round's tolerance
_MOST_PASSES = 12


@dataclass(frozen=True, eq=False)
class Trial:
    """One contender on one period. An answer above the capacity is `rationed` to fit before it is scored."""

    contender: Contender
    attempt: Attempt
    seconds: float
    welfare: float
    gap: float
    rationed: bool


@dataclass(frozen=True, eq=False)
class Study:
    """All that `run_study` measured, for `results` to present. `sweep` is every contender on the `first` period."""

    origin: str
    first: Problem
    advice: Advice | None
    sweep: Sequence[Trial]
    periods: Sequence[Sequence[Trial]]
    """A row for each period, with a trial of each method."""
    optima: Sequence[float]
    moves_by_utility: dict[str, dict[str, tuple[float, ...]]]
    """The moves of Algorithms 1 and 2 on the first period, by kind of utility."""

    @property
    def methods(self) -> list[tuple[Trial, ...]]:
        """A row for each method, with a trial of each period."""
        return list(zip(*self.periods, strict=True))


def run_study(problems: Iterable[Problem], count: int, origin: str) -> Study:
    """Periods without any demand are passed over."""
    posed = (problem for problem in itertools.islice(problems, count) if problem.market.cost.alone.any())
    first = next(posed, None)
    if first is None:
        raise UserError(f"{origin}: there is no demand, so there is nothing to compare")
    if first.market.overbooked:
        raise UserError(f"{origin}: the tenants' lower bounds alone exceed the capacity, so there is no optimum")

    optima = [welfare_bound(first)]
    if not math.isfinite(optima[0]):
        raise UserError(f"{origin}: the welfare overflows at every allowed portion; lower the tenants' `b`")
    sweep = [_trial(contender, first, optima[0]) for contender in track(list(contenders()), "Tuning")]
    best = [min(trials, key=_rank) for _, trials in itertools.groupby(sweep, lambda trial: trial.contender.method)]
    periods = [best]
    for problem in track(posed, "Comparing", count - 1):
        optima.append(welfare_bound(problem))
        periods.append([_trial(tuned.contender, problem, optima[-1]) for tuned in best])
    advice = sampling_rule(first) if len(first.tenants) <= MOST_TENANTS_ADVISED else None
    return Study(origin, first, advice, sweep, periods, optima, _moves_by_utility(first))


def _trial(contender: Contender, problem: Problem, optimum: float) -> Trial:
    began = time.perf_counter()
    attempt = contender.attempt(problem)
    seconds = time.perf_counter() - began
    market = problem.market
    welfare = problem.welfare(market.ration(attempt.portions))
    gap = max(optimum - welfare, 0) / market.cost.full_cost
    return Trial(contender, attempt, seconds, welfare, gap, market.cost.reservation(attempt.portions) > market.capacity)


def _rank(trial: Trial) -> tuple[float, int]:
    """The nearest to the optimum; among those that are near enough, the quickest."""
    return max(trial.gap, TOLERANCE), trial.attempt.iterations


def _moves_by_utility(problem: Problem) -> dict[str, dict[str, tuple[float, ...]]]:
    """The experiment of Figure 3, which keeps the cost and swaps the utilities."""
    variants = {
        kind: replace(problem, utilities=population.utilities(kind, problem.market.cost.mean))
        for kind in ("paper", "linear")
    }
    if all(list(problem.utilities) != variant.utilities for variant in variants.values()):
        variants["given"] = problem
    return {
        kind: {
            f"Algorithm {number}, γ = {inertia}": algorithm(as_sharing(variant), inertia=inertia, stop=FINE_STOP).moves
            for number, algorithm in enumerate((fixed_point_pricing, fixed_point_bidding), 1)
            for inertia in (1, 0.5)
        }
        for kind, variant in variants.items()
    }


def welfare_bound(problem: Problem) -> float:
    """The dual function of section III-A, at the best prices found.

    Any prices give a valid bound. To find good ones, sample each tenant's true demand ever more densely
    towards its last price, and solve against those curves, until the bound meets a feasible welfare.
    """
    market, scale = problem.market, price_scale(problem.market.cost)
    prices, proposal = scale, None
    bound, reached = math.inf, -math.inf
    for _ in range(_MOST_PASSES):
        rungs = prices[:, None] + scale[:, None] * _RUNGS
        proposal = allocate(market, Curves(rungs, _demand(problem, rungs)), proposal)
        prices = proposal.prices
        bound, reached = min(bound, _dual(problem, proposal)), max(reached, problem.welfare(proposal.portions))
        if bound - reached <= _TIGHT * market.cost.full_cost:
            break
    return bound


def _demand(problem: Problem, prices: Array) -> Array:
    market = problem.market
    return ask(problem, problem.responder.portions, prices).clip(market.lower[:, None], market.upper[:, None])


def _dual(problem: Problem, proposal: Proposal) -> float:
    """The tenants' best surplus, plus the most that the provider can earn: the rent of its capacity."""
    prices = proposal.prices[:, None]
    portions = _demand(problem, prices)
    surplus = float((ask(problem, problem.responder.values, portions) - prices * portions).sum())
    return surplus + problem.market.network.rent(proposal.scarcity)
