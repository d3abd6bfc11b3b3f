"""A configured pool's past demand, for `replay --config`: from its Prometheus, or else from its ledger.

Nothing is written, so a controller may be running. The running period is left out, since it is only partly measured.
"""

import asyncio
from dataclasses import dataclass
from datetime import datetime, timedelta

import numpy as np

from bandmarket.reporting.phrases import counted
from bandmarket.traces import limits
from bandmarket.traces.trace import Trace
from bandmarket_runtime.arrays import Array
from bandmarket_runtime.errors import UserError, listed
from bandmarket_shaper.samples import Known
from controller.config import Config
from controller.ledger.store import existing_ledger
from controller.model.demand import Demand
from controller.model.period import EPOCH, Period
from controller.sources.range_query import read_past


@dataclass(frozen=True, eq=False)
class PoolHistory:
    trace: Trace
    """A row for each of the pool's periods, and a column for each tenant that was measured."""
    origin: str
    cautions: list[str]


class _Collector:
    """Keeps one figure of each tenant and period, since a whole `Demand` is many times larger."""

    def __init__(self, config: Config, peak: bool) -> None:
        self.mbps: dict[int, Array] = {}
        """By the period's index."""
        self._tenants = tuple(tenant.id for tenant in config.tenants)
        self._seconds = config.schedule.period.total_seconds()
        self._peak = peak
        self._lower_bounds = 0

    def add(self, demand: Demand) -> None:
        demand = demand.onto(self._tenants)
        mbps = demand.mbps(peak=self._peak)
        if not np.isnan(mbps).all():
            self.mbps[demand.period.index] = mbps
            self._lower_bounds += int((demand.known == Known.LOWER_BOUND).sum())

    def history(self, origin: str, cautions: list[str]) -> PoolHistory:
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
        return PoolHistory(trace, origin, cautions)


def pool_history(config: Config, span: timedelta, now: datetime, *, peak: bool) -> PoolHistory:
    """The last `span` of demand: each period's `peak`, or else its mean."""
    length = config.schedule.period
    periods = span // length
    if periods < 2:
        raise UserError(f"a history of {span} is shorter than two periods of {length}; give a longer --history")
    if periods * len(config.tenants) > limits.CELLS:
        raise UserError(f"{span} of all tenants is past the limit of {limits.CELLS:,} values; give a shorter --history")
    read = _from_prometheus if config.prometheus else _from_ledger
    return read(config, periods, Period.containing(now, length), _Collector(config, peak))


def _from_prometheus(config: Config, periods: int, running: Period, collector: _Collector) -> PoolHistory:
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


def _from_ledger(config: Config, periods: int, running: Period, collector: _Collector) -> PoolHistory:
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
