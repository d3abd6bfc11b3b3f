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
from bandmarket.offline.replay.uncertainty import Judgement, ViolationInterval, violation_interval
from bandmarket_runtime.arrays import Array, Mask
from controller.model.reservation import violated


@dataclass(frozen=True, eq=False)
class Score:
    policy: str
    reserved_mbps: Array
    """For each replayed period, like `violated`. The figures below are of the scored ones only."""
    violated: Mask
    mean_mbps: float
    violations: float
    """The share of scored periods in which demand exceeded the reservation."""
    reserved_over_demand: float
    pinball_per_mille: float
    """The loss of the reservation as a forecast of the 1 − ε quantile, per mille of mean demand."""


@dataclass(frozen=True, eq=False)
class Result:
    """A scored replay. `scored` is the part of `periods`, and of each array, that comes after the warm-up."""

    periods: Sequence[ReplayedPeriod]
    history: History
    epsilon: float
    demand_mbps: Array
    """The guaranteed demand of each period."""
    scored: slice
    scores: Sequence[Score]
    """Ours, the same with a Gaussian θ, separate provisioning, and then the pooled policies."""
    interval: ViolationInterval
    """Of our share of violations."""

    @property
    def judgement(self) -> Judgement:
        return self.interval.against(self.epsilon)

    @property
    def mean_demand_mbps(self) -> float:
        return float(self.demand_mbps[self.scored].mean())

    @property
    def had_demand(self) -> bool:
        return bool(self.demand_mbps[self.scored].any())

    @property
    def ours(self) -> Score:
        return self.scores[0]

    @property
    def simple_policies(self) -> Sequence[Score]:
        """Those that need no forecaster, with separate provisioning first."""
        return self.scores[2:]

    @property
    def separate(self) -> Score:
        """Provisioning each tenant separately."""
        return self.simple_policies[0]

    @property
    def best_simple_policy(self) -> Score:
        return min(self.simple_policies, key=lambda other: other.pinball_per_mille)


def score(history: History, periods: Sequence[ReplayedPeriod], epsilon: float) -> Result:
    portions = np.array([periods[0].portions, *(period.portions for period in periods)])
    guaranteed = np.nansum(history.mbps * portions, axis=1)[1:]
    scored = slice(history.warm_up - 1, None)  # the history's first period is not replayed
    policies = {
        "bandmarket": np.array([period.reserved_mbps for period in periods]),
        "the same forecast, Gaussian θ": np.array([period.gaussian_mbps for period in periods]),
        **simple_policies(history, portions, epsilon),
    }
    scores = [_score(policy, reserved, guaranteed, scored, epsilon) for policy, reserved in policies.items()]
    interval = violation_interval(scores[0].violated[scored])
    return Result(periods, history, epsilon, guaranteed, scored, scores, interval)


def _score(policy: str, reserved: Array, demand: Array, scored: slice, epsilon: float) -> Score:
    # With no demand at all, dividing by infinity gives ratios of zero.
    excess, mean = (demand - reserved)[scored], demand[scored].mean() or np.inf
    over, mean_mbps = violated(demand, reserved), float(reserved[scored].mean())
    return Score(
        policy=policy,
        reserved_mbps=reserved,
        violated=over,
        mean_mbps=mean_mbps,
        violations=float(over[scored].mean()),
        reserved_over_demand=float(mean_mbps / mean),
        pinball_per_mille=float(1000 * np.maximum((1 - epsilon) * excess, -epsilon * excess).mean() / mean),
    )
