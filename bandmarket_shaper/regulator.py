"""The control loop for a full link: a reading of the counters goes in, and the shares for the next interval come out.

Most of the promise is kept by the kernel alone, through the order in which classes borrow what the rates leave:

    GUARANTEED     tenants with portion 1, up to their limits. All their traffic is promised, K or no K
    PROBED         for a few intervals, a tenant whose demand is to be measured
    BEST_EFFORT    whatever belongs to no tenant. Its rate is the floor that it keeps
    UNGUARANTEED   the other tenants, beyond their rates. They still get what their neighbours leave of K first

So the regulator's work is the tenants that come last. Each reading, it finds who was throttled, updates the
`estimates` of their demand, sets their rates to what they are promised just now, and picks some of them for a *probe*.
A tenant with portion 1 that fills the link beyond what is credible of it comes last too, until it stops.

While no link is full and nobody is held, the committed shares stand. docs/congestion.md has what this achieves.
"""

from dataclasses import dataclass
from datetime import timedelta
from enum import IntEnum

import numpy as np

from bandmarket_runtime.arrays import Array, Indices, Mask
from bandmarket_shaper.commitment import Commitment
from bandmarket_shaper.estimates import STRETCH_INTERVALS, DemandEstimates
from bandmarket_shaper.samples import ShaperSample
from bandmarket_shaper.sharing import share

_LONGEST_INTERVAL_SECONDS = 5.0
_LEAST_INTERVALS_PER_PERIOD = 12

_FULL = 0.9  # of a link
_USED_UP = 0.9  # of a tenant's rate or limit. Below that, a queue is a passing burst
_MOSTLY_USED = 0.75
_NOTABLE_LOSS = 0.01
_NOTABLE_SLACK = 0.02  # of a link
_NOTABLE_BORROWING = 0.2  # of a tenant's rate
_MUCH_LESS = 0.5
_LARGE = 0.15  # of a link

_EQUAL_WEIGHT = 1 / 3  # of those who go first. That lends a merged packet of 64 kB at a time
_LEAST_WEIGHT = 0.0076  # HTB lends at least a frame at a time: 1,514 of 200,000 bytes
_LEAST_RATE_MBPS = 0.25  # HTB keeps a class's debt as time, so a tenant that woke at a tiny rate would owe for long
_LEAST_RATES_SHARE = 0.05  # of a link: the most that is given away for that

_PROBE_EVERY_INTERVALS = 12  # at most
_PROBE_MEASUREMENTS = 2
_LONGEST_PROBE_INTERVALS = 6
_REST_INTERVALS = 40  # after a probe that found no end: a download must not use up the budget
_PROBE_BUDGET = 0.08  # of what the rates leave of a link, on average
_PROBES_TOGETHER = 0.25  # of the same, at one moment
_LONGEST_DEBT_INTERVALS = 120
_BACKLOG = 0.5  # of its level: what a tenant is taken to catch up on when its probe begins
_WAKING = 2.0  # times its level: a tenant that is throttled at that is probed whatever the budget


class Prio(IntEnum):
    GUARANTEED = 0
    PROBED = 1
    BEST_EFFORT = 2
    UNGUARANTEED = 3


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
    """How to shape until the next reading. The rates and best effort's fit on every link together."""

    rates: Array
    prios: Indices
    weights: Array
    """Tenants with the same prio borrow in these proportions."""
    best_effort: Array
    """The rate of each outlet."""
    congested: Mask
    """The links that are full, or under one that is."""


def committed_shares(commitment: Commitment) -> Shares:
    """What stands while the regulator has nothing to do, and returns if it stops."""
    links = commitment.links
    floors = np.minimum(commitment.floors, links.mbps - links.load(commitment.rates))
    best_effort = links.allot(floors, links.outlets)[links.outlets]
    prios = np.where(commitment.portions >= 1, Prio.GUARANTEED, Prio.UNGUARANTEED)
    return _shares(commitment, commitment.rates, prios, best_effort, np.zeros(len(floors), dtype=bool))


def _shares(commitment: Commitment, rates: Array, prios: Indices, best_effort: Array, congested: Mask) -> Shares:
    links = commitment.links
    room = np.minimum(links.mbps - links.by_link(best_effort) - links.load(rates), _LEAST_RATES_SHARE * links.mbps)
    rates = np.minimum(rates + links.fitted(np.maximum(_LEAST_RATE_MBPS - rates, 0), room), commitment.limits)
    weights = np.where(prios == Prio.UNGUARANTEED, np.maximum(rates / links.mbps[0], _LEAST_WEIGHT), _EQUAL_WEIGHT)
    return Shares(rates=rates, prios=prios, weights=weights, best_effort=best_effort, congested=congested)


