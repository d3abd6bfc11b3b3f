"""Algorithms 1 and 2, for scalar and for vector users.

Both are one iteration, run in opposite directions: one side responds to the prices, and the prices move
towards the other side's gradient at that response. Any fixed point is optimal (Propositions 1 and 6).
"""

from collections import deque
from collections.abc import Callable
from functools import partial

import numpy as np

from bandmarket_runtime.arrays import Array
from pricing.sharing.asynchrony import Asynchrony, turns
from pricing.sharing.problem import Sharing, demand, opening, supply
from pricing.sharing.runs import Iterate, Iterates, Run, Stop, run_until_stop
from pricing.sharing.solvers import Map


def fixed_point_pricing(
    problem: Sharing, *, inertia: float = 0.5, asynchrony: Asynchrony | None = None, stop: Stop | None = None
) -> Run:
    """Algorithm 1, equations (12, 13) and (32, 33): users buy, and prices follow the marginal cost."""
    return run_until_stop(
        iterate(partial(demand, problem), problem.marginal_cost, opening(problem), inertia, asynchrony), stop
    )


def fixed_point_bidding(
    problem: Sharing, *, inertia: float = 0.5, asynchrony: Asynchrony | None = None, stop: Stop | None = None
) -> Run:
    """Algorithm 2, equations (14, 15): the provider sells, and bids follow the marginal utilities."""
    iterates = iterate(partial(supply, problem), problem.marginal_utility, opening(problem), inertia, asynchrony)
    return run_until_stop(iterates, stop)


def iterate(respond: Map, gradient: Map, prices: Array, inertia: float, asynchrony: Asynchrony | None) -> Iterates:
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
    schedule = turns(asynchrony, users)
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
