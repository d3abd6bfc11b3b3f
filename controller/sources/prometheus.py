"""Demand from Prometheus's range queries.

The value at time t describes the moments before it, so a period's samples are those in (start, end].
Every request covers whole periods and replaces what is stored for them, so requests have no seams and can
be repeated. After a start or an outage, they work forwards from the last period that is complete.

A `throttled_query` is asked over the same steps. Where it is above 0, the sample of demand is a lower bound.
"""

import asyncio
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Annotated

import msgspec
import numpy as np

from bandmarket_runtime.arrays import Array, Indices, Mask
from bandmarket_runtime.errors import UserError
from bandmarket_runtime.logs import Outage
from bandmarket_runtime.retries import attempt
from bandmarket_runtime.waiting import at_most
from controller.ledger.store import Ledger
from controller.model.demand import Demand
from controller.model.period import Period
from controller.model.rules import PoolRules
from controller.sources.limits import SampleLimits
from controller.sources.recording import record_demand
from controller.sources.settings import MBPS_PER_UNIT, PrometheusSettings
from controller.worker import Worker

_POINTS_PER_REQUEST = 10_000  # Prometheus refuses more than 11,000 per series
_SAMPLES_PER_REQUEST = 1_000_000
_PARTIAL_PERIODS = 6  # how far back a reply with warnings is asked for again

log = logging.getLogger(__name__)


class _Series(msgspec.Struct):
    metric: dict[str, str]
    values: list[tuple[Annotated[float, msgspec.Meta(ge=0, le=1e12)], str]] = []


class _Data(msgspec.Struct):
    result: list[_Series] = []


class _Reply(msgspec.Struct):
    status: str
    data: _Data | None = None
    error: str = ""
    warnings: list[str] = []


@dataclass(frozen=True, eq=False, kw_only=True)
class _Points:
    """One reply's values for the pool's tenants. Each has its tenant's row, and its step within the request."""

    rows: Indices
    slots: Indices
    values: Array
    warnings: list[str]
    lacks_label: bool
    """There were series, and none of them had the tenant label."""

    def added_up(self, weights: Array | Mask, shape: tuple[int, int, int]) -> Array:
        """A weight for each value, by period, step and tenant. Series of one tenant, such as one per router, add up."""
        periods, steps, tenants = shape
        inside = (self.slots >= 0) & (self.slots < periods * steps)
        cells = self.slots[inside] * tenants + self.rows[inside]
        return np.bincount(cells, weights[inside], math.prod(shape)).astype(float).reshape(shape)


