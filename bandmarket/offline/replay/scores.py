"""Score a replay, and the simple policies that an operator would use instead, on the same demand.

Only what was measured is scored: a series without a sample adds no demand, and `history` has left out the periods
without any. The warm-up is not scored either. `Coverage` counts what that leaves out.

The simple policies know what bandmarket knows: the past, and which series are still in the pool. Their days are days
of measured time.

A share of violations comes with an interval. Violations come in runs, and ten in one bad hour say far less than ten on
different days. So the runs are taken as the independent events, each weighted by its violations. The interval is the
gamma interval for such a weighted sum of Poisson counts, by Fay and Feuer: its upper end allows for one more run,
larger than any that was seen, since a few runs seldom include a long one.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import gammaincinv

from bandmarket.offline.replay.history import History
from bandmarket.offline.replay.run import ReplayedPeriod
from bandmarket_runtime.arrays import Array, Mask
from controller.model.reservation import violated
from forecasting.seasonal_profile import DAY

CONFIDENCE = 0.95
FEW_VIOLATIONS = 5
"""Where the target allows fewer, their share is mostly chance."""

_SAME_RUN = 6  # violations at most this many periods apart
_LEAST_UNSEEN_RUN = 6  # violations. Having seen only lone ones, or none, does not rule out runs
_TOO_WIDE = 4  # an interval that holds both the target and this multiple of it tells nothing

Judgement = Literal["met", "missed", "consistent", "too_short"]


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


@dataclass(frozen=True, kw_only=True)
class ViolationInterval:
    periods: int
    violations: int
    runs: int
    low: float
    high: float
    """With `CONFIDENCE`, the share in the long run lies between these two."""

    def against(self, epsilon: float) -> Judgement:
        if self.low > epsilon:
            return "missed"
        if self.high <= epsilon:
            return "met"
        if self.periods * epsilon < FEW_VIOLATIONS or self.high > _TOO_WIDE * epsilon:
            return "too_short"
        return "consistent"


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


def simple_policies(history: History, portions: Array, epsilon: float) -> dict[str, Array]:
    """Each one's reservation for every row but the first, by name, with separate provisioning first.

    `portions` has a row for each of the history's.
    """
    known = pd.DataFrame(history.bridged_mbps)  # outside the pool a series has no history, rather than one of zeros
    guaranteed = np.nan_to_num(history.bridged_mbps) * portions
    total = pd.Series(guaranteed.sum(axis=1))
    day, quantile = max(round(DAY / history.trace.step), 1), 1 - epsilon

    separate = _trailing(known, 8 * day, 0.9) * history.present[:-1] * portions[1:]
    pooled = _trailing(total, 7 * day, quantile).copy()
    _forget_ended_series(pooled, guaranteed, history.present, 7 * day, quantile)
    steps = _trailing(total.diff(), 7 * day, quantile)
    percentile = f"p{100 * quantile:g}"
    return {
        "per-tenant p90 of 8 days + 15%": 1.15 * separate.sum(axis=1),
        f"pooled {percentile} of 7 days": pooled,
        f"last total + {percentile} of 7 days' steps": np.maximum(total.to_numpy()[:-1] + steps, 0),
    }


def _trailing(values: pd.Series | pd.DataFrame, rows: int, quantile: float) -> Array:
    """Over the rows before each reservation."""
    before: Array = values.rolling(rows, min_periods=1).quantile(quantile).fillna(0).to_numpy()[:-1]
    return before


def _forget_ended_series(pooled: Array, guaranteed: Array, present: Mask, window: int, quantile: float) -> None:
    """Take the series that have ended out of the past totals, and correct `pooled` in place.

    Left in, they would burden this policy alone. But where series come and go, the past totals are still the best
    guide. So ended series are taken out only by the share of their demand that new ones have not made up for.
    """
    left, joined = present[:-1] & ~present[1:], present[1:] & ~present[:-1]
    lost = np.append(0, (guaranteed[:-1] * left).sum(axis=1))
    gained = np.append(0, (guaranteed[1:] * joined).sum(axis=1))
    total = guaranteed.sum(axis=1)
    ended = np.zeros(len(total))  # in each past row, the demand of the series that are not present now
    for now in range(1, len(pooled)):
        past = slice(max(now + 1 - window, 0), now + 1)
        before = slice(past.start, now)
        ended[before] += guaranteed[before, left[now - 1]].sum(axis=1) - guaranteed[before, joined[now - 1]].sum(axis=1)
        if lost[past].sum() > gained[past].sum():
            unreplaced = 1 - gained[past].sum() / lost[past].sum()
            pooled[now] = np.quantile(total[past] - unreplaced * ended[past], quantile)


def violation_interval(violated: Mask) -> ViolationInterval:
    """`violated` has an entry for each scored period, in order."""
    at = np.flatnonzero(violated)
    firsts = np.flatnonzero(np.diff(at, prepend=-np.inf) > _SAME_RUN)
    runs = np.diff(firsts, append=len(at))
    count, variance = len(at), float(runs @ runs)
    unseen, tail = max(2 * int(runs.max(initial=0)), _LEAST_UNSEEN_RUN), (1 - CONFIDENCE) / 2
    low = _gamma_quantile(count, variance, tail) if count else 0.0
    high = _gamma_quantile(count + unseen, variance + unseen**2, 1 - tail)
    periods = len(violated)
    return ViolationInterval(
        periods=periods, violations=count, runs=len(runs), low=low / periods, high=min(high / periods, 1.0)
    )


def _gamma_quantile(mean: float, variance: float, share: float) -> float:
    return float(gammaincinv(mean**2 / variance, share)) * variance / mean


@dataclass(frozen=True, kw_only=True)
class Coverage:
    measured_periods: int
    empty_periods: int
    """Between the first measured period and the last."""
    warm_up_periods: int
    gap_share: float
    """Of the scored traffic: what short gaps hide, going by the sample before each."""
    series_begun: int
    """In the scored time, like the next two. One that comes back after its end counts again."""
    series_ended: int
    violations_as_series_began: int

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


def coverage(result: Result) -> Coverage:
    history = result.history
    now, before = history.present[history.warm_up :], history.present[history.warm_up - 1 : -1]
    begun = now & ~before
    violations = result.ours.violated[result.scored]
    hidden = history.bridged_mbps[history.warm_up :][now & ~history.measured[history.warm_up :]].sum()
    return Coverage(
        measured_periods=len(history),
        empty_periods=history.empty_periods,
        warm_up_periods=history.warm_up,
        gap_share=float(hidden / (hidden + np.nansum(history.mbps[history.warm_up :]))) if hidden else 0.0,
        series_begun=int(begun.sum()),
        series_ended=int((before & ~now).sum()),
        violations_as_series_began=int(violations[begun.any(axis=1)].sum()),
    )
