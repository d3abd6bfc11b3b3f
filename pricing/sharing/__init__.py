"""The paper's methods for any concave utilities and any convex cost. `docs/library.md` is the manual.

    problem       states a problem, and finds each side's best response to prices
    fixed_point   the paper's two algorithms, and consensus
    baselines     the methods that it compares them with
    runs          runs any of these until it stops
    conditions    advises which algorithm will converge

The names in `__all__` are the public interface; the modules behind them may change.
"""

from pricing.sharing.baselines import admm, consistency_pricing, nonlinear_jacobi, primal_gradient
from pricing.sharing.conditions import Advice, advise
from pricing.sharing.fixed_point import Asynchrony, Node, consensus, fixed_point_bidding, fixed_point_pricing
from pricing.sharing.problem import Sharing, budget
from pricing.sharing.runs import Run, Stop

__all__ = [
    "Advice",
    "Asynchrony",
    "Node",
    "Run",
    "Sharing",
    "Stop",
    "admm",
    "advise",
    "budget",
    "consensus",
    "consistency_pricing",
    "fixed_point_bidding",
    "fixed_point_pricing",
    "nonlinear_jacobi",
    "primal_gradient",
]
