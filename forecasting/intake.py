"""Measured demand on its way into the models: gaps marked, and lone absurd samples tamed."""

from dataclasses import dataclass

import numpy as np

from bandmarket_runtime.arrays import Array, Mask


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
        limited: Array = np.minimum(np.maximum(change, -self.limit), self.limit) * self.scored
        return limited


class Intake:
    STALE_PERIODS = 3

    def __init__(self, tenants: int) -> None:
        self.age = np.zeros(tenants)
        self.last_measured = np.full(tenants, -np.inf)
        self.last = np.zeros(tenants)
        self.last_raw = np.zeros(tenants)
        self.varied = np.zeros(tenants, dtype=bool)

    def fresh(self, period: int) -> Mask:
        return np.asarray(period - self.last_measured <= 1 + self.STALE_PERIODS)

    def take(self, period: int, demand: Array, predicted: Array, limit: float) -> Sample:
        """A sample more than `limit` above its prediction counts only as far as the one before confirms it."""
        measured = np.isfinite(demand)
        raw = np.where(measured, demand, self.last_raw)
        first, scored = measured & (self.age == 0), measured & self.fresh(period)
        believed = np.where(scored, np.minimum(raw, np.maximum(predicted + limit, self.last_raw)), raw)
        mbps = np.where(measured, believed, self.last)
        sample = Sample(mbps, first, scored, (mbps - predicted) * scored, limit, self.age)
        self.varied |= ~first & (raw != self.last_raw)
        self.age, self.last, self.last_raw = self.age + measured, mbps, raw
        self.last_measured[measured] = period
        return sample
