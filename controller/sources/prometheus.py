"""Demand from Prometheus's range queries.

The value at time t describes the moments before it, so a period's samples are those in (start, end].
Every request covers whole periods and replaces what is stored for them, so requests have no seams and can
be repeated. After a start or an outage, they work forwards from the last period that is complete.
"""

import asyncio
import logging
import math
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Annotated

import msgspec
import numpy as np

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
        start, settings = first.start + self._step, self._settings
        if start > until:
            return [], []
        form = {"query": settings.query, "start": start.isoformat(), "end": until.isoformat()}
        form["step"] = f"{self._step // timedelta(milliseconds=1)}ms"
        status, content = await settings.post("prometheus", "/api/v1/query_range", form, {})
        return await self._worker.run(lambda: self._read(status, content, first, until), None)

    def _read(self, status: int, content: bytes, first: Period, until: datetime) -> tuple[list[Demand], list[str]]:
        try:
            reply = msgspec.json.decode(content, type=_Reply)
            if reply.status != "success" or reply.data is None:
                raise UserError(f"{self._settings.origin} refused the query: {reply.error[:300]}")
            return self._demands(reply.data.result, first, until), reply.warnings
        except (ValueError, RecursionError, msgspec.DecodeError):
            raise UserError(f"{self._settings.origin} answered {status}, and not with a range of values") from None

    def _demands(self, result: list[_Series], first: Period, until: datetime) -> list[Demand]:
        roster, per_period = self._rules.roster, first.length // self._step
        periods = math.ceil((until - first.start) / first.length)
        known = [(roster.position.get(series.metric.get(self._settings.tenant_label, "")), series) for series in result]
        known = [(row, series) for row, series in known if row is not None]
        rows = np.repeat(np.array([row for row, _ in known], np.intp), [len(series.values) for _, series in known])
        times = np.array([time for _, series in known for time, _ in series.values])
        values = np.array([float(value) for _, series in known for _, value in series.values])
        slots = np.rint((times - first.start.timestamp()) / self._step.total_seconds()).astype(np.intp) - 1
        mbps = self._limits.apply(rows, values * MBPS_PER_UNIT[self._settings.unit])
        sound = ~np.isnan(mbps) & (slots >= 0) & (slots < periods * per_period)

        # Series of one tenant, such as one per router, add up.
        cells, shape = slots[sound] * len(roster.tenants) + rows[sound], (periods, per_period, len(roster.tenants))
        totals = np.bincount(cells, mbps[sound], np.prod(shape)).reshape(shape)
        samples = (np.bincount(cells, minlength=totals.size).reshape(shape) > 0).sum(axis=1).astype(float)
        means, peaks = totals.sum(axis=1) / np.maximum(samples, 1), totals.max(axis=1).astype(float)
        return [
            replace(
                Demand.unmeasured(first.shifted(period), roster.tenants),
                mean=means[period],
                peak=peaks[period],
                samples=samples[period],
            )
            for period in np.flatnonzero(samples.any(axis=1)).tolist()
        ]

    def _store(self, demands: list[Demand]) -> None:
        record_demand(self._ledger, demands, peak=self._rules.forecast_settings.peak, replace=True)
