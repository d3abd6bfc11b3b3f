"""The past demand that a replay plays: which periods were measured, and which series are in the pool in each.

A file does not say whether a series without a sample is gone or was only missed. So a short gap counts as missed, and
any longer silence as the series' end. `run` reserves by this, and `scores` holds the simple policies to the same.

Without a file, `pool_history` reads a configured pool's own past, from its Prometheus or else from its ledger. Nothing
is written, so a controller may be running. The running period is left out, since it is only partly measured.
"""

import asyncio
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from bandmarket.offline.traffic import first_period, warm_up_periods
from bandmarket.reporting.sections import counted
from bandmarket.traces import limits
from bandmarket.traces.trace import Trace
from bandmarket_runtime.arrays import Array, Indices, Mask
from bandmarket_runtime.errors import UserError, listed
from bandmarket_shaper.samples import Known
from controller.config import Config
from controller.ledger.store import existing_ledger
from controller.model.demand import Demand
from controller.model.period import EPOCH, Period
from controller.sources.range_query import read_past

_LONGEST_GAP_SECONDS, _LONGEST_GAP_PERIODS = 3600, 3  # whichever is longer


@dataclass(frozen=True, eq=False)
class History:
    """Every array has a row for each period in which something was measured, and a column for each series."""

    trace: Trace
    """From the first of those periods to the last, with the empty ones between."""
    rows: Indices
    """Where each measured period stands in `trace`."""

    @classmethod
    def of(cls, periods: Trace) -> Self:
        """`periods` comes from `traffic.by_period`."""
        rows = periods.measured_rows()
        first, last = int(rows[0]), int(rows[-1])
        trace = replace(periods, start=periods.start + first * periods.step, mbps=periods.mbps[first : last + 1])
        return cls(trace, rows - first)

    def __len__(self) -> int:
        return len(self.rows)

    def period(self, row: int) -> Period:
        return first_period(self.trace).shifted(int(self.rows[row]))

    def duration(self, periods: int) -> timedelta:
        return timedelta(seconds=periods * self.trace.step)

    @property
    def empty_periods(self) -> int:
        return len(self.trace.mbps) - len(self)

    @cached_property
    def warm_up(self) -> int:
        """The number of rows that are not scored."""
        return int(np.searchsorted(self.rows, warm_up_periods(self.trace)))

    @cached_property
    def mbps(self) -> Array:
        """NaN where a series has no sample."""
        return self.trace.mbps[self.rows] if self.empty_periods else self.trace.mbps

    @cached_property
    def measured(self) -> Mask:
        return ~np.isnan(self.mbps)

    @cached_property
    def present(self) -> Mask:
        """Measured, or in a short gap. Each policy reserves for the series that were present in the row before."""
        present, longest = self.measured.copy(), _longest_gap(self.trace)
        for column in np.flatnonzero(~present.all(axis=0)).tolist():
            samples = np.flatnonzero(self.measured[:, column])
            gaps = np.diff(samples) - 1
            if len(gaps):
                present[samples[0] : samples[-1], column] |= np.repeat(gaps <= longest, gaps + 1)
        return present

    @cached_property
    def bridged_mbps(self) -> Array:
        """With the last sample in each short gap. It is what a policy goes by, and is never scored."""
        return np.where(self.present, pd.DataFrame(self.mbps).ffill().to_numpy(), np.nan)


def _longest_gap(periods: Trace) -> int:
    """The most periods in a row that a series may miss without having ended."""
    return max(int(_LONGEST_GAP_SECONDS // periods.step), _LONGEST_GAP_PERIODS)


@dataclass(frozen=True, eq=False)
class Past:
    """Demand as it was read, before it is cut into a `History`."""

    trace: Trace
    origin: str
    """Where it came from, for messages."""
    name: str
    """Whose it is, for the title of the report."""
    cautions: list[str]


def pool_history(config: Config, span: timedelta, now: datetime, *, peak: bool) -> Past:
    """The last `span` of demand of each tenant that was measured: each period's `peak`, or else its mean."""
    length = config.schedule.period
    periods = span // length
    if periods < 2:
        raise UserError(f"a history of {span} is shorter than two periods of {length}; give a longer --history")
    if periods * len(config.tenants) > limits.CELLS:
        raise UserError(f"{span} of all tenants is past the limit of {limits.CELLS:,} values; give a shorter --history")
    read = _from_prometheus if config.prometheus else _from_ledger
    return read(config, periods, Period.containing(now, length), _Collector(config, peak))


class _Collector:
    """Keeps one figure of each tenant and period, since a whole `Demand` is many times larger."""

    def __init__(self, config: Config, peak: bool) -> None:
        self.mbps: dict[int, Array] = {}
        """By the period's index."""
        self._tenants = tuple(tenant.id for tenant in config.tenants)
        self._seconds = config.schedule.period.total_seconds()
        self._name = f"pool {config.pool.name}"
        self._peak = peak
        self._lower_bounds = 0

    def add(self, demand: Demand) -> None:
        demand = demand.onto(self._tenants)
        mbps = demand.mbps(peak=self._peak)
        if not np.isnan(mbps).all():
            self.mbps[demand.period.index] = mbps
            self._lower_bounds += int((demand.known == Known.LOWER_BOUND).sum())

    def history(self, origin: str, cautions: list[str]) -> Past:
        first = min(self.mbps)
        mbps = np.full((max(self.mbps) + 1 - first, len(self._tenants)), np.nan)
        for period, row in self.mbps.items():
            mbps[period - first] = row
        measured, names = ~np.isnan(mbps).all(axis=0), np.array(self._tenants, dtype=object)
        if not measured.all():
            cautions = [*cautions, f"Never measured in this time, and so left out: {listed(list(names[~measured]))}."]
        if self._lower_bounds:
            throttled = (
                f"Tenants were throttled in {self._lower_bounds:,} of their periods, and may have wanted more than was"
                " measured. Every policy's violations may be too low."
            )
            cautions = [*cautions, throttled]
        trace = Trace(tuple(names[measured]), first * self._seconds, self._seconds, mbps[:, measured])
        return Past(trace, origin, self._name, cautions)


def _from_prometheus(config: Config, periods: int, running: Period, collector: _Collector) -> Past:
    settings = config.prometheus
    assert settings
    wanted = range(max(running.index - periods, 0), running.index)
    unread, refusal = asyncio.run(read_past(settings, config, wanted, collector.add))
    if not collector.mbps:
        raise refusal or UserError(
            f"{settings.origin} has no demand of any tenant since {running.shifted(-len(wanted))};"
            " `bandmarket check --connect` tries the query and its tenant_label"
        )
    cautions = [f"Left out: {counted(unread, 'period')} that could not be read, since {refusal}"] if unread else []
    return collector.history(f"Prometheus at {settings.origin}", cautions)


def _from_ledger(config: Config, periods: int, running: Period, collector: _Collector) -> Past:
    """Counts back from the newest demand, so that the ledger of a stopped controller can be replayed too."""
    length = config.schedule.period
    with existing_ledger(config.ledger, config) as ledger:
        newest = ledger.last_measured(length, before=running.start) or running
        for demand in ledger.demand(length, max(newest.end - periods * length, EPOCH), running.start):
            collector.add(demand)
    if not collector.mbps:
        raise UserError(
            f"the ledger {config.ledger} has no demand of the tenants of pool {config.pool.name!r} in finished periods"
            f" of {length}; let the controller run for a while, or replay an export"
        )
    return collector.history(f"the ledger {config.ledger}", [])
