"""Leading a pool: the parts that a cycle works with, and the loop that runs one for each period."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from datetime import datetime

from bandmarket_protocol.broker import Broker
from bandmarket_protocol.connection import LONGEST_RETRY_SECONDS
from bandmarket_runtime.process import background
from controller import schedule
from controller.cycle import Cycle
from controller.enforcement.enforcers import enforcers
from controller.enforcement.runner import EnforcerRunner
from controller.ledger.store import Ledger
from controller.model.period import Period
from controller.model.rules import PoolRules
from controller.monitoring.metrics import Metrics
from controller.mqtt.gateway import Gateway
from controller.sources.limits import SampleLimits
from controller.sources.prometheus import Prometheus
from controller.sources.reports import AgentReports


class Leader:
    def __init__(
        self,
        rules: PoolRules,
        broker: Broker,
        ledger: Ledger,
        metrics: Metrics,
        now: Callable[[], datetime],
        leading: Callable[[], bool],
    ) -> None:
        self.rules, config = rules, rules.config
        self._leading = leading
        self.meter = AgentReports(self.rules.roster, SampleLimits(config, metrics.screened), config.schedule.period)
        self.gateway = Gateway(self.rules, broker, self.meter, metrics, now)
        self.cycle = Cycle(self.rules, ledger, self.meter, self.gateway, metrics, now)
        self.ledger = ledger
        self._metrics = metrics
        self._now = now
        self._cycling = asyncio.Lock()
        self._rewired = asyncio.Event()
        self._turned_at: float | None = None
        self._wire()

    @contextlib.asynccontextmanager
    async def connected(self) -> AsyncIterator[None]:
        """Run what works beside the cycles. On leaving, store the last samples and say goodbye."""
        async with background(gateway=self.gateway.run(), wiring=self._run_wiring()):
            try:
                yield
            finally:
                await self.cycle.store_usage()
                await self.gateway.sign_off()

    async def run(self) -> None:
        """Commit a reservation for every period, until cancelled."""
        timing = self.rules.config.schedule
        async with self._cycling:
            await self.cycle.resume(Period.containing(self._now(), timing.period))
        # Agents may be between two attempts to connect, and deserve a part in the first round.
        await self.gateway.wait_for_agents(min(LONGEST_RETRY_SECONDS + 1, timing.lead.total_seconds()))
        done: set[Period] = set()
        async with schedule.ringing(timing) as bell:
            while True:
                self._turned_at = asyncio.get_running_loop().time()
                if period := schedule.due(timing, self._now(), done):
                    async with self._cycling:
                        reserved = await self.cycle.run(period)
                    # Once the clock has stepped, any other period may come round again, even a missed one.
                    done = (done & {period.shifted(-1)}) | {period} if reserved else set()
                else:
                    await bell.wait()

    async def reconfigure(self, rules: PoolRules) -> None:
        async with self._cycling:
            self.rules = rules
            self.meter.reconfigure(rules.roster, SampleLimits(rules.config, self._metrics.screened))
            self.gateway.reconfigure(rules)
            self.cycle.reconfigure(rules)
            self._wire()

    def health(self) -> list[str]:
        """Alive means that the loop is turning, or waiting for the ledger: a restart would not bring that back."""
        timing = self.rules.config.schedule
        limit = (timing.period + timing.lead).total_seconds() + 30
        stuck = self._turned_at is not None and asyncio.get_running_loop().time() - self._turned_at > limit
        return [f"no cycle has ended for over {limit:.0f} s"] if stuck and not self.cycle.ledger_outage.reason else []

    def problems(self) -> dict[str, str]:
        cycle = self.cycle
        reasons = {
            "broker": self.gateway.connection.problem,
            "ledger": cycle.ledger_outage.reason,
            "forecast": cycle.forecast_outage.reason,
            "demand": cycle.source.outage.reason if cycle.source else None,
        } | {keeper.name: keeper.outage.reason for keeper in cycle.keepers}
        return {part: reason for part, reason in reasons.items() if reason}

    def _wire(self) -> None:
        """Make the source and the enforcers of the present configuration."""
        config, metrics = self.rules.config, self._metrics
        source = None
        if config.prometheus:
            screen = SampleLimits(config, metrics.screened)
            source = Prometheus(config.prometheus, self.rules, screen, self.ledger, self._now)
        self.cycle.connect(
            source,
            [EnforcerRunner(enforcer, self._now, metrics.enforced, self._leading) for enforcer in enforcers(config)],
        )
        self._rewired.set()

    async def _run_wiring(self) -> None:
        while True:
            self._rewired.clear()
            jobs = {keeper.name: keeper.run() for keeper in self.cycle.keepers}
            async with background(**jobs, **({"source": self.cycle.source.run()} if self.cycle.source else {})):
                await self._rewired.wait()