class Regulator:
    """Owns the estimates and the probes. Its shaper calls `commit` for each period, and `step` for each reading."""

    def __init__(self, commitment: Commitment) -> None:
        self.shares: Shares | None = None
        """None while the committed shares stand."""
        self._estimates = DemandEstimates(commitment)
        self._probes = _Probes(commitment)
        self._commitment, self._committed = commitment, committed_shares(commitment)

    @property
    def in_force(self) -> Shares:
        return self.shares or self._committed

    @property
    def probe_mbps(self) -> float:
        """What probes took from best effort in the last interval."""
        return self._probes.taken_mbps

    def commit(self, commitment: Commitment) -> None:
        rearranged = _layout(commitment) != _layout(self._commitment)
        if rearranged:
            self._probes = _Probes(commitment)
        self._commitment, self._committed = commitment, committed_shares(commitment)
        self._estimates.begin_period(commitment)
        if self.shares:
            # In a new tree it is not yet known which links are full, and a flood must not get in meanwhile.
            congested = np.ones(len(commitment.floors), dtype=bool) if rearranged else self.shares.congested
            self.shares = self._next_shares(congested)

    def step(self, reading: Reading) -> ShaperSample:
        """Take in the interval that has just ended, and set `shares` for the next."""
        commitment, links, estimates = self._commitment, self._commitment.links, self._estimates
        idle = links.mbps - links.load(reading.sent) - links.by_link(reading.best_effort_sent)
        congested = links.behind(idle <= (1 - _FULL) * links.mbps)
        # A download seldom takes all that is there, since TCP backs off. But it is large, and it loses packets.
        large = congested[links.homes] & (reading.sent > _LARGE * links.mbps[links.homes])
        downloading = large & (reading.dropped > 0) & estimates.beyond_belief(reading.sent)
        throttled = self._throttled(reading, idle) | downloading
        # No more is believed of a tenant than its ceiling, however much it offers.
        offered = np.minimum(reading.sent + reading.dropped, estimates.ceiling())
        waking = throttled & (offered > _WAKING * estimates.learnt.level)
        demand, credible, known = estimates.update(
            reading.seconds, reading.sent, reading.dropped, throttled, self._probes.running
        )
        if congested[links.homes].any() or estimates.learnt.held.any():
            self._probes.advance(commitment, self.in_force, estimates, reading.sent, throttled, waking)
            self.shares = self._next_shares(congested)
        else:
            self.withdraw()
        return ShaperSample(commitment.tenants, reading.seconds, demand, credible, reading.sent, known)

    def withdraw(self) -> None:
        """Go back to the committed shares, and end all probes."""
        self.shares = None
        self._probes.stop()

    def _throttled(self, reading: Reading, idle: Array) -> Mask:
        """Who was at the water level of some link.

        Bursts make queues and drops even where all gets through. But HTB lends by prio, and within a prio by weight.
        So a tenant's queue must have run empty if much was left idle or to a later prio, or if its like got much more.
        """
        links, shares, sent = self._commitment.links, self.in_force, reading.sent
        queued = (reading.backlogged & (sent >= _USED_UP * shares.rates)) | (
            (shares.prios == Prio.UNGUARANTEED) & (reading.dropped > _NOTABLE_LOSS * sent)
        )
        # A download can use all of its rate and still keep its queue empty.
        queued |= self._estimates.learnt.greedy & ~self._probes.running & (sent >= _MOSTLY_USED * shares.rates)
        queued &= sent < _USED_UP * self._commitment.limits  # what its own plan holds back is not its demand
        borrowed = np.maximum(sent - shares.rates, 0)
        best_effort_borrowed = links.by_link(np.maximum(reading.best_effort_sent - shares.best_effort, 0))

        throttled = np.zeros(len(sent), dtype=bool)
        for link, rows in enumerate(links.tenants_on):
            for prio in set(shares.prios[rows[queued[rows]]].tolist()):
                alike, later = rows[shares.prios[rows] == prio], rows[shares.prios[rows] > prio]
                own, weights = borrowed[alike], shares.weights[alike]
                slack = idle[link] + borrowed[later].sum() + best_effort_borrowed[link] * (prio < Prio.BEST_EFFORT)
                # A link that carries a little less than all it can is full nevertheless.
                notable = links.mbps[link] * (_NOTABLE_SLACK if prio < Prio.BEST_EFFORT else 1 - _FULL)
                had_room = slack > np.maximum(_MUCH_LESS * own, notable)
                # What each would have borrowed at the level of those who borrowed most.
                at_level = weights * (own**2 / weights).sum() / (own.sum() or 1)
                below_level = (own < _MUCH_LESS * at_level) & (at_level > _NOTABLE_BORROWING * shares.rates[alike])
                throttled[alike] |= ~had_room & ~below_level
        return np.asarray(throttled & queued)

    def _next_shares(self, congested: Mask) -> Shares:
        commitment, links, committed = self._commitment, self._commitment.links, self._committed
        measured, estimated = (commitment.portions * demand for demand in self._estimates.for_sharing())
        room = links.mbps - links.by_link(committed.best_effort)
        rates = share(commitment.rates, measured, estimated, links.tenants_on, room)
        # What the promises leave of K stays with those who paid for it. HTB lends it to their neighbours meanwhile.
        rates += links.fitted(np.maximum(commitment.rates - rates, 0), links.load(commitment.rates - rates))
        prios = np.where(self._estimates.learnt.greedy, Prio.UNGUARANTEED, committed.prios)
        prios = np.where(self._probes.running, np.minimum(prios, Prio.PROBED), prios)
        return _shares(commitment, rates, prios, committed.best_effort, congested)


