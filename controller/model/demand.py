"""What was measured of the tenants' demand in one period."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bandmarket_runtime.arrays import Array, Indices
from controller.model.period import Period
from controller.model.roster import realign


@dataclass(frozen=True, eq=False)
class Demand:
    """Per tenant: the mean and the peak of its samples in Mbit/s, and their number. No samples is not zero."""

    period: Period
    tenants: tuple[str, ...]
    mean: Array
    peak: Array
    samples: Array

    @classmethod
    def unmeasured(cls, period: Period, tenants: tuple[str, ...]) -> Self:
        mean, peak, samples = np.zeros((3, len(tenants)))
        return cls(period, tenants, mean, peak, samples)

    @classmethod
    def measured(cls, period: Period, tenants: tuple[str, ...], mean: Array, peak: Array) -> Self:
        """From finished figures, where NaN is a gap."""
        return cls(period, tenants, np.nan_to_num(mean), np.nan_to_num(peak), 1.0 - np.isnan(mean))

    def mbps(self, *, peak: bool) -> Array:
        return np.where(self.samples > 0, self.peak if peak else self.mean, np.nan)

    def add(self, rows: Indices, mbps: Array) -> None:
        """Count one more sample for each of these tenants."""
        self.samples[rows] += 1
        self.mean[rows] += (mbps - self.mean[rows]) / self.samples[rows]
        self.peak[rows] = np.maximum(self.peak[rows], mbps)

    def joined(self, newer: Self, *, replace: bool) -> Self:
        """Both sets of samples; or, with `replace`, only the newer ones for the tenants that have some."""
        tenants = self.tenants if self.tenants == newer.tenants else tuple(dict.fromkeys(newer.tenants + self.tenants))
        old, new = self.onto(tenants), newer.onto(tenants)
        kept = old.samples * (new.samples == 0) if replace else old.samples
        samples = kept + new.samples
        mean = (kept * old.mean + new.samples * new.mean) / np.maximum(samples, 1)
        return type(self)(self.period, tenants, mean, np.maximum(old.peak * (kept > 0), new.peak), samples)

    def onto(self, tenants: tuple[str, ...]) -> Self:
        columns = (realign(column, self.tenants, tenants, 0) for column in (self.mean, self.peak, self.samples))
        return type(self)(self.period, tenants, *columns)
