"""Each tenant's demand, from counters that show only what the shaper let through.

Nearly always a tenant's traffic is its demand. That holds through a short stretch of throttling too, which only delays
TCP. A tenant that stays throttled is *held*, and then its traffic says little:

    it was                               its demand is                 which is known as
    not held                             what it sent                  MEASURED
    held, and losing many packets        what it sent and lost         COUNTED
    held                                 its `level`                   PROBED
    held, and sending more than that     what it sent, or more         LOWER_BOUND

The `level` is an average of the intervals in which the tenant was free, such as those of a probe. It is a Kalman
filter's: it takes a steady tenant's latest figure as it is, and averages a bursty one's over many intervals.

A download fills whatever it is given, so no measurement finds its end. What is *credible* of a tenant is therefore
bounded: by its `max_mbps`, or else by twice what is usual for it. Only so much is learnt, and only so much goes first.
"""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from bandmarket_runtime.arrays import Array, Indices, Mask
from bandmarket_shaper.commitment import Commitment
from bandmarket_shaper.samples import Known

STRETCH_INTERVALS = 2
"""So many throttled intervals in a row hold a tenant, and so many free ones release it. In the first free one its
backlog drains and TCP speeds up, so that one is no measurement."""

_STALE_INTERVALS = 240  # after this long without a measurement, the level counts as a lower bound
_DRIFT = 0.012  # of the level: how far demand is supposed to move in one interval
_NOISE_GAIN, _RECENT_GAIN = 0.1, 0.25
_SURPRISE = 3.0  # deviations, beyond which a measurement shows a new level and not noise
_HEADROOM, _STEP_UP = 1.05, 1.2  # promises are kept by so much more than the level, and than one that is outgrown
_TIMES_USUAL = 2.0
_SETTLING_SECONDS = 9.0  # two measurements. TCP takes seconds to show that it has no end
_USUAL_HALF_LIFE_SECONDS = 1800.0
_GROWTH_PER_PERIOD = 1.5  # of a demand that no measurement bears out
# Senders do not back off if they lose this much, and still offer about all of their level.
_HEAVY_LOSS, _STILL_OFFERED = 0.1, 0.85
_TINY = 1e-12


@dataclass(eq=False)
class _Learnt:
    """What carries over from period to period, by tenant."""

    level: Array
    doubt: Array
    """The variance of the level."""
    noise: Array
    """The variance of one interval's traffic around it."""
    last: Array
    """The last measurement."""
    recent: Array
    """The traffic of the last few intervals."""
    usual: Array
    """The highest level of late that measurements have borne out for a while."""
    settling_seconds: Array
    lowest: Array
    """The lowest level in those seconds."""
    age: Array
    """Intervals since the last measurement."""
    streak: Array
    """Free intervals in a row, or throttled ones as a negative number."""
    held: Mask
    outgrown: Mask
    """While throttled, it has sent more than its level."""
    greedy: Mask
    """It has filled the link beyond what is credible of it, and has not been measured below that since."""

    @classmethod
    def guessed(cls, forecast: Array) -> Self:
        zeros, nobody = np.zeros_like(forecast), np.zeros(len(forecast), dtype=bool)
        return cls(
            level=forecast, doubt=forecast**2, noise=zeros, last=forecast, recent=zeros, usual=forecast,
            settling_seconds=zeros, lowest=forecast, age=zeros + _STALE_INTERVALS, streak=zeros + STRETCH_INTERVALS,
            held=nobody, outgrown=nobody, greedy=nobody,
        )  # fmt: skip

    def carried_onto(self, guess: Self, rows: Indices) -> Self:
        """`rows` has each of the guess's tenants' place here, or -1 for one that is new."""
        names = [field.name for field in fields(self)]
        return type(self)(*(np.where(rows < 0, getattr(guess, name), getattr(self, name)[rows]) for name in names))


