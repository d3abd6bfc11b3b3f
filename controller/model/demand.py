"""What tenants wanted in one period, and what they received.

Two kinds of figure meet in a `Demand`: samples from the *source* (Prometheus, the agents' reports or an import), and
the `ShaperTotals` of our own shaper. The source counts for a tenant that the shaper left alone. For one that it
throttled, the source shows only what got through, so the shaper's estimate counts. It also fills the source's gaps.

Set against the period's reservation, that gives its `Delivery`:

    demand      what a tenant would have sent
    promised    its portion of that demand, or of its limit if that is lower
    delivered   what it did send

A tenant is *short* in a period if it was throttled, and delivered is below promised.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bandmarket_runtime.arrays import Array, Indices, Mask
from bandmarket_shaper.samples import Known, ShaperSample
from controller.model.period import Period
from controller.model.roster import Alignment

_NOTABLE_CHANGE = 0.02
SHORT_TOLERANCE = 0.01
"""Up to this share below the promise does not count as short: counters and estimates are no more exact than that."""


@dataclass(frozen=True, eq=False)
class ShaperTotals:
    """The shaper's samples of one period, added up. The last axis of every array follows the tenants."""

    demand_mbit: Array
    credible_mbit: Array
    delivered_mbit: Array
    peak_mbps: Array
    """Of the credible demand."""
    seconds: Array
    """For how long the demand was known in each way: a row for each `Known` but UNMEASURED."""

    @classmethod
    def empty(cls, tenants: int) -> Self:
        demand, credible, delivered, peak = np.zeros((4, tenants))
        return cls(demand, credible, delivered, peak, np.zeros((Known.UNMEASURED, tenants)))

    @classmethod
    def from_columns(cls, columns: Sequence[Array] | Array) -> Self:
        return cls(columns[0], columns[1], columns[2], columns[3], np.array(columns[4:]))

    def columns(self) -> list[Array]:
        return [self.demand_mbit, self.credible_mbit, self.delivered_mbit, self.peak_mbps, *self.seconds]

    def onto(self, tenants: tuple[str, ...], onto: tuple[str, ...]) -> Self:
        aligned = Alignment(tenants, onto)
        return self.from_columns([aligned(column, 0) for column in self.columns()])

    def joined(self, other: Self) -> Self:
        return type(self)(
            self.demand_mbit + other.demand_mbit,
            self.credible_mbit + other.credible_mbit,
            self.delivered_mbit + other.delivered_mbit,
            np.maximum(self.peak_mbps, other.peak_mbps),
            self.seconds + other.seconds,
        )

    def add(self, sample: ShaperSample) -> None:
        """The sample's tenants must be the first ones here. After a reload, those that it removed may follow."""
        count = len(sample.known)
        self.demand_mbit[:count] += sample.seconds * sample.demand
        self.credible_mbit[:count] += sample.seconds * sample.credible
        self.delivered_mbit[:count] += sample.seconds * sample.delivered
        self.peak_mbps[:count] = np.maximum(self.peak_mbps[:count], sample.credible)
        self.seconds[sample.known, np.arange(count)] += sample.seconds

    def demand(self, *, peak: bool) -> Array:
        """NaN for a tenant with no sample."""
        return np.where(self.seconds.any(axis=0), self.peak_mbps, np.nan) if peak else self._mean(self.demand_mbit)

    def credible(self, *, peak: bool) -> Array:
        return self.demand(peak=True) if peak else self._mean(self.credible_mbit)

    @property
    def delivered(self) -> Array:
        return self._mean(self.delivered_mbit)

    @property
    def throttled(self) -> Mask:
        """At any time in the period. Each way of knowing after MEASURED is that of a throttled tenant."""
        return np.asarray(self.seconds[Known.COUNTED :].any(axis=0))

    @property
    def known(self) -> Indices:
        """The way in which the demand was known for most of the period."""
        return np.where(self.seconds.any(axis=0), self.seconds.argmax(axis=0), Known.UNMEASURED)

    def _mean(self, mbit: Array) -> Array:
        seconds = self.seconds.sum(axis=0)
        mean: Array = np.divide(mbit, seconds, out=np.full_like(mbit, np.nan), where=seconds > 0)
        return mean


