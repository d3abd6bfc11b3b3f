"""The paper's own methods: Algorithms 1 and 2 for scalar and for vector users, and consensus optimisation.

All are one iteration, `_iterate`: one side responds to the prices, and the prices move towards the other side's
gradient at that response. Any fixed point is optimal (Propositions 1 and 6).

                  responds to the prices       the prices move towards
    Algorithm 1   the users' demand            the marginal cost
    Algorithm 2   the provider's supply        the marginal utilities
    consensus     the nodes' multipliers λᵢ    the point that the provider picks for those multipliers

In consensus optimisation (30), nodes with private losses agree on one point, under a coupled constraint. Its dual (35)
is a vector sharing problem, in which the "prices" pᵢ are the nodes' copies of the point.

Everyone updates in step, unless an `Asynchrony` says who updates when, and how old the allocations are that they see.
"""

import itertools
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bandmarket_runtime.arrays import Array, Indices, Mask
from pricing.sharing.problem import Map, Sharing, demand, maximise, opening, supply
from pricing.sharing.runs import Iterate, Iterates, Run, Stop, run_until_stop

_ROUNDING = 1e-9


@dataclass(frozen=True, kw_only=True)
class Asynchrony:
    """Users update in turns, from allocations that are each up to `delay` turns old, at random.

    `order` lists the users of each turn, and repeats. Without it each user joins each turn on a coin toss.
    """

    order: Sequence[Sequence[int]] | None = None
    delay: int = 0
    seed: int = 0

    def __post_init__(self) -> None:
        if self.delay < 0:
            raise ValueError(f"the delay cannot be negative, but is {self.delay}")


def fixed_point_pricing(
    problem: Sharing, *, inertia: float = 0.5, asynchrony: Asynchrony | None = None, stop: Stop | None = None
) -> Run:
    """Algorithm 1, equations (12, 13) and (32, 33): users buy, and prices follow the marginal cost."""
    return run_until_stop(
        _iterate(partial(demand, problem), problem.marginal_cost, opening(problem), inertia, asynchrony), stop
    )


def fixed_point_bidding(
    problem: Sharing, *, inertia: float = 0.5, asynchrony: Asynchrony | None = None, stop: Stop | None = None
) -> Run:
    """Algorithm 2, equations (14, 15): the provider sells, and bids follow the marginal utilities."""
    iterates = _iterate(partial(supply, problem), problem.marginal_utility, opening(problem), inertia, asynchrony)
    return run_until_stop(iterates, stop)


@dataclass(frozen=True, eq=False)
class Node:
    """A convex loss Fᵢ by its gradient, and a convex set Cᵢ by its projection. The default set is everything."""

    gradient: Map
    project: Map = np.asarray


def consensus(
    provider: Node,
    nodes: Sequence[Node],
    start: Array,
    *,
    inertia: float = 0.5,
    asynchrony: Asynchrony | None = None,
    stop: Stop | None = None,
) -> Run:
    """Minimise F₀ + ΣFᵢ by equations (39) and (40). The provider's loss F₀ must be strictly convex.

    The run's `allocation` is the agreed point, its `prices` are the multipliers, a row per node, and its
    `moves` are those of the multipliers. Raises ValueError when the provider proposes a point outside a
    node's set, which C₀ ⊆ Cᵢ rules out.
    """
    if not nodes or np.ndim(start) != 1:
        raise ValueError("consensus needs at least one node, and a vector to start from")

    def multipliers(copies: Array) -> Array:
        """Equation (40), which λᵢ = −∇Fᵢ(pᵢ) solves wherever it has a solution."""
        for number, (node, copy) in enumerate(zip(nodes, copies, strict=True)):
            if not np.allclose(node.project(copy), copy, rtol=_ROUNDING, atol=_ROUNDING):
                raise ValueError(
                    f"the provider proposed a point outside the set of node {number}, where equation (40) has no"
                    " solution: add that node's constraint to the provider's set, so that C₀ ⊆ Cᵢ"
                )
        return -np.array([node.gradient(copy) for node, copy in zip(nodes, copies, strict=True)])

    def agreed(multipliers: Array) -> Array:
        """x(λ), the minimiser in equation (36)."""
        total = multipliers.sum(axis=0)
        return maximise(lambda point: total - provider.gradient(point), provider.project, start)

    def copied(point: Array) -> Array:
        return np.tile(point, (len(nodes), 1))

    first = copied(provider.project(start))
    dual = run_until_stop(
        _iterate(multipliers, lambda latest: copied(agreed(latest)), first, inertia, asynchrony), stop
    )
    return replace(dual, allocation=agreed(dual.allocation), prices=dual.allocation)


def _iterate(respond: Map, gradient: Map, prices: Array, inertia: float, asynchrony: Asynchrony | None) -> Iterates:
    if not 0 < inertia <= 1:
        raise ValueError(f"the inertia must be above 0 and at most 1, not {inertia}")

    def reprice(prices: Array, allocation: Array) -> Array:
        return inertia * gradient(allocation) + (1 - inertia) * prices

    if asynchrony is None:
        return _synchronous(respond, reprice, prices)
    return _asynchronous(respond, reprice, prices, asynchrony)


def _synchronous(respond: Map, reprice: Callable[[Array, Array], Array], prices: Array) -> Iterates:
    while True:
        allocation = yield Iterate(respond(prices), prices)
        prices = reprice(prices, allocation)


def _asynchronous(
    respond: Map, reprice: Callable[[Array, Array], Array], prices: Array, asynchrony: Asynchrony
) -> Iterates:
    """An iteration lasts until every user has updated from allocations no older than its start.

    Under a contraction it then gains as much as a synchronous one, and standing still means a fixed point.
    """
    users, delay = len(prices), asynchrony.delay
    schedule = _turns(asynchrony, users)
    allocation = yield Iterate(respond(prices), prices)
    recent = deque([allocation] * (delay + 1), maxlen=delay + 1)
    while True:
        exchanges, informed = np.zeros(users, dtype=np.intp), np.zeros(users, dtype=bool)
        prices, excursion = prices.astype(float), 0.0
        for turn, (updating, ages) in enumerate(schedule):
            prices[updating] = reprice(prices, np.array(recent)[ages, np.arange(users)])[updating]
            recent.appendleft(respond(prices))
            excursion = max(excursion, float(np.abs(recent[0] - allocation).max()))
            exchanges += updating
            informed |= updating & (turn >= delay)
            if informed.all():
                break
        allocation = yield Iterate(recent[0], prices, exchanges, excursion)
        recent[0] = allocation


def _turns(asynchrony: Asynchrony, users: int) -> Iterator[tuple[Mask, Indices]]:
    """For each turn: who updates, and the age of each user's allocation."""
    order, everyone = asynchrony.order, np.arange(users)
    if order is not None and set(itertools.chain(*order)) != set(range(users)):
        raise ValueError(f"the order must name every user from 0 to {users - 1}, and no other")
    random = np.random.default_rng(asynchrony.seed)
    for turn in itertools.count():
        updating = random.random(users) < 0.5 if order is None else np.isin(everyone, order[turn % len(order)])
        yield updating, random.integers(asynchrony.delay + 1, size=users)
