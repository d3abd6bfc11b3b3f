"""The optimum of a problem by CVXPY, which shares no code with the methods under test."""

import warnings
from dataclasses import replace

import cvxpy as cp
import numpy as np

from tenant_agent import AlphaFair, Exponential, Fixed, Linear, Logarithmic, Steps


def _value(utility, x, mean, sd, scale):
    match utility:
        case Linear(value):
            return value * mean / scale * x
        case Steps(steps):
            values = [step.value for step in steps] + [0]
            return sum(
                (step.value - after) * mean / scale * cp.minimum(x, step.up_to)
                for step, after in zip(steps, values[1:], strict=True)
            )
        case Logarithmic(value):
            return value * mean / scale * cp.log(x) if mean else 0
        case AlphaFair(value, alpha):
            return value * mean / scale * (cp.power(x, 1 - alpha) - 1) / (1 - alpha)
        case Exponential(w1, w2, b):
            exponent = b * mean * (1 - x) + (b * sd) ** 2 / 2 * cp.square(1 - x)
            return w1 * mean / scale * x - (w2 / scale * cp.exp(exponent) if w2 else 0)
    return 0


def optimal_portions(problem, market=None):
    """Exactly feasible, so their welfare is a true lower bound on the optimum."""
    market = market or problem.market
    cost, network = market.cost, market.network
    scale = cost.alone.sum() or 1
    fixed = np.array([getattr(utility, "portion", np.nan) for utility in problem.utilities])
    pinned = np.array([isinstance(utility, Fixed) for utility in problem.utilities])
    fixed = np.clip(fixed, market.lower, market.upper)
    lower, upper = np.where(pinned, fixed, market.lower), np.where(pinned, fixed, market.upper)

    x = cp.Variable(len(cost.mean))
    reserved = [reservation(link, x, scale) for link in network.links]
    total = sum(_value(u, x[i], cost.mean[i], cost.sd[i], scale) for i, u in enumerate(problem.utilities))
    limits = [x >= lower, x <= upper]
    limits += [k <= most / scale for k, most in zip(reserved, network.capacities, strict=True) if most < np.inf]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        cp.Problem(cp.Maximize(total - network.unit_costs @ cp.hstack(reserved)), limits).solve(cp.CLARABEL)
    return replace(market, lower=lower, upper=upper).ration(np.clip(x.value, lower, upper))


def reservation(link, x, scale):
    cost, own = link.cost, x[link.crossing.tenants]
    if not len(cost.mean):
        return cp.Constant(0)
    spread = cp.hstack([cost.factors.T / scale @ own, cp.multiply(np.sqrt(cost.diagonal) / scale, own)])
    return cost.mean / scale @ own + cost.theta * cp.norm(spread)
