"""The stage *observe*: bring the ledger's demand up to now, from whichever source the configuration names.

    an agent's report ──▶ AgentReports ──▶ UnstoredDemand ──▶ Batches ──▶ ledger
    our own shaper's sample ─────────────────────┘
    Prometheus ─────────────────────────────────────────────────────────▶ ledger

Reports and the shaper's samples come at any time, and are added up in memory until the next cycle stores them.
Prometheus can be asked again, so nothing of it waits in memory: the cycle only tells it to catch up.
"""

import contextlib
import itertools
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from bandmarket_protocol.messages import Usage
from bandmarket_shaper.samples import ShaperSample
from controller.ledger.client import FAILURES, LedgerClient
from controller.ledger.store import Ledger
from controller.model.bookings import Bookings
from controller.model.period import Period
from controller.model.roster import Roster, realign
from controller.model.rules import PoolRules
from controller.sources.limits import SampleLimits
from controller.sources.prometheus import Prometheus
from controller.sources.range_query import PrometheusSettings
from controller.sources.recording import OLDEST_PERIODS, Batches, UnstoredDemand

CLOCK_SKEW = timedelta(minutes=1)


class Observer:
    """Owns the sources of demand. The cycle calls `observe`.

    The gateway hands over the agents' reports, and the shaper its samples. With a `[prometheus]` table the operator
    does the measuring, and reports are ignored.
    """

    def __init__(
        self,
        rules: PoolRules,
        prometheus: PrometheusSettings | None,
        ledger: Ledger,
        client: LedgerClient,
        count_screened: Callable[[str, int], None],
        now: Callable[[], datetime],
        bookings: Bookings,
    ) -> None:
        self._bookings = bookings
        self._ledger = ledger
        self._client = client
        self._count_screened = count_screened
        self._now = now
        self._batches = Batches(client)
        self._configure(rules, prometheus)
        self.unstored = UnstoredDemand(rules.settings.schedule.period)
        self.reports = AgentReports(rules.roster, self._limits, self.unstored)

    @property
    def problem(self) -> str | None:
        return self._prometheus.outage.reason if self._prometheus else None

    def reconfigure(self, rules: PoolRules, prometheus: PrometheusSettings | None) -> None:
        """`run` must be started anew after this."""
        self._configure(rules, prometheus)
        self.unstored.rename(rules.roster.renames)
        self._batches.rename(rules.roster.renames)
        self.reports.reconfigure(rules.roster, self._limits)

    async def resume(self) -> None:
        """Before the first report is taken. A ledger that is away must not keep the agents waiting."""
        with contextlib.suppress(*FAILURES):
            self.reports.resume(await self._client.call(Ledger.reported))

    async def run(self) -> None:
        if self._prometheus:
            await self._prometheus.run()

    def take_report(self, agent: str, usage: Usage) -> str | None:
        """Returns why all or part of the report was dropped, if it was."""
        return None if self._prometheus else self.reports.record(agent, usage, self._now())

    def take_shaper_sample(self, sample: ShaperSample) -> None:
        """The sample's interval has just ended."""
        tenants = self._rules.roster.renames.apply(sample.tenants)  # the interval may have begun before a reload
        self.unstored.add_shaper_sample(replace(sample, tenants=tenants), self._now())

    async def observe(self, seconds: float) -> None:
        """Bring the ledger's demand up to now. What takes longer than `seconds` is there for a later cycle."""
        if self._prometheus:
            await self._prometheus.catch_up(seconds)
        await self.store()

    async def store(self) -> None:
        """Newer samples stay in `unstored`, which is bounded, until those before them are stored."""
        peak = self._rules.forecast_settings.peak
        if await self._batches.store(peak=peak):
            self._batches.add(self.unstored.take(), self.reports.latest())
            await self._batches.store(peak=peak)

    def _configure(self, rules: PoolRules, prometheus: PrometheusSettings | None) -> None:
        self._rules = rules
        self._limits = SampleLimits(
            rules.settings, self._count_screened, self_reported=prometheus is None, bookings=self._bookings
        )
        self._prometheus = Prometheus(prometheus, rules, self._limits, self._ledger, self._now) if prometheus else None


class AgentReports:
    """Checks each report, and owns the time of each tenant's latest sample and whether that said `throttled`."""

    def __init__(self, roster: Roster, limits: SampleLimits, unstored: UnstoredDemand) -> None:
        self._roster = roster
        self._limits = limits
        self._unstored = unstored
        self._latest = np.full(len(roster.tenants), -np.inf)
        self._said = np.full(len(roster.tenants), np.nan)  # 1 if it said true or false; NaN before any report
        self.count = 0

    @property
    def all_say_throttled(self) -> bool:
        """Whether there are reports, and each reporting tenant's latest one said if it was throttled."""
        reporting = ~np.isnan(self._said)
        return bool(reporting.any() and self._said[reporting].all())

    def latest(self) -> dict[str, float]:
        """The time of each reporting tenant's latest sample."""
        rows = np.flatnonzero(np.isfinite(self._latest))
        return dict(zip(self._roster.names(rows), self._latest[rows].tolist(), strict=True))

    def resume(self, latest: dict[str, float]) -> None:
        """Take what an earlier leader has stored as seen, since an agent may send it again."""
        stored = np.array([latest.get(tenant, -np.inf) for tenant in self._roster.tenants])
        self._latest = np.maximum(self._latest, stored)

    def reconfigure(self, roster: Roster, limits: SampleLimits) -> None:
        before = roster.renames.apply(self._roster.tenants)
        self._latest = realign(self._latest, before, roster.tenants, -np.inf)
        self._said = realign(self._said, before, roster.tenants, np.nan)
        self._roster, self._limits = roster, limits

    def record(self, agent: str, usage: Usage, now: datetime) -> str | None:
        """Count a report. Returns why all or part of it was dropped, if it was."""
        if not -CLOCK_SKEW <= now - usage.at <= OLDEST_PERIODS * self._unstored.length + CLOCK_SKEW:
            return "bad_time"
        # A tenant that the pool does not have gets row -1, for which no agent speaks.
        rows = np.fromiter(map(self._roster.position.get, usage.tenants, itertools.repeat(-1)), np.intp)
        own = self._roster.speaks_for(agent, rows)
        latest, at = self._latest[rows], usage.at.timestamp()
        # A sample from before the latest is a replay, unless the clock has since been set back.
        new = (latest < at) | (latest > (now + CLOCK_SKEW).timestamp())
        rows = rows[own & new]
        periods = np.full(len(rows), Period.containing(usage.at, self._unstored.length).index)
        mbps = self._limits.apply(rows, np.array(usage.mbps)[own & new], periods)
        throttled = np.array(usage.throttled or [None] * len(usage.tenants), dtype=float)[own & new]  # None is NaN
        sound = ~np.isnan(mbps)
        if sound.any():
            self._unstored.at(usage.at, self._roster.tenants).add(rows[sound], mbps[sound], throttled[sound] > 0)
            self._latest[rows] = at
            self._said[rows] = ~np.isnan(throttled)
        self.count += 1
        if not own.all():
            return "foreign_tenant"
        return None if new.all() else "late"
