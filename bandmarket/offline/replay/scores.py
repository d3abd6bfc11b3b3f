"""Score a replay, and the simple policies that an operator would use instead, on the same demand.

Gaps in demand are carried forward. The first week is not scored, or the first half of a trace under eight days.

`output` and `charts` present the result.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bandmarket.offline.replay.run import ReplayedPeriod
from bandmarket.offline.traffic import warm_up_periods
from bandmarket.traces.trace import Trace
from bandmarket_runtime.arrays import Array
from forecasting.forecast import gaussian_theta
from forecasting.seasonal_profile import DAY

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
    tenants: int
    epsilon: float
    demand_mbps: Array
    """The guaranteed demand of each step."""
    scored: slice
    scores: Sequence[Score]
    """Ours, the same with a Gaussian θ, separate provisioning, and then the pooled policies."""

    @property
    def ours(self) -> Score:
        return self.scores[0]

    @property
    def simple_policies(self) -> Sequence[Score]:
        """Those that need no forecaster, with separate provisioning first."""
        return self.scores[2:]


def score(trace: Trace, steps: Sequence[ReplayedPeriod], epsilon: float) -> Result:
    demand = pd.DataFrame(trace.mbps).ffill().fillna(0)
    portions = np.array([steps[0].portions, *(step.portions for step in steps)])
    total = (demand * portions).sum(axis=1)
    day = max(round(DAY / trace.step), 1)
    scored = slice(warm_up_periods(trace) - 1, None)  # there is no step for the first period
    guaranteed = total.to_numpy()[1:]

    def trailing(values: pd.Series | pd.DataFrame, days: int, quantile: float) -> Array:
        """Over the days before each step."""
        before: Array = values.rolling(days * day, min_periods=1).quantile(quantile).fillna(0).to_numpy()[:-1]
        return before

    percentile = f"p{100 * (1 - epsilon):g}"
    gaussian = gaussian_theta(epsilon)
    policies = {
        OURS: np.array([step.reserved_mbps for step in steps]),
        "the same forecast, Gaussian θ": np.array(
            [step.forecast_mbps + gaussian * step.deviation_mbps for step in steps]
        ),
        "per-tenant p90 of 8 days + 15%": 1.15 * (trailing(demand, 8, 0.9) * portions[1:]).sum(axis=1),
        f"pooled {percentile} of 7 days": trailing(total, 7, 1 - epsilon),
        f"last total + {percentile} of 7 days' steps": total.to_numpy()[:-1] + trailing(total.diff(), 7, 1 - epsilon),
    }
    scores = [_score(policy, reserved, guaranteed, scored, epsilon) for policy, reserved in policies.items()]
    return Result(steps, len(trace.names), epsilon, guaranteed, scored, scores)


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
