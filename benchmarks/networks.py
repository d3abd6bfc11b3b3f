"""Rounds on several links: real networks against a general solver, a live backbone, and a large tree."""

import json
import subprocess
import sys
import time
from dataclasses import replace
from statistics import median
from typing import Any

import cvxpy
import numpy as np

from bandmarket.offline import population
from bandmarket.offline.problem import Problem, read_problem
from bandmarket.offline.solve import solve
from benchmarks.rig import SHARED, mosquitto, report, spread
from pricing.cost import PoolCost
from pricing.crossing import Crossing
from pricing.market import Market
from pricing.network import Network, PricedLink
from tenant_agent.utilities import Steps

cp: Any = cvxpy

_SITES, _TOWERS = 14, 185
DEADLINE = 3.0
_GEANT_SCALE = 0.037  # of the real capacities, at which about a quarter of the links are scarce


def networks() -> None:
    for name in ("geant", "geant-capped"):
        problem = read_problem(SHARED / f"networks/{name}.json")
        ours, theirs = median(solve(problem).seconds for _ in range(3)), _clarabel_seconds(problem)
        figures = f"{theirs / ours:.1f} × faster: {ours:.2f} against {theirs:.2f} s"
        report(f"{name}, against CVXPY with Clarabel", figures, theirs >= 5 * ours, target="5 ×")
    small, large = (solve(tree(tenants)) for tenants in (1000, 10_000))
    for solution in (small, large):
        outcome = solution.outcome
        report(
            f"{len(solution.problem.tenants):,} tenants in a tree of 200 links",
            f"{solution.seconds:.2f} s, {outcome.exchanges} exchanges,"
            f" {np.count_nonzero(outcome.decision.link_scarcity)} links scarce",
            outcome.status == "converged" and solution.seconds < DEADLINE,
            target=f"proven in {DEADLINE:g} s",
        )
    ratio = large.seconds / small.seconds
    report("  ten times the tenants", f"{ratio:.1f} ×", ratio <= 12, target="12 ×")


def backbone(scale: float = _GEANT_SCALE, periods: int = 81) -> None:
    files = {"trace": "traces/geant.csv.gz", "links": "networks/geant-links.csv", "routes": "networks/geant-routes.csv"}
    command = [sys.executable, "-m", "bandmarket", "demo", "--utility=mixed", "--agents=100", "--json"]
    command += [f"--{option}={SHARED / file}" for option, file in files.items()]
    with mosquitto() as broker:
        more = [f"--capacity-scale={scale}", f"--periods={periods}", f"--broker={broker}"]
        printed = subprocess.run(command + more, capture_output=True, check=True, text=True).stdout
    rounds = [json.loads(line) for line in printed.splitlines()]
    converged, seconds = (
        sum(each["status"] == "converged" for each in rounds),
        [each["round_seconds"] for each in rounds],
    )
    scarce = median(sum(link["scarcity_price"] > 0 for link in each["links"]) for each in rounds)
    exchanges = median(each["exchanges"] for each in rounds)
    report(
        f"GÉANT live, {scarce:g} of {len(rounds[0]['links'])} links scarce",
        f"{converged} of {periods} converged; {spread(seconds)}; exchanges {exchanges:g}",
        converged == periods and max(seconds) < DEADLINE,
        target=f"all, in {DEADLINE:g} s",
    )
    for each in rounds:
        if each["status"] != "converged":
            dearest = max(link["scarcity_price"] / link["unit_cost"] for link in each["links"])
            report(
                f"  {each['period_start']}", f"{each['reason']}; a scarcity price of {dearest:,.0f} × the list price"
            )


def tree(tenants: int) -> Problem:
    """An uplink above sites above towers. A quarter of the links can carry only half of their mean demand."""
    random = np.random.default_rng(0)
    mean = random.lognormal(1, 1.5, tenants)
    whole = PoolCost(mean, 0.05 * mean[:, None] * random.normal(size=(tenants, 6)), (0.3 * mean) ** 2, 2.33, 0.5)
    towers = random.integers(_TOWERS, size=tenants)
    members = [towers >= 0] + [towers % _SITES == site for site in range(_SITES)]
    members += [towers == tower for tower in range(_TOWERS)]
    links = []
    for index, member in enumerate(members):
        rows = np.flatnonzero(member)
        cost = replace(
            whole, mean=mean[rows], factors=whole.factors[rows], diagonal=whole.diagonal[rows], unit_cost=0.13
        )
        capacity = 0.5 * float(cost.mean.sum()) if index % 4 == 1 and len(rows) else np.inf
        links.append(PricedLink(Crossing(rows, np.ones(len(rows))), cost, capacity))
    market = Market.on(Network(tuple(links), tenants), whole, np.zeros(tenants), np.ones(tenants))
    return Problem(market, [f"t{row}" for row in range(tenants)], population.utilities("mixed", mean + whole.sd))


def _clarabel_seconds(problem: Problem) -> float:
    """To state and solve the problem, with its `steps` utilities known and in one array."""
    began, network = time.perf_counter(), problem.market.network
    steps = [utility.steps for utility in problem.utilities if isinstance(utility, Steps)]
    widths = np.diff([[step.up_to for step in own] for own in steps], axis=1, prepend=0)
    values = np.array([[step.value for step in own] for own in steps]) * problem.market.cost.mean[:, None]
    parts = cp.Variable(widths.shape, nonneg=True)
    portions, welfare, limits = cp.sum(parts, axis=1), cp.sum(cp.multiply(values, parts)), [parts <= widths]
    for link in network.links:
        cost, own = link.cost, portions[link.crossing.tenants]
        spread = cp.hstack([cost.factors.T @ own, cp.multiply(np.sqrt(cost.diagonal), own)])
        reserved = cost.mean @ own + cost.theta * cp.norm(spread)
        welfare -= cost.unit_cost * reserved
        if link.capacity < np.inf:
            limits.append(reserved <= link.capacity)
    cp.Problem(cp.Maximize(welfare), limits).solve(cp.CLARABEL)
    return time.perf_counter() - began
