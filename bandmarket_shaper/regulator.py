"""The control loop for a full link: a reading of the counters goes in, and the rates for the next interval come out.

Every few seconds the regulator finds the links that are full, and the tenants behind them that are throttled. It
updates its estimates of demand, divides each link's K by what is promised just now, and lifts the rates of those that
are being probed. While no link is full it does nothing, and the committed rates stand.

Tenants with the same home share a budget for probes, so that no site pays for another's. docs/congestion.md has what
this achieves.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import timedelta
from functools import reduce

import numpy as np

from bandmarket_runtime.arrays import Array, Mask
from bandmarket_shaper.commitment import Commitment
from bandmarket_shaper.estimates import DemandEstimates, Probes
from bandmarket_shaper.samples import ShaperSample
from bandmarket_shaper.sharing import share

_FULL = 0.9  # of a link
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
class Reading:
    """What the shaper's counters show for one interval, in Mbit/s."""

    seconds: float
    sent: Array
    dropped: Array
    backlogged: Mask
    """Packets were waiting, or were dropped."""
    best_effort_sent: Array
    """By outlet."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Shares:
    """How to shape until the next reading."""

    reserved: Array
    """For each link's tenants together: K, and what probes take from best effort. Best effort gets the rest."""
    congested: Mask
    """The links that are full, or under one that is."""
    rates: Array
    weights: Array
    """What the rates leave of `reserved`, or tenants do not use, is lent in these proportions."""


def committed_shares(commitment: Commitment) -> Shares:
    """The committed rates as they are, for models of what HTB does while the regulator has no shares."""
    rates, nowhere = commitment.rates, np.zeros(len(commitment.reserved), dtype=bool)
    return Shares(reserved=commitment.reserved, congested=nowhere, rates=rates, weights=_weights(commitment, rates))


class Regulator:
    """Owns the estimates and the probes. Its shaper calls `commit` for each period, and `step` for each reading."""

    def __init__(self, commitment: Commitment) -> None:
        self.shares: Shares | None = None
        """None while no link is full: the committed rates then stand as they are."""
        self._estimates = DemandEstimates()
        self._probes: dict[int, Probes] = {}  # by link, from when it is first full
        self._commitment = commitment
        self.commit(commitment)

    @property
    def probing(self) -> Mask:
        return self._any(probes.running for probes in self._probes.values())

    def commit(self, commitment: Commitment) -> None:
        rearranged = _layout(commitment) != _layout(self._commitment)
        if rearranged:
            self._probes = {}
        self._commitment = commitment
        self._estimates.begin_period(commitment)
        if self.shares:
            # In a new tree it is not yet known which links are full, and a flood must not get in meanwhile.
            congested = np.ones(len(commitment.reserved), dtype=bool) if rearranged else self.shares.congested
            self.shares = self._shares(congested, throttled=None)

    def step(self, reading: Reading) -> ShaperSample:
        """Take in the interval that has just ended, and set `shares` for the next."""
        commitment, sent = self._commitment, reading.sent
        congested = self._congested(reading)
        behind_full_link = congested[commitment.links.homes]
        rates = self.shares.rates if self.shares else commitment.rates
        losing = reading.dropped > _NOTABLE_LOSS * sent
        throttled = behind_full_link & (losing | (reading.backlogged & (sent >= _USED_UP * rates)))
        draining = self._any(probes.draining for probes in self._probes.values())
        demand, known = self._estimates.update(sent, reading.dropped, throttled, draining)
        if behind_full_link.any():
            self.shares = self._shares(congested, throttled)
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

    def _congested(self, reading: Reading) -> Mask:
        links = self._commitment.links
        best_effort = np.bincount(links.outlets, reading.best_effort_sent, len(links.mbps)).astype(float)
        carried = links.load(reading.sent) + links.accumulated(best_effort)
        return links.behind(carried >= _FULL * links.mbps)

    def _shares(self, congested: Mask, throttled: Mask | None) -> Shares:
        """`throttled` is from the last reading, or None when only the commitment has changed."""
        commitment, links, demand = self._commitment, self._commitment.links, self._estimates.for_sharing()
        measured = commitment.portions * np.minimum(demand, _MEASUREMENT_SLACK * self._estimates.measured)
        promised = np.maximum(commitment.portions * demand, np.minimum(commitment.rates, _LEAST_RATE_MBPS))
        rates = share(commitment.rates, measured, promised, links.tenants_on, commitment.reserved)
        lifts, from_best_effort = self._probe(congested, throttled, demand, rates)
        reserved = commitment.reserved + links.accumulated(from_best_effort)
        # A tenant keeps the part of its committed rate that it is not using, so a burst need not wait for a reading.
        # Meanwhile the shaper lends that part out.
        unused = links.fitted(np.maximum(commitment.rates - demand, 0), reserved - links.load(rates + lifts))
        # All the traffic of a tenant with portion 1 is promised, so it borrows before unguaranteed traffic.
        first_in_line = (commitment.portions >= 1) & ~self._estimates.at_ceiling()
        weights = np.where(first_in_line, _FIRST_IN_LINE, _weights(commitment, rates))
        return Shares(reserved=reserved, congested=congested, rates=rates + lifts + unused, weights=weights)

    def _probe(self, congested: Mask, throttled: Mask | None, demand: Array, rates: Array) -> tuple[Array, Array]:
        """Move the probes on. Returns what to add to each tenant's rate, and what each link's best effort gives up."""
        links, reserved = self._commitment.links, self._commitment.reserved
        for link, probes in self._probes.items():
            if not congested[link]:
                probes.stop()
        homes = np.unique(links.homes[congested[links.homes]])
        # Only the links that have something to find out divide the room, lest each one's part be too small to use.
        # While none has, all get a part, so that their budgets recover.
        wanting = self.probing if throttled is None else self.probing | throttled
        claimants = np.intersect1d(homes, links.homes[wanting]) if wanting.any() else homes
        best_effort = links.allot(links.mbps - reserved, claimants).tolist()
        margin = links.allot(reserved - links.load(rates), claimants).tolist()

        lifts, from_best_effort = np.zeros_like(rates), np.zeros_like(reserved)
        for home in homes.tolist():
            if home not in self._probes:
                self._probes[home] = Probes(len(rates))
            probes = self._probes[home]
            if throttled is not None:
                here = throttled & (links.homes == home)
                probes.advance(self._estimates, here, demand, rates, best_effort[home], margin[home])
            lifted, from_best_effort[home] = probes.lifts(rates, best_effort[home], margin[home])
            lifts += lifted
        return lifts, from_best_effort


def _weights(commitment: Commitment, rates: Array) -> Array:
    return np.asarray(np.maximum(rates / commitment.links.mbps[0], _LEAST_WEIGHT))


def _layout(commitment: Commitment) -> object:
    return commitment.tenants, commitment.links.paths, commitment.links.homes.tolist()
