"""The methods that compete, each with a small sweep of its parameter.

The paper gives all tenants one step or penalty, but real tenants differ in size a million-fold. So each
sweep also has "scaled" values, which are in units of the tenant's own opening price.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from bandmarket.offline.compare.sharing_adapter import as_sharing, price_scale
from bandmarket.offline.problem import Problem
from bandmarket.offline.solve import solve
from bandmarket_runtime.arrays import Array
from pricing import sharing
from pricing.sharing import Run, Stop

PAPER_STOP = Stop(tolerance=0.01, iterations=100, rule="together")
_RULES = {"sync": PAPER_STOP, "async": replace(PAPER_STOP, rule="each")}
"""The stop rules of section VII-B."""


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
