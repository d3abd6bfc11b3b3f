"""A fluid model of a flooded link, around the controller's own regulator.

The model stands in for the kernel and the tenants. The regulator sees only what a shaper would show it: what was
delivered, and who is backlogged. All senders back off, which is the hard case, so nothing is ever dropped. A tenant
that is being probed sends its demand with 5% noise. `received` adds the periods up.
"""

import dataclasses
import itertools
from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from bandmarket.offline.replay.history import History
from bandmarket.traces.trace import Trace
from bandmarket_runtime.arrays import Array
from bandmarket_shaper.commitment import Commitment
from bandmarket_shaper.estimates import FREE_INTERVALS
from bandmarket_shaper.links import one_link
from bandmarket_shaper.regulator import Reading, Regulator, committed_shares, interval_seconds
from bandmarket_shaper.samples import Known
from bandmarket_shaper.sharing import divide
from controller.model.demand import Delivery, Demand, ShaperTotals
from controller.model.period import Period

BEST_EFFORT_OVER_RESERVED = 0.25
"""Unless its rate is given, the link is this much larger than the reservation. A flood fills the rest."""
PROBE_NOISE = 0.05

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

    def play(self, row: int, portions: Array, forecast: Array, rates: Array) -> FluidPeriod:
        period, reserved = self._history.period(row), float(rates.sum())
        link = self._link_mbps or (1 + BEST_EFFORT_OVER_RESERVED) * reserved
        if reserved > link:  # as HTB's rates shrink to fit
            rates, reserved = rates * (link / reserved), link
        flooded = self._flooded(period) and reserved > 0
        commitment = Commitment(
            tenants=self._tenants,
            links=one_link(link if flooded else _NEVER_FULL_MBPS, len(rates)),
            reserved=rates.sum(keepdims=True),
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
            for seconds in self._interval_lengths(period.length.total_seconds() / len(demands), flooded):
                reading = self._interval(regulator, commitment, demand, seconds, flooded)
                totals.add(regulator.step(reading))
                weight = seconds / period.length.total_seconds()
                delivered += weight * np.minimum(reading.sent, demand)  # a probe's noise is not wanted traffic
                throttled |= reading.backlogged
                taken += weight * max(float(reading.sent.sum()) - reserved, 0)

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
            count = min(count, FREE_INTERVALS)
        return [self._seconds] * (count - 1) + [seconds - (count - 1) * self._seconds]

    def _interval(
        self, regulator: Regulator, commitment: Commitment, demand: Array, seconds: float, flooded: bool
    ) -> Reading:
        """What HTB does: each tenant gets its rate, and what is left of the reserved class is lent by weight."""
        sent, best_effort = demand, np.zeros(1)
        if flooded:
            probed = np.flatnonzero(regulator.probing)
            demand = demand.copy()
            demand[probed] *= 1 + PROBE_NOISE * self._random.standard_normal(len(probed))
            shares = regulator.shares or committed_shares(commitment)
            sent = np.minimum(demand, shares.rates)
            sent = sent + divide(demand - sent, shares.weights, max(shares.reserved[0] - float(sent.sum()), 0))
            best_effort = commitment.links.mbps - sent.sum()
        return Reading(
            seconds=seconds,
            sent=sent,
            dropped=np.zeros(len(sent)),
            backlogged=sent < demand * (1 - 1e-9),
            best_effort_sent=best_effort,
        )

    def _flooded(self, period: Period) -> bool:
        midnight = period.start.replace(hour=0, minute=0, second=0, microsecond=0)
        return period.start - midnight >= _FLOOD_ENDS - self._flood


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
