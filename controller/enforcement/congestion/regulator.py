"""The control loop for a full link: a reading of the counters goes in, and the rates for the next interval come out."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import timedelta
from functools import reduce

import numpy as np

from bandmarket_runtime.arrays import Array, Mask
from bandmarket_shaper.samples import ShaperSample
from controller.enforcement.congestion.estimates import DemandEstimates
from controller.enforcement.congestion.probes import Probes
from controller.enforcement.congestion.sharing import share
from controller.model.roster import NO_RENAMES, Renames

FULL = 0.9  # of a link
_LONGEST_INTERVAL_SECONDS = 5.0
_LEAST_INTERVALS_PER_PERIOD = 12
_USED_UP = 0.9  # of a tenant's rate. Below that, a queue is a passing burst
_NOTABLE_LOSS = 0.01
_FIRST_IN_LINE = 10.0  # the other tenants' weights add up to about 1
_LEAST_WEIGHT = 0.0076  # HTB lends at least a frame at a time: 1,514 of 200,000 bytes
_LEAST_RATE_MBPS = 0.12  # a frame in 0.1 s. HTB keeps a class's debt as time, and a higher rate does not clear it
_MEASUREMENT_SLACK = 1.05  # a promise counts as measured up to this factor


def interval_seconds(period: timedelta) -> float:
    """The time between two readings."""
    return min(_LONGEST_INTERVAL_SECONDS, period.total_seconds() / _LEAST_INTERVALS_PER_PERIOD)


@dataclass(frozen=True, eq=False, kw_only=True)
class Shares:
    """How to shape a full link until the next reading."""

    reserved_mbps: float
    """For the tenants together: K, and what probes take from best effort. Best effort gets the rest of the link."""
    rates: Array
    weights: Array
    """What the rates leave of `reserved_mbps`, or tenants do not use, is lent in these proportions."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Commitment:
    """What holds for one period. Bandwidth is in Mbit/s, and every array follows `tenants`."""

    tenants: tuple[str, ...]
    link_mbps: float
    portions: Array
    rates: Array
    """The committed rates. They add up to K, and that is at most the link."""
    forecast: Array
    expected: Array
    max_mbps: Array
    """Infinite for a tenant that has none."""
    booked: Array | float = 0.0
    """The forecast of each tenant that has a booking. That much is credible, whatever else is expected of it."""
    renames: Renames = NO_RENAMES

    def shares(self) -> Shares:
        """The committed rates as they are."""
        return Shares(reserved_mbps=float(self.rates.sum()), rates=self.rates, weights=self.weights(self.rates))

    def weights(self, rates: Array) -> Array:
        return np.maximum(rates / self.link_mbps, _LEAST_WEIGHT)


@dataclass(frozen=True, eq=False, kw_only=True)
class Reading:
    """What the shaper's counters show for one interval, in Mbit/s."""

    seconds: float
    sent: Array
    dropped: Array
    backlogged: Mask
    """Packets were waiting, or were dropped."""
    best_effort_sent: float
    best_effort_by_class: Sequence[float] = ()
    """Its parts. A tree of links has several such classes."""