@dataclass(frozen=True, eq=False)
class Demand:
    """Per tenant: the mean and the peak of the source's samples in Mbit/s, and their number. No samples is not zero."""

    period: Period
    tenants: tuple[str, ...]
    mean: Array
    peak: Array
    samples: Array
    throttled_samples: Array
    """How many of the samples were taken while someone else's shaper throttled the tenant. They are lower bounds."""
    throttled_sum: Array
    """Those samples, added up."""
    shaper: ShaperTotals | None = None

    @classmethod
    def unmeasured(cls, period: Period, tenants: tuple[str, ...]) -> Self:
        mean, peak, samples, throttled_samples, throttled_sum = np.zeros((5, len(tenants)))
        return cls(period, tenants, mean, peak, samples, throttled_samples, throttled_sum)

    @classmethod
    def measured(cls, period: Period, tenants: tuple[str, ...], mean: Array, peak: Array) -> Self:
        """From finished figures, where NaN is a gap."""
        empty = cls.unmeasured(period, tenants)
        return replace(empty, mean=np.nan_to_num(mean), peak=np.nan_to_num(peak), samples=1.0 - np.isnan(mean))

    def mbps(self, *, peak: bool) -> Array:
        """NaN where nothing was measured. Where `known` says LOWER_BOUND, the demand may have been higher."""
        source = np.where(self.samples > 0, self.peak if peak else self.mean, np.nan)
        return np.where(self._by_shaper, self.shaper.demand(peak=peak), source) if self.shaper else source

    def credible_mbps(self, *, peak: bool) -> Array:
        """The same, without what a tenant that may be greedy wanted beyond its bounds. The forecaster learns this."""
        mbps = self.mbps(peak=peak)
        return np.where(self._by_shaper, self.shaper.credible(peak=peak), mbps) if self.shaper else mbps

    def estimated_mbps(self, forecast: Array, *, peak: bool) -> Array:
        """Like `mbps`, but a throttled sample of the source counts as at least the tenant's `forecast`."""
        if peak:
            raised = np.where(self.throttled_samples > 0, np.maximum(forecast - self.peak, 0), 0)
        else:
            raised = np.maximum(self.throttled_samples * forecast - self.throttled_sum, 0) / np.maximum(self.samples, 1)
        return np.asarray(self.mbps(peak=peak) + np.where(self._by_shaper, 0, raised))

    @property
    def known(self) -> Indices:
        """How each tenant's demand is known, as a `Known`."""
        source = np.select(
            [self.samples == 0, self.throttled_samples > 0], [Known.UNMEASURED, Known.LOWER_BOUND], Known.MEASURED
        )
        return np.where(self._by_shaper, self.shaper.known, source) if self.shaper else source

    @property
    def throttled(self) -> Mask:
        by_others = np.asarray(self.throttled_samples > 0)
        return by_others | self.shaper.throttled if self.shaper else by_others

    @property
    def delivered(self) -> Array:
        """Without a shaper of our own, all that the source measured is taken as delivered."""
        source = np.where(self.samples > 0, self.mean, np.nan)
        return np.where(np.isnan(self.shaper.delivered), source, self.shaper.delivered) if self.shaper else source

    def add(self, rows: Indices, mbps: Array, throttled: Mask | None = None) -> None:
        """Count one more sample for each of these tenants."""
        self.samples[rows] += 1
        self.mean[rows] += (mbps - self.mean[rows]) / self.samples[rows]
        self.peak[rows] = np.maximum(self.peak[rows], mbps)
        if throttled is not None:
            self.throttled_samples[rows] += throttled
            self.throttled_sum[rows] += throttled * mbps

    def joined(self, newer: Self, *, replace: bool) -> Self:
        """Both sets of samples; or, with `replace`, only the newer ones for the tenants that have some.

        The shaper's totals always add up.
        """
        tenants = self.tenants if self.tenants == newer.tenants else tuple(dict.fromkeys(newer.tenants + self.tenants))
        old, new = self.onto(tenants), newer.onto(tenants)
        kept = (old.samples > 0) & (new.samples == 0) if replace else old.samples > 0
        samples = kept * old.samples + new.samples
        return type(self)(
            self.period,
            tenants,
            mean=(kept * old.samples * old.mean + new.samples * new.mean) / np.maximum(samples, 1),
            peak=np.maximum(kept * old.peak, new.peak),
            samples=samples,
            throttled_samples=kept * old.throttled_samples + new.throttled_samples,
            throttled_sum=kept * old.throttled_sum + new.throttled_sum,
            shaper=old.shaper.joined(new.shaper) if old.shaper and new.shaper else old.shaper or new.shaper,
        )

    def differs_from(self, before: Self) -> bool:
        """By enough to be worth learning again. One more sample of a steady tenant is not."""
        before = before.onto(self.tenants)
        return (self.known != before.known).any().item() or not all(
            np.allclose(self.mbps(peak=peak), before.mbps(peak=peak), rtol=_NOTABLE_CHANGE, equal_nan=True)
            for peak in (False, True)
        )

    def onto(self, tenants: tuple[str, ...]) -> Self:
        columns = (self.mean, self.peak, self.samples, self.throttled_samples, self.throttled_sum)
        aligned = Alignment(self.tenants, tenants)
        mean, peak, samples, throttled, throttled_sum = (aligned(each, 0) for each in columns)
        shaper = self.shaper.onto(self.tenants, tenants) if self.shaper else None
        return type(self)(self.period, tenants, mean, peak, samples, throttled, throttled_sum, shaper)

    @property
    def _by_shaper(self) -> Mask:
        """The tenants for which the shaper's figure counts."""
        return self.shaper.throttled | (self.samples == 0) if self.shaper else np.zeros(len(self.tenants), dtype=bool)


@dataclass(frozen=True, eq=False, kw_only=True)
class Delivery:
    """The record of one period: means in Mbit/s, in the order of its reservation's tenants. NaN is not measured."""

    demand: Array
    known: Indices
    """As a `Known`."""
    promised: Array
    delivered: Array
    throttled: Mask
    """At any time in the period."""

    @cached_property
    def short(self) -> Mask:
        return self.throttled & (self.delivered < (1 - SHORT_TOLERANCE) * self.promised)

    @cached_property
    def undelivered(self) -> Array:
        """By how much each tenant fell below its promise because it was throttled."""
        return np.where(self.throttled, np.maximum(self.promised - self.delivered, 0), 0)
