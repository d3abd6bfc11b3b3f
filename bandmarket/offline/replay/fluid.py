"""A fluid model of a flooded link, around the shaper's own regulator.

The model stands in for the kernel and the tenants. The regulator sees only what a shaper would show it: what was
delivered, and who had a queue. `received` adds the periods up.

The senders come in bursts. From one interval to the next a tenant's demand swings around the trace's, and any tenant
may be caught with a queue although all that it offers gets through. What does not get through waits for one interval,
and is then given up. All senders back off, which is the hard case, so nothing is ever dropped.
"""

import dataclasses
import itertools
from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from bandmarket.offline.replay.history import History
from bandmarket.traces.trace import Trace
from bandmarket_runtime.arrays import Array, Mask
from bandmarket_shaper.commitment import Commitment
from bandmarket_shaper.estimates import STRETCH_INTERVALS
from bandmarket_shaper.links import one_link
from bandmarket_shaper.regulator import Prio, Reading, Regulator, Shares, interval_seconds
from bandmarket_shaper.samples import Known
from bandmarket_shaper.sharing import divide
from controller.model.demand import Delivery, Demand, ShaperTotals
from controller.model.period import Period

BEST_EFFORT_OVER_RESERVED = 0.25
"""Unless its rate is given, the link is this much larger than the reservation. A flood fills the rest."""

_FLOOR = 0.1  # of the link, which best effort keeps
SWING = 0.05  # of a tenant's demand: the deviation of one interval's
_CAUGHT_IN_A_BURST = 0.3  # the share of readings that find a queue which is about to drain
_NEVER_FULL_MBPS = 1e15
_FLOOD_ENDS = timedelta(hours=24)  # each day's flood ends at midnight, UTC


@dataclass(frozen=True, eq=False)
class FluidPeriod:
    measured: Demand
    """What the controller learns."""
    truth: Delivery
    """What really happened."""
    flooded: bool
    taken_from_best_effort: float
    """The share of best effort's part of the link that went to probes."""