class Regulator:
    """Owns the estimates and the probes. Its shaper calls `commit` for each period, and `step` for each reading.

    It regulates one link, which is number 0. `NestedRegulator` overrides what differs for a tree of them.
    """

    def __init__(self, commitment: Commitment) -> None:
        self.shares: Shares | None = None
        """None while the link is not full: the committed rates then stand as they are."""
        self._estimates = DemandEstimates()
        self._probes: dict[int, Probes] = {}  # by link, from when it is first full
        self._commitment = commitment
        self.commit(commitment)

    @property
    def probing(self) -> Mask:
        return self._any(probes.running for probes in self._probes.values())

    def commit(self, commitment: Commitment) -> None:
        if commitment.tenants != self._commitment.tenants:
            self._probes = {}
        self._commitment = commitment
        self._estimates.rename(commitment.renames)
        self._estimates.begin_period(
            commitment.tenants, commitment.forecast, commitment.expected, commitment.max_mbps, commitment.booked
        )
        if self.shares:
            self.shares = self._shares(throttled=None)

    def step(self, reading: Reading) -> ShaperSample:
        """Take in the interval that has just ended, and set `shares` for the next."""
        commitment, sent = self._commitment, reading.sent
        full = self._behind_full_link(reading)
        rates = self.shares.rates if self.shares else commitment.rates
        losing = reading.dropped > _NOTABLE_LOSS * sent
        throttled = full & (losing | (reading.backlogged & (sent >= _USED_UP * rates)))
        draining = self._any(probes.draining for probes in self._probes.values())
        demand, known = self._estimates.update(sent, reading.dropped, throttled, draining)
        if full.any():
            self.shares = self._shares(throttled)
        else:
            self.withdraw()
        credible = np.minimum(demand, self._estimates.ceiling)
        return ShaperSample(commitment.tenants, reading.seconds, demand, credible, sent, known)

    def withdraw(self) -> None:
        """Go back to the committed rates, and end all probes."""
        self.shares = None
        for probes in self._probes.values():
            probes.stop()

    def _any(self, masks: Iterable[Mask]) -> Mask:
        """The tenants that are in any of these."""
        return reduce(np.logical_or, masks, np.zeros(len(self._commitment.tenants), dtype=bool))

    def _probe(
        self, link: int, throttled: Mask | None, demand: Array, rates: Array, best_effort: float, margin: float
    ) -> tuple[Array, float]:
        """Move one link's probes on. Returns what to add to each tenant's rate, and what best effort gives up."""
        if link not in self._probes:
            self._probes[link] = Probes(len(rates))
        if throttled is not None:
            self._probes[link].advance(self._estimates, throttled, demand, rates, best_effort, margin)
        return self._probes[link].lifts(rates, best_effort, margin)

    def _behind_full_link(self, reading: Reading) -> Mask:
        """For each tenant, or one answer for all."""
        return np.asarray(reading.sent.sum() + reading.best_effort_sent >= FULL * self._commitment.link_mbps)

    def _shares(self, throttled: Mask | None) -> Shares:
        """`throttled` is from the last reading, or None when only the commitment has changed."""
        commitment, demand = self._commitment, self._estimates.for_sharing()
        reserved = float(commitment.rates.sum())
        rates = share(commitment.rates, *self._promises(demand))

        margin = max(reserved - float(rates.sum()), 0)
        best_effort = max(commitment.link_mbps - reserved, 0)
        lifts, from_best_effort = self._probe(0, throttled, demand, rates, best_effort, margin)
        margin = max(margin + from_best_effort - float(lifts.sum()), 0)

        # A tenant keeps the part of its committed rate that it is not using, so a burst need not wait for a reading.
        # Meanwhile the shaper lends that part out.
        unused = np.maximum(commitment.rates - demand, 0)
        if unused.sum() > margin:
            unused *= margin / unused.sum()

        weights = self._weights(rates)
        return Shares(reserved_mbps=reserved + from_best_effort, rates=rates + lifts + unused, weights=weights)

    def _promises(self, demand: Array) -> tuple[Array, Array]:
        """As far as a measurement bears them out, and in full."""
        commitment = self._commitment
        measured = np.minimum(demand, _MEASUREMENT_SLACK * self._estimates.measured)
        promised = np.maximum(commitment.portions * demand, np.minimum(commitment.rates, _LEAST_RATE_MBPS))
        return commitment.portions * measured, promised

    def _weights(self, rates: Array) -> Array:
        """All the traffic of a tenant with portion 1 is promised, so it borrows before unguaranteed traffic."""
        first_in_line = (self._commitment.portions >= 1) & ~self._estimates.at_ceiling()
        return np.where(first_in_line, _FIRST_IN_LINE, self._commitment.weights(rates))
