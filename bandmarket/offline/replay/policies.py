"""The simple policies that an operator would use instead. Each gives a reservation for every row but the first.

They know what bandmarket knows: the past, and which series are still in the pool. Their days are days of measured time.
"""

import numpy as np
import pandas as pd

from bandmarket.offline.replay.history import History
from bandmarket_runtime.arrays import Array, Mask
from forecasting.seasonal_profile import DAY


def simple_policies(history: History, portions: Array, epsilon: float) -> dict[str, Array]:
    """By name, with separate provisioning first. `portions` has a row for each of the history's."""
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