class FluidLink:
    """Owns the regulator, and each tenant's true demand. `run.replay` has it play every period after the warm-up."""

    def __init__(self, samples: Trace, history: History, flood: timedelta, link_mbps: float | None = None) -> None:
        """`history` is `samples` by periods. `flood` is for how long each day the link is flooded."""
        self._history = history
        self._tenants = history.trace.names
        self._flood = flood
        self._link_mbps = link_mbps
        self._seconds = interval_seconds(history.duration(1))
        self._demand = _within_periods(samples, history, round(history.trace.step / self._seconds))
        self._expected = _expected_mbps(history)
        self._random = np.random.default_rng(0)
        self._regulator: Regulator | None = None
        self._waiting = np.zeros(len(self._tenants))  # in Mbit/s for one interval

    def play(self, row: int, portions: Array, forecast: Array, rates: Array) -> FluidPeriod:
        period, reserved = self._history.period(row), float(rates.sum())
        link = self._link_mbps or (1 + BEST_EFFORT_OVER_RESERVED) * reserved
        if reserved > link:  # as HTB's rates shrink to fit
            rates, reserved = rates * (link / reserved), link
        flooded = self._flooded(period) and reserved > 0
        commitment = Commitment(
            tenants=self._tenants,
            links=one_link(link if flooded else _NEVER_FULL_MBPS, len(rates)),
            floors=np.array([_FLOOR * link]),
            portions=portions,
            rates=rates,
            forecast=forecast,
            expected=self._expected,
            max_mbps=np.full(len(rates), np.inf),
        )
        regulator = self._commit(commitment)
        totals, demands = ShaperTotals.empty(len(rates)), self._demand[row]
        delivered, throttled, taken = np.zeros(len(rates)), np.zeros(len(rates), dtype=bool), 0.0
        for demand in demands:
            lengths = self._interval_lengths(period.length.total_seconds() / len(demands), flooded)
            for seconds, swing in zip(lengths, self._swings(len(lengths), flooded), strict=True):
                reading, refused = self._interval(regulator.in_force, link, demand * swing, seconds, flooded)
                totals.add(regulator.step(reading))
                weight = seconds / period.length.total_seconds()
                delivered += weight * reading.sent
                throttled |= refused
                taken += weight * regulator.probe_mbps

        mean = demands.mean(axis=0)
        # Where the history has no sample, the controller must learn nothing, rather than a demand of zero.
        sampled = tuple(itertools.compress(self._tenants, self._history.measured[row]))
        totals = totals.onto(self._tenants, sampled)
        return FluidPeriod(
            measured=dataclasses.replace(Demand.unmeasured(period, sampled), shaper=totals).onto(self._tenants),
            truth=Delivery(
                demand=mean,
                known=np.full(len(mean), Known.MEASURED),
                promised=portions * mean,
                delivered=delivered,
                throttled=throttled,
            ),
            flooded=flooded,
            taken_from_best_effort=taken / (link - reserved) if flooded and link > reserved else 0.0,
        )

    def _commit(self, commitment: Commitment) -> Regulator:
        if self._regulator is None:
            self._regulator = Regulator(commitment)
        else:
            self._regulator.commit(commitment)
        return self._regulator

    def _interval_lengths(self, seconds: float, flooded: bool) -> list[float]:
        """For a stretch of steady demand. On a link that is not full, the first few readings say all."""
        count = round(seconds / self._seconds)
        if not flooded:
            count = min(count, STRETCH_INTERVALS)
        return [self._seconds] * (count - 1) + [seconds - (count - 1) * self._seconds]

    def _swings(self, intervals: int, flooded: bool) -> Array:
        """Each interval's demand over the trace's, by tenant. They average 1, so the trace stays the truth."""
        swings = self._random.lognormal(0, SWING * flooded, (intervals, len(self._tenants)))
        return np.asarray(swings / swings.mean(axis=0))

    def _interval(
        self, shares: Shares, link_mbps: float, demand: Array, seconds: float, flooded: bool
    ) -> tuple[Reading, Mask]:
        """What the counters show, and who could not send all that it wanted."""
        wanted = demand + self._waiting if flooded else demand
        sent = lent(shares, wanted, link_mbps) if flooded else wanted
        refused = sent < wanted * (1 - 1e-9)
        self._waiting = np.minimum(wanted - sent, demand)
        in_a_burst = self._random.random(len(sent)) < _CAUGHT_IN_A_BURST
        reading = Reading(
            seconds=seconds,
            sent=sent,
            dropped=np.zeros(len(sent)),
            backlogged=refused | (in_a_burst & (sent > 0)),
            best_effort_sent=np.array([link_mbps - sent.sum() if flooded else 0.0]),
        )
        return reading, refused

    def _flooded(self, period: Period) -> bool:
        midnight = period.start.replace(hour=0, minute=0, second=0, microsecond=0)
        return period.start - midnight >= _FLOOD_ENDS - self._flood


def lent(shares: Shares, wanted: Array, link_mbps: float) -> Array:
    """What HTB lets each tenant send beside a flood: its rate, then what is left of all rates, then of the link."""
    sent: Array = np.minimum(wanted, shares.rates)
    beyond_the_floor = link_mbps - float(shares.best_effort.sum())
    reserved = float(shares.rates.sum())
    first = (Prio.GUARANTEED, Prio.PROBED)
    for total, prios in ((reserved, (*first, Prio.UNGUARANTEED)), (beyond_the_floor, first)):
        for prio in prios:
            left = total - float(sent.sum())
            if left > 1e-12 * total:
                sent = sent + divide((wanted - sent) * (shares.prios == prio.value), shares.weights, left)
    return sent


def _expected_mbps(history: History) -> Array:
    """What an operator would have written: each series' mean in the warm-up, or later if it had not begun."""
    mbps = np.ma.masked_invalid(history.mbps)
    return np.asarray(mbps[: history.warm_up].mean(axis=0).filled(mbps.mean(axis=0).filled(0)))


def _within_periods(samples: Trace, history: History, intervals: int) -> Array:
    """True demand by period, part of the period and tenant, in as many parts as the samples and intervals allow.

    A gap takes its period's mean, and a series with no sample in a period has no demand in it, as in `scores`.
    """
    periods = history.trace
    most = max(int(periods.step // samples.step), 1)
    parts = max(count for count in range(1, min(most, intervals) + 1) if intervals % count == 0)
    finer = samples.per_period(periods.step / parts)
    first = round((periods.start - finer.start) / finer.step)
    rows = first + parts * history.rows[:, None] + np.arange(parts)
    inside = (rows >= 0) & (rows < len(finer.mbps))
    demand = np.full((*rows.shape, len(periods.names)), np.nan)
    demand[inside] = finer.mbps[rows[inside]]
    return np.where(np.isnan(demand), np.nan_to_num(history.mbps)[:, None], demand)
