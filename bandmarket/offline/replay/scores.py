"""Score a replay, and the simple policies that an operator would use instead, on the same demand.

Only what was measured is scored: a series without a sample adds no demand, and `history` has left out the periods
without any. The warm-up is not scored either.

`output` and `charts` present the result.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bandmarket.offline.replay.history import History
from bandmarket.offline.replay.policies import simple_policies
from bandmarket.offline.replay.run import ReplayedPeriod
from bandmarket.offline.replay.uncertainty import Judgement, ViolationRate, violation_rate
from bandmarket_runtime.arrays import Array

OURS = "bandmarket"


@dataclass(frozen=True, eq=False)
class Score:
    policy: str
    reserved_mbps: Array
    """For each step."""
    violations: float
    """The share of scored periods in which demand exceeded the reservation."""
    reserved_over_demand: float
    pinball_per_mille: float
    """The loss of the reservation as a forecast of the 1 − ε quantile, per mille of mean demand."""


@dataclass(frozen=True, eq=False)
class Result:
    steps: Sequence[ReplayedPeriod]
    history: History
    epsilon: float
    demand_mbps: Array
    """The guaranteed demand of each step."""
    scored: slice
    scores: Sequence[Score]
    """Ours, the same with a Gaussian θ, separate provisioning, and then the pooled policies."""
    rate: ViolationRate
    """Of our violations."""

    @property
    def judgement(self) -> Judgement:
        return self.rate.against(self.epsilon)

    @property
    def ours(self) -> Score:
        return self.scores[0]

    @property
    def simple_policies(self) -> Sequence[Score]:
        """Those that need no forecaster, with separate provisioning first."""
        return self.scores[2:]

    @property
    def best_simple_policy(self) -> Score:
        return min(self.simple_policies, key=lambda other: other.pinball_per_mille)


def score(history: History, steps: Sequence[ReplayedPeriod], epsilon: float) -> Result:
    portions = np.array([steps[0].portions, *(step.portions for step in steps)])
    guaranteed = np.nansum(history.mbps * portions, axis=1)[1:]
    scored = slice(history.warm_up - 1, None)  # there is no step for the first period
    policies = {
        OURS: np.array([step.reserved_mbps for step in steps]),
        "the same forecast, Gaussian θ": np.array([step.gaussian_mbps for step in steps]),
        **simple_policies(history, portions, epsilon),
    }
    scores = [_score(policy, reserved, guaranteed, scored, epsilon) for policy, reserved in policies.items()]
    rate = violation_rate(violated(guaranteed, policies[OURS])[scored])
    return Result(steps, history, epsilon, guaranteed, scored, scores, rate)


def violated(demand: Array, reserved: Array) -> Array:
    """1 where demand exceeded the reservation by more than rounding, and 0 elsewhere."""
    return (demand > reserved * (1 + 1e-9)).astype(float)


def _score(policy: str, reserved: Array, demand: Array, scored: slice, epsilon: float) -> Score:
    # With no demand at all, dividing by infinity gives ratios of zero.
    excess, mean = (demand - reserved)[scored], demand[scored].mean() or np.inf
    return Score(
        policy=policy,
        reserved_mbps=reserved,
        violations=float(violated(demand, reserved)[scored].mean()),
        reserved_over_demand=float(reserved[scored].mean() / mean),
        pinball_per_mille=float(1000 * np.maximum((1 - epsilon) * excess, -epsilon * excess).mean() / mean),
    )
