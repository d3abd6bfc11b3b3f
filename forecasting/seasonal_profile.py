"""Per-tenant averages by time of day, or of the hour."""

import numpy as np

from bandmarket_runtime.arrays import Array

DAY, HOUR = 86_400, 3600


class SeasonalProfile:
    """A cycle cut into slots of about one period, or `most_slots` if that is fewer. Periods go by index.

    It owns one average for each slot and tenant. `Adaptive` keeps demand in it, and `ExcessDemand` errors.
    """

    def __init__(self, cycle_seconds: int, most_slots: int, period_seconds: float, tenants: int) -> None:
        self.slots = np.zeros((min(max(round(cycle_seconds / period_seconds), 1), most_slots), tenants), np.float32)
        # Whole milliseconds, so that rounding never puts a period in the wrong slot.
        self._cycle_ms = 1000 * cycle_seconds
        self._period_ms = round(1000 * period_seconds)
        self.periods_per_cycle = max(cycle_seconds / period_seconds, 1)
        self._periods_per_slot = max(cycle_seconds / period_seconds / len(self.slots), 1)

    def at(self, period: int, later: int = 0) -> Array:
        """The averages in a period's slot, or in a slot after it."""
        return np.array(self.slots[(self._slot(period) + later) % len(self.slots)], np.float64)

    def gain(self, least: float, age: Array) -> Array:
        """The smoothing gain: that of a plain average over the cycles in `age` periods, until it falls to `least`."""
        gain: Array = np.maximum(least, 1 / (1 + np.floor(age / self.periods_per_cycle)))
        return gain

    def move(self, period: int, change: Array) -> None:
        """Add a `change` that is meant per cycle, and so is shared among the periods in the slot."""
        self.slots[self._slot(period)] += change / self._periods_per_slot

    def _slot(self, period: int) -> int:
        return period * self._period_ms % self._cycle_ms * len(self.slots) // self._cycle_ms