class _Probes:
    """Lets a few held tenants go before best effort until they have been measured, within a budget.

    Tenants with the same home share a budget, so that no site pays for another's.
    """

    def __init__(self, commitment: Commitment) -> None:
        self.taken_mbps = 0.0
        self._intervals = np.zeros(len(commitment.tenants))  # which interval of its probe a tenant is in, or 0
        self._rest = np.zeros(len(commitment.tenants))
        self._credit = np.zeros(len(commitment.floors))  # in Mbit/s for one interval; a probe may run it below zero

    @property
    def running(self) -> Mask:
        return self._intervals > 0

    def stop(self) -> None:
        self._intervals[:], self.taken_mbps = 0, 0.0

    def advance(
        self,
        commitment: Commitment,
        shares: Shares,
        estimates: DemandEstimates,
        sent: Array,
        throttled: Mask,
        waking: Mask,
    ) -> None:
        """Pay for the last interval, and end and start probes for the next."""
        links, learnt, ran = commitment.links, estimates.learnt, self.running
        # What a probe borrows of its neighbours' rates costs best effort nothing.
        beyond = sent - shares.rates
        by_probes, by_all = (np.bincount(links.homes, each, len(links.mbps)) for each in (beyond * ran, beyond))
        taken = np.maximum(np.minimum(by_probes, by_all), 0)
        self.taken_mbps = float(taken.sum())
        # Only the links that have something to find out divide the room, lest each one's part be too small to use.
        room = links.allot(links.mbps - links.load(commitment.rates), links.homes[learnt.held | waking])
        earned = _PROBE_BUDGET * room
        # Credit cannot be saved up, and a debt cannot outlast the room that would repay it.
        self._credit = np.clip(self._credit + earned - taken, -_LONGEST_DEBT_INTERVALS * earned, earned)

        found = ran & (learnt.streak >= STRETCH_INTERVALS + _PROBE_MEASUREMENTS - 1) & ~learnt.greedy
        still_greedy = learnt.greedy & (learnt.streak < -STRETCH_INTERVALS)
        given_up = ran & ~found & (still_greedy | (self._intervals >= _LONGEST_PROBE_INTERVALS))
        self._rest = np.where(given_up, _REST_INTERVALS, self._rest - 1)
        self._intervals = np.where(ran & ~found & ~given_up, self._intervals + 1, 0)

        eligible = throttled & ~ran & (self._rest <= 0) & (shares.prios == Prio.UNGUARANTEED)
        self._intervals[eligible & waking & ~learnt.greedy] = 1
        due = eligible & ~self.running & learnt.held & (learnt.outgrown | (learnt.age >= _PROBE_EVERY_INTERVALS))
        costs = np.maximum(learnt.level - shares.rates, 0) + _BACKLOG * learnt.level
        for home in set(links.homes[due & (self._credit >= 0)[links.homes]].tolist()):
            here = links.homes == home
            queue = np.flatnonzero(due & here)
            # Outgrown first, then the oldest. A download has outgrown everything, and waits for its turn.
            queue = queue[np.lexsort((-learnt.age[queue], ~(learnt.outgrown & ~learnt.greedy)[queue]))]
            in_use = costs @ (self.running & here)
            fitting = queue[in_use + np.cumsum(costs[queue]) <= _PROBES_TOGETHER * room[home]]
            self._intervals[fitting if len(fitting) or in_use else queue[:1]] = 1  # a large one goes alone
        estimates.restart_streaks(self.running != ran)


def _layout(commitment: Commitment) -> object:
    return commitment.tenants, commitment.links.paths, commitment.links.homes.tolist()
