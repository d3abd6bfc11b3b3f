"""Measured demand on its way into the models: gaps marked, and lone outliers capped.

One wrong measurement must not spoil averages that remember weeks, but a real jump must be followed at once. So a value
far above its prediction is capped until the next one confirms it, and meanwhile only raises the next margin. The
resulting `Sample` goes to `models` and `calibration`.
"""

from dataclasses import dataclass

import numpy as np

from bandmarket_runtime.arrays import Array, Mask

_IDLE_SHARE = 0.01  # a tenant was idle if it sent no more than this share of what it jumps to


@dataclass(frozen=True, eq=False)
class Sample:
    """One period, ready to learn from. Where a tenant was not measured, `mbps` repeats its last value."""

    mbps: Array
    first: Mask
    """The tenant's first measurement, from which a model starts."""
    scored: Mask
    """Measured, and predicted from recent history: a model may learn from its error."""
    error: Array
    """Against the prediction; 0 where not `scored`."""
    limit: float
    """The most that one error may move anything with a long memory."""
    age: Array
    """Periods measured before this one."""

    def clipped(self, change: Array) -> Array:
        """The change within ± `limit`, and 0 for the tenants that are not `scored`."""
        limited: Array = np.minimum(np.maximum(change, -self.limit), self.limit) * self.scored
        return limited


class SampleFilter:
    """Owns what has been measured of each tenant: for how many periods (`age`), when last, and how much.

    `Forecaster.observe` passes each period's demand through `take`. `last` is the value after capping, and
    `last_raw` the one before it, so that a second high sample can confirm a real jump. The models know only a tenant's
    ordinary swings, and would have it fall back at once after a jump. So there are two more levels, which are 0 for
    a tenant that has not just jumped:

        burst       as much of the jump as is believable. The margin allows for it
        confirmed   as much of that as the sample before reached too. The tenant's forecast is at least this
    """

    STALE_PERIODS = 3  # a tenant may miss this many in a row and still be predicted

    def __init__(self, tenants: int) -> None:
        self.age = np.zeros(tenants)
        self.last_measured = np.full(tenants, -np.inf)
        self.last = np.zeros(tenants)
        self.last_raw = np.zeros(tenants)
        self.burst: Array = np.zeros(tenants)
        self.confirmed: Array = np.zeros(tenants)
        self.varied = np.zeros(tenants, dtype=bool)

    def fresh(self, period: int) -> Mask:
        """The tenants that were measured recently enough to be predicted."""
        return np.asarray(period - self.last_measured <= 1 + self.STALE_PERIODS)

    def take(
        self,
        period: int,
        demand: Array,
        predicted: Array,
        held: Mask,
        *,
        modelled: Array,
        limit: float,
        largest_burst: float,
    ) -> Sample:
        """A sample more than `limit` above its prediction counts only as far as the one before confirms it.

        `modelled` is the prediction before `confirmed` raised it: a jump goes on until the model has caught up.
        The demand of `held` tenants is our own guess. It keeps them fresh, but has no error to learn from.
        """
        measured = np.isfinite(demand)
        raw = np.where(measured, demand, self.last_raw)
        first, scored = measured & (self.age == 0), measured & self.fresh(period) & ~held
        capped = np.where(scored, np.minimum(raw, np.maximum(predicted + limit, self.last_raw)), raw)
        mbps = np.where(measured, capped, self.last)
        sample = Sample(mbps, first, scored, (mbps - predicted) * scored, limit, self.age)
        jumped = scored & (raw > modelled + limit)
        self.burst = np.where(jumped, np.maximum(mbps, np.minimum(raw, predicted + largest_burst)), 0)
        # An idle tenant's jump needs no confirming: its deviation is too small for any margin to cover it.
        was_idle = self.last_raw <= _IDLE_SHARE * self.burst
        self.confirmed = np.where(was_idle, self.burst, np.minimum(self.burst, self.last_raw))
        self.varied |= ~first & (raw != self.last_raw)
        self.age, self.last, self.last_raw = self.age + measured, mbps, raw
        self.last_measured[measured] = period
        return sample