class Prometheus:
    """Fetches and stores demand in the background, and remembers the first period that may still be incomplete."""

    def __init__(
        self,
        settings: PrometheusSettings,
        rules: PoolRules,
        limits: SampleLimits,
        ledger: Ledger,
        now: Callable[[], datetime],
    ) -> None:
        self.outage = Outage(log, "demand from Prometheus")
        self._settings = settings
        self._rules = rules
        self._limits = limits
        self._ledger = ledger
        self._now = now
        self._step = settings.step_within(rules.settings.schedule.period)
        self._worker = Worker("storing demand")
        self._incomplete: Period | None = None
        self._wanted, self._done = asyncio.Event(), asyncio.Event()

    async def catch_up(self, seconds: float) -> None:
        """Have `run` fetch everything until now. After `seconds`, leave it to carry on by itself."""
        self._done.clear()
        self._wanted.set()
        await at_most(seconds, self._done.wait())

    async def run(self) -> None:
        while True:
            await self._wanted.wait()
            self._wanted.clear()
            # Whatever the server sends, the controller must carry on.
            if error := await attempt(self._fetch_all(), Exception):
                self.outage.failed(error)
            else:
                self.outage.worked()
            if not self._wanted.is_set():
                self._done.set()

    async def _fetch_all(self) -> None:
        pool, now = self._rules.settings, self._now()
        running = Period.containing(now, pool.schedule.period)
        oldest = Period.containing(now - pool.forecast.history, running.length)
        if self._incomplete is None or self._incomplete > running:
            last = await self._worker.run(lambda: self._ledger.last_measured(running.length, running.end), None)
            self._incomplete = last.shifted(-1) if last else oldest
        first = max(self._incomplete, oldest)
        points = min(_POINTS_PER_REQUEST, _SAMPLES_PER_REQUEST // len(pool.tenants))
        stride = max(points // (running.length // self._step), 1)  # periods in one request
        warnings: list[str] = []
        heard = False
        while first <= running:
            until = min(first.shifted(stride).start, now)
            demands, doubts = await self._fetch(first, until)
            await self._worker.run(lambda: self._store(demands), None)  # noqa: B023
            if doubts and not warnings:
                self._incomplete = max(first, running.shifted(-_PARTIAL_PERIODS))
            warnings += doubts
            heard = any(demand.period >= running.shifted(-1) for demand in demands) or heard
            first = first.shifted(stride)
            if not warnings:  # the last scrapes of a period may still have been on their way
                self._incomplete = min(first, running.shifted(-1))
        if warnings:
            raise UserError(f"its reply may be partial: {warnings[0][:300]}")
        if not heard:
            raise UserError(f"the query gives no recent series whose `{self._settings.tenant_label}` is a tenant")

    async def _fetch(self, first: Period, until: datetime) -> tuple[list[Demand], list[str]]:
        """If either query fails, so does this. Demand without its throttling would be learnt as if there were none."""
        if first.start + self._step > until:
            return [], []
        rates = await self._ask("query", self._settings.query, first, until)
        signal = None
        if self._settings.throttled_query:
            signal = await self._ask("throttled_query", self._settings.throttled_query, first, until)
            if signal.lacks_label:
                raise UserError(f"the series of throttled_query have no `{self._settings.tenant_label}` label")
        demands = await self._worker.run(lambda: self._demands(rates, signal, first, until), None)
        return demands, rates.warnings + (signal.warnings if signal else [])

    async def _ask(self, key: str, query: str, first: Period, until: datetime) -> _Points:
        form = {"query": query, "start": (first.start + self._step).isoformat(), "end": until.isoformat()}
        form["step"] = f"{self._step // timedelta(milliseconds=1)}ms"
        status, content = await self._settings.post("prometheus", "/api/v1/query_range", form, {})
        return await self._worker.run(lambda: self._read(key, status, content, first), None)

    def _read(self, key: str, status: int, content: bytes, first: Period) -> _Points:
        origin = self._settings.origin
        try:
            reply = msgspec.json.decode(content, type=_Reply)
            if reply.status != "success" or reply.data is None:
                raise UserError(f"{origin} refused the {key}: {reply.error[:300]}")
            return self._points(reply.data.result, reply.warnings, first)
        except (ValueError, RecursionError, msgspec.DecodeError):
            raise UserError(f"{origin} answered {status} to the {key}, and not with a range of values") from None

    def _points(self, result: list[_Series], warnings: list[str], first: Period) -> _Points:
        position, label = self._rules.roster.position, self._settings.tenant_label
        current_id = self._rules.roster.renames.current_id
        named = [(series.metric.get(label, ""), series) for series in result]
        known = [(position.get(current_id.get(name, name)), series) for name, series in named]
        known = [(row, series) for row, series in known if row is not None]
        times = np.array([time for _, series in known for time, _ in series.values])
        return _Points(
            rows=np.repeat(np.array([row for row, _ in known], np.intp), [len(series.values) for _, series in known]),
            slots=np.rint((times - first.start.timestamp()) / self._step.total_seconds()).astype(np.intp) - 1,
            values=np.array([float(value) for _, series in known for _, value in series.values]),
            warnings=warnings,
            lacks_label=bool(result) and not any(label in series.metric for series in result),
        )

    def _demands(self, rates: _Points, signal: _Points | None, first: Period, until: datetime) -> list[Demand]:
        tenants = self._rules.roster.tenants
        shape = (math.ceil((until - first.start) / first.length), first.length // self._step, len(tenants))
        periods = first.index + rates.slots // shape[1]
        mbps = self._limits.apply(rates.rows, rates.values * MBPS_PER_UNIT[self._settings.unit], periods)
        sound = ~np.isnan(mbps)
        measured = rates.added_up(sound, shape) > 0
        # Each series is within the tenant's limit by now, but their sum may not be.
        limits = self._limits.in_periods(first.index + np.arange(shape[0]))
        totals = np.minimum(rates.added_up(np.where(sound, mbps, 0), shape), limits[:, None, :])

        throttled = np.zeros(shape, dtype=bool)
        if signal:
            throttled = signal.added_up(signal.values > 0, shape) > 0
            if signal.warnings:  # in a partial reply, a missing value does not show that the tenant was left alone
                throttled |= signal.added_up(np.ones(len(signal.values)), shape) == 0
            throttled &= measured

        samples = measured.sum(axis=1).astype(float)
        return [
            Demand(
                first.shifted(period),
                tenants,
                mean=totals[period].sum(axis=0) / np.maximum(samples[period], 1),
                peak=totals[period].max(axis=0),
                samples=samples[period],
                throttled_samples=throttled[period].sum(axis=0).astype(float),
                throttled_sum=(totals[period] * throttled[period]).sum(axis=0),
            )
            for period in np.flatnonzero(samples.any(axis=1)).tolist()
        ]

    def _store(self, demands: list[Demand]) -> None:
        record_demand(self._ledger, demands, peak=self._rules.forecast_settings.peak, replace=True)
