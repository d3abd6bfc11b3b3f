"""`solve` in this process, against CVXPY with Clarabel on the same problem with its utilities laid open."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean, median
from typing import Any

import cvxpy
import numpy as np

from bandmarket.offline.compare.periods import problems
from bandmarket.offline.problem import Problem, read_problem
from bandmarket.offline.solve import solve
from benchmarks.rig import SHARED, report, traffic_of
from pricing.certificate import TOLERANCE
from tenant_agent import Exponential

cp: Any = cvxpy


def _clarabel(problem: Problem) -> float | None:
    """The optimal welfare, or None if it fails."""
    market, cost = problem.market, problem.market.cost
    utilities = [utility for utility in problem.utilities if isinstance(utility, Exponential)]
    assert len(utilities) == len(problem.utilities), "only the paper's utility is written out for CVXPY"
    w1, w2, b = np.array([(utility.w1, utility.w2, utility.b) for utility in utilities]).T
    x = cp.Variable(len(w1))
    curved = np.flatnonzero(w2 > 0)  # the linear tenants need no exponential cone
    reserved = cost.mean @ x + cost.theta * cp.norm(
        cp.hstack([cost.factors.T @ x, cp.multiply(np.sqrt(cost.diagonal), x)])
    )
    welfare = (w1 * cost.mean) @ x - cost.unit_cost * reserved
    if len(curved):
        left = cp.multiply(b[curved], 1 - x[curved])
        exponent = cp.multiply(cost.mean[curved], left) + cp.square(cp.multiply(cost.sd[curved], left)) / 2
        welfare -= w2[curved] @ cp.exp(exponent)
    limits = [x >= 0, x <= 1]
    if np.isfinite(market.capacity):
        limits.append(reserved <= market.capacity)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            cp.Problem(cp.Maximize(welfare), limits).solve(cp.CLARABEL)
        except cp.SolverError:
            return None
    return None if x.value is None else problem.welfare(np.clip(x.value, 0, 1))


def _timed(work: Callable[[], object], repeats: int) -> float:
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - began)
    return median(seconds)


def _race(problem: Problem, repeats: int) -> tuple[float, float] | None:
    """Our seconds and Clarabel's, if it reaches the optimum that we prove."""
    ours, theirs = solve(problem), _clarabel(problem)
    assert ours.outcome.status == "converged"
    if theirs is None or theirs < ours.welfare - TOLERANCE * problem.market.cost.full_cost:
        return None
    return _timed(lambda: solve(problem), repeats), _timed(lambda: _clarabel(problem), repeats)


def solver() -> None:
    results = [_race(read_problem(path), 5) for path in sorted(SHARED.glob("problems/*.json"))]
    races = [race for race in results if race]
    if races:
        gains = [theirs / ours for ours, theirs in races]
        figures = f"{geometric_mean(gains):.1f} × faster in geometric mean, {min(gains):.1f} × at worst"
        report(f"solve against Clarabel, {len(races)} real cases", figures, geometric_mean(gains) >= 1)
    for utility in ("mixed", "sensitive", "linear"):
        work = f"solve against Clarabel, 10,000 {utility}"
        problem = next(problems(traffic_of(10_000), utility))
        race = _race(problem, 5)
        if race:
            ours, theirs = race
            report(
                work,
                f"{theirs / ours:.1f} × faster ({1000 * ours:,.0f} against {1000 * theirs:,.0f} ms)",
                theirs >= 10 * ours,
            )
        else:
            report(work, f"Clarabel fails; ours takes {1000 * _timed(partial(solve, problem), 3):,.0f} ms")
