"""The methods that the paper compares itself with.

All start from the users' answers to the opening prices, as Algorithm 1 does. A step or penalty may be an
array with one entry per user, which matters when users differ in size by orders of magnitude.
"""

from functools import partial

import numpy as np

from bandmarket_runtime.arrays import Array
from pricing.sharing.problem import Sharing, demand, nearest, opening, provider_best, supply, users_best
from pricing.sharing.runs import Iterate, Iterates, Run, Stop, run_until_stop


def consistency_pricing(problem: Sharing, *, step: float | Array, stop: Stop | None = None) -> Run:
    """Equation (7), dual gradient descent: prices move with the excess of demand over supply.

    Supply is kept feasible, since the argmax in (5) is unbounded for a cost that is a cone.
    """
    rate = _per_user(problem, step, "step")

    def iterates(prices: Array) -> Iterates:
        while True:
            allocation = yield Iterate(demand(problem, prices), prices)
            prices = prices - rate * (supply(problem, prices) - allocation)

    return run_until_stop(iterates(opening(problem)), stop)


def primal_gradient(problem: Sharing, *, step: float | Array, stop: Stop | None = None) -> Run:
    """Projected gradient ascent on the welfare. Users must reveal their marginal utilities."""
    rate = _per_user(problem, step, "step")

    def iterates(prices: Array) -> Iterates:
        allocation = yield Iterate(demand(problem, prices), prices)
        while True:
            prices = problem.marginal_cost(allocation)
            ascent = problem.marginal_utility(allocation) - prices
            allocation = yield Iterate(nearest(problem, allocation + rate * ascent), prices)

    return run_until_stop(iterates(opening(problem)), stop)


def admm(problem: Sharing, *, penalty: float | Array, stop: Stop | None = None) -> Run:
    """Equation (44). The provider's multipliers are the users' negated, so one vector of prices serves both."""
    stiffness = _per_user(problem, penalty, "penalty")
    proximal_supply = problem.proximal_supply or partial(_proximal_supply, problem)

    def iterates(prices: Array) -> Iterates:
        agreed = yield Iterate(demand(problem, prices), prices)
        while True:
            bought = _proximal_demand(problem, prices, agreed, stiffness)
            sold = proximal_supply(prices, agreed, stiffness)
            prices = prices + stiffness * (bought - sold) / 2
            agreed = yield Iterate((bought + sold) / 2, prices)

    return run_until_stop(iterates(opening(problem)), stop)


def nonlinear_jacobi(problem: Sharing, *, step: float = 1.0, stop: Stop | None = None) -> Run:
    """Equation (18): each user maximises the welfare with the others fixed, and goes `step` of the way there.

    It needs utilities and cost in one place, so its messages are only those that it would take to share x.
    """
    if not 0 < step <= 1:
        raise ValueError(f"the step must be above 0 and at most 1, not {step}")

    def iterates(prices: Array) -> Iterates:
        allocation = yield Iterate(demand(problem, prices), prices)
        while True:
            if problem.unilateral_cost:
                best = users_best(problem, problem.unilateral_cost(allocation))
            else:
                best = users_best(problem, partial(_unilateral_cost, problem, allocation))
            allocation = yield Iterate(allocation + step * (best - allocation), problem.marginal_cost(allocation))

    return run_until_stop(iterates(opening(problem)), stop)


def _per_user(problem: Sharing, value: float | Array, name: str) -> Array:
    if np.shape(value) not in ((), (len(problem.lower),)) or not np.all(np.isfinite(value) & (value > 0)):
        raise ValueError(f"the {name} must be a positive number, or one for each user")
    # Transposed, so that a value for each user spreads along that user's row.
    return (np.ones(problem.lower.shape).T * value).T


def _proximal_demand(problem: Sharing, prices: Array, anchor: Array, stiffness: Array) -> Array:
    return users_best(problem, lambda allocation: prices + stiffness * (allocation - anchor))


def _proximal_supply(problem: Sharing, prices: Array, anchor: Array, stiffness: Array) -> Array:
    return provider_best(problem, lambda allocation: prices - stiffness * (allocation - anchor))


def _unilateral_cost(problem: Sharing, allocation: Array, moved: Array) -> Array:
    marginals = np.empty_like(moved)
    for user in range(len(allocation)):
        deviating = allocation.copy()
        deviating[user] = moved[user]
        marginals[user] = problem.marginal_cost(deviating)[user]
    return marginals