class DemandEstimates:
    """Owns what has been `learnt` of each tenant's demand. The regulator calls `update` once for each reading."""

    def __init__(self, commitment: Commitment) -> None:
        self._commitment = commitment
        self.learnt = _Learnt.guessed(commitment.forecast)

    def begin_period(self, commitment: Commitment) -> None:
        """A tenant is known by the newest of its ids. One that is new starts from its forecast."""
        known = {tenant: row for row, tenant in enumerate(self._commitment.tenants)}
        rows = []
        for tenant in commitment.tenants:
            ids = (tenant, *reversed(commitment.previous_ids.get(tenant, ())))
            rows.append(next((known[name] for name in ids if name in known), -1))
        self.learnt = self.learnt.carried_onto(_Learnt.guessed(commitment.forecast), np.array(rows, dtype=np.intp))
        self._commitment = commitment

    def update(
        self, seconds: float, sent: Array, dropped: Array, throttled: Mask, probed: Mask
    ) -> tuple[Array, Array, Indices]:
        """Take in one interval. Returns its demand, as much of that as may be learnt, and how it is known."""
        learnt, offered = self.learnt, sent + dropped
        learnt.streak = np.where(throttled, np.minimum(learnt.streak, 0) - 1, np.maximum(learnt.streak, 0) + 1)
        measured = learnt.streak >= STRETCH_INTERVALS
        long_throttled = learnt.streak <= -STRETCH_INTERVALS
        counted = long_throttled & (dropped > _HEAVY_LOSS * offered) & (offered >= _STILL_OFFERED * learnt.level)

        # What a probed tenant sends before it is measured is mostly backlog.
        telling = ~probed | measured | long_throttled
        learnt.recent = learnt.recent + _RECENT_GAIN * telling * (np.where(counted, offered, sent) - learnt.recent)
        self._observe(sent, measured)
        # A bursty tenant is now and then above its mean by chance, and a level that followed that would only rise.
        surely_sent = learnt.recent - np.sqrt(learnt.noise)
        learnt.outgrown = ~measured & (learnt.outgrown | (throttled & (surely_sent > learnt.level)))
        self._settle(seconds, measured)

        ceiling, beyond_belief = self.ceiling(), self.beyond_belief(sent)
        learnt.greedy = np.where(learnt.greedy, beyond_belief | ~measured, beyond_belief & throttled)
        learnt.held = (learnt.held & (probed | ~measured)) | long_throttled | learnt.greedy
        at_least = np.minimum(surely_sent, ceiling) * learnt.outgrown
        learnt.level = np.where(learnt.greedy & ~measured, ceiling, np.maximum(learnt.level, at_least))

        # A download's demand has no end. Only as much counts as was served or forecast, or it would always be short.
        kept = np.minimum(sent / np.maximum(self._commitment.portions, _TINY), ceiling)
        of_a_download = np.maximum(np.maximum(sent, kept), self._commitment.forecast)
        estimate = np.where(learnt.greedy, of_a_download, np.maximum(learnt.level, learnt.recent * learnt.outgrown))
        demand = np.minimum(np.where(~learnt.held | measured, sent, np.where(counted, offered, estimate)), self._most())
        known = np.full(len(sent), Known.PROBED, dtype=np.intp)
        known[self._in_doubt()] = Known.LOWER_BOUND
        known[counted] = Known.COUNTED
        known[~learnt.held] = Known.MEASURED
        return demand, np.where(measured & ~learnt.greedy, demand, np.minimum(demand, ceiling)), known

    def restart_streaks(self, tenants: Mask) -> None:
        """Their probes have begun or ended. A queue takes a while to empty or to fill, and shows nothing until then."""
        self.learnt.streak = np.where(tenants, 0, self.learnt.streak)

    def for_sharing(self) -> tuple[Array, Array]:
        """The demand to keep promises by: as far as measurements bear it out, and in full.

        It errs on the tenant's side. It never follows a held tenant's traffic down, since that follows the rate.
        """
        learnt = self.learnt
        demand = np.minimum(learnt.level * np.where(learnt.outgrown, _STEP_UP, _HEADROOM), self.ceiling())
        at_least = np.where(self._in_doubt(), np.minimum(self._commitment.forecast, self._most()), 0)
        demand = np.maximum(demand, at_least)
        return np.minimum(demand, _HEADROOM * learnt.usual), demand

    def ceiling(self) -> Array:
        """The most demand that is learnt in this period without a measurement, lest a download run away with K."""
        commitment = self._commitment
        start = np.maximum(np.maximum(commitment.forecast, self.learnt.usual), commitment.expected)
        return np.asarray(np.maximum(np.minimum(_GROWTH_PER_PERIOD * start, self._credible()), commitment.booked))

    def beyond_belief(self, sent: Array) -> Mask:
        """Who sends more than is credible, and not just in a burst. A plan's limit makes that impossible."""
        credible = self._credible()
        return np.asarray((np.minimum(sent, self.learnt.recent) > credible) & (credible < self._commitment.limits))

    def _credible(self) -> Array:
        commitment = self._commitment
        by_default = np.maximum(_TIMES_USUAL * np.maximum(commitment.expected, self.learnt.usual), commitment.booked)
        return np.where(np.isinf(commitment.max_mbps), by_default, self._most())

    def _most(self) -> Array:
        return np.asarray(np.maximum(self._commitment.max_mbps, self._commitment.booked))

    def _in_doubt(self) -> Mask:
        return self.learnt.outgrown | self.learnt.greedy | (self.learnt.age >= _STALE_INTERVALS)

    def _settle(self, seconds: float, measured: Mask) -> None:
        """A level becomes usual once the tenant has kept to it for a while without being throttled."""
        learnt = self.learnt
        learnt.lowest = np.where(learnt.settling_seconds > 0, np.minimum(learnt.lowest, learnt.level), learnt.level)
        lasted = (learnt.settling_seconds + seconds) * measured
        settled = lasted >= _SETTLING_SECONDS
        faded = learnt.usual * 0.5 ** (lasted / _USUAL_HALF_LIFE_SECONDS)
        learnt.usual = np.where(settled, np.maximum(learnt.lowest, faded), learnt.usual)
        learnt.settling_seconds = lasted * ~settled

    def _observe(self, mbps: Array, seen: Mask) -> None:
        """One step of the filter. The noise is learnt from measurements that follow each other."""
        learnt = self.learnt
        learnt.doubt = learnt.doubt + (_DRIFT * learnt.level) ** 2
        error = mbps - learnt.level
        surprised = seen & (error**2 > _SURPRISE**2 * (learnt.doubt + learnt.noise))
        learnt.doubt = np.where(surprised, error**2, learnt.doubt)
        gain = seen * (learnt.doubt + _TINY) / (learnt.doubt + learnt.noise + _TINY)
        learnt.level, learnt.doubt = learnt.level + gain * error, (1 - gain) * learnt.doubt

        # One change of level must not pass for noise, so the noise can grow only step by step.
        step = np.minimum((mbps - learnt.last) ** 2 / 2, _SURPRISE**2 * learnt.noise + (0.1 * learnt.level) ** 2)
        in_a_row = seen & (learnt.age == 0)
        learnt.noise = learnt.noise + _NOISE_GAIN * in_a_row * (step - learnt.noise)
        learnt.last = np.where(seen, mbps, learnt.last)
        learnt.age = np.where(seen, 0, learnt.age + 1)
