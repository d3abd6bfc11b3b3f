"""Leading a pool: make the stages, keep their background work running, and run a `cycle` for each period.

A `Leader` lasts for one term. It begins by carrying on from the ledger, so nothing has to survive in memory from an
earlier term. A reload gives it a new `Cycle` around the same stages.
"""

import asyncio
import contextlib
import dataclasses
from collections.abc import AsyncIterator, Callable
from datetime import datetime

from bandmarket_protocol.broker import Broker
from bandmarket_protocol.connection import LONGEST_RETRY_SECONDS
from bandmarket_runtime.tasks import background
from controller import schedule
from controller.bookings import BookingService
from controller.config import Config
from controller.cycle import Cycle
from controller.enforcement.enforcers import Enforcers
from controller.forecasts import Forecasts
from controller.ledger.client import LedgerClient
from controller.ledger.store import Ledger
from controller.model.period import Period
from controller.model.reservation import RecentReservations
from controller.model.rules import PoolRules
from controller.monitoring.metrics import Metrics
from controller.mqtt.gateway import Gateway
from controller.sources.observer import Observer

_STUCK_GRACE_SECONDS = 30


class Leader:
    """Lives for one term. The `Controller` makes it on winning the election, and drops it on losing the lead."""

    def __init__(
        self,
        config: Config,
        rules: PoolRules,
        broker: Broker,
        ledger: Ledger,
        metrics: Metrics,
        now: Callable[[], datetime],
        leading: Callable[[], bool],
    ) -> None:
        """`leading` says whether it is sure that no other controller has taken over."""
        self.ledger = ledger
        ledger.follow(rules.roster.renames)
        self.client = LedgerClient(ledger, config.schedule.stage_seconds, now)
        self.recent = RecentReservations()
        self.bookings = BookingService(
            rules, ledger, self.recent, lambda agent, answer: self.gateway.send_booking_answer(agent, answer), now
        )
        self.observer = Observer(
            rules, config.prometheus, ledger, self.client, metrics.screened, now, self.bookings.bookings
        )
        self.forecasts = Forecasts(ledger, rules)
        self.enforcers = Enforcers(
            self.recent, now, metrics.enforced, leading, config.schedule.period, self.observer.take_shaper_sample
        )
        self.enforcers.configure(config.enforce, config)
        self.gateway: Gateway = Gateway(
            rules, broker, self.recent, self.observer.take_report, self.bookings.take, metrics.dropped, now
        )
        self.cycle = Cycle(
            config=config,
            rules=rules,
            observer=self.observer,
            forecasts=self.forecasts,
            bookings=self.bookings,
            ledger=self.client,
            recent=self.recent,
            enforcers=self.enforcers,
            gateway=self.gateway,
            metrics=metrics,
            now=now,
        )
        self._timing = config.schedule  # a reload cannot change it
        self._now = now
        self._cycling = asyncio.Lock()
        self._reconfigured = asyncio.Event()
        self._turned_at: float | None = None

    @contextlib.asynccontextmanager
    async def connected(self) -> AsyncIterator[None]:
        """Run what works beside the cycles. On leaving, store the last samples and say goodbye."""
        await self.observer.resume()
        async with background(
            gateway=self.gateway.run(),
            stages=self._run_stages(),
            regulator=self.enforcers.regulate(),
            bookings=self.bookings.run(),
        ):
            try:
                yield
            finally:
                await self.observer.store()
                await self.gateway.sign_off()

    async def run(self) -> None:
        """Commit a reservation for every period, until cancelled."""
        timing = self._timing
        async with self._cycling:
            await self.cycle.resume(Period.containing(self._now(), timing.period))
        # Agents may be between two attempts to connect, and deserve a part in the first round.
        await self.gateway.wait_for_agents(min(LONGEST_RETRY_SECONDS + 1, timing.lead.total_seconds()))
        progress = schedule.Progress(timing)
        async with schedule.timer(timing) as timer:
            while True:
                self._turned_at = asyncio.get_running_loop().time()
                period = progress.due(self._now())
                if period is None:
                    await timer.wait()
                    continue
                async with self._cycling:
                    reservation = await self.cycle.run(period)
                if reservation:
                    progress.reserved(period)
                else:
                    progress.forget()

    async def reconfigure(self, config: Config, rules: PoolRules) -> None:
        """Between two cycles, so that each sees one configuration."""
        async with self._cycling:
            self.ledger.follow(rules.roster.renames)
            self.recent.rename(rules.roster.renames)
            self.observer.reconfigure(rules, config.prometheus)
            self.gateway.reconfigure(rules)
            self.bookings.reconfigure(rules)
            self.enforcers.configure(config.enforce, config)
            self.cycle = dataclasses.replace(self.cycle, config=config, rules=rules)
            self._reconfigured.set()

    def health(self) -> list[str]:
        """Alive means that the loop is turning, or waiting for the ledger: a restart would not bring that back."""
        limit = (self._timing.period + self._timing.lead).total_seconds() + _STUCK_GRACE_SECONDS
        stuck = self._turned_at is not None and asyncio.get_running_loop().time() - self._turned_at > limit
        return [f"no cycle has ended for over {limit:.0f} s"] if stuck and not self.client.outage.reason else []

    def problems(self) -> dict[str, str]:
        reasons = {
            "broker": self.gateway.problem,
            "ledger": self.client.outage.reason,
            "forecast": self.forecasts.outage.reason,
            "demand": self.observer.problem,
        } | self.enforcers.problems()
        return {part: reason for part, reason in reasons.items() if reason}

    async def _run_stages(self) -> None:
        """The background work of the source and the enforcers, started anew with each configuration."""
        while True:
            self._reconfigured.clear()
            async with background(source=self.observer.run(), enforcers=self.enforcers.run()):
                await self._reconfigured.wait()
