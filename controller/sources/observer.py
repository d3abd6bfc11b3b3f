"""The stage *observe*, whichever source the configuration names."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime

from bandmarket_protocol.messages import Usage
from bandmarket_shaper.samples import ShaperSample
from controller.ledger.client import FAILURES, LedgerClient
from controller.ledger.store import Ledger
from controller.model.bookings import Bookings
from controller.model.rules import PoolRules
from controller.sources.batches import Batches
from controller.sources.limits import SampleLimits
from controller.sources.prometheus import Prometheus
from controller.sources.reports import AgentReports
from controller.sources.settings import PrometheusSettings
from controller.sources.unstored import UnstoredDemand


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
