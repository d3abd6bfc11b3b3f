"""One cycle: observe → forecast → price → commit → enforce → announce.

Only the ledger may stop a cycle. Every stage before the commit has a time limit and something to fall back on,
and what went wrong is written into the reservation's reason.
"""

import asyncio
import contextlib
import itertools
import logging
from collections.abc import Callable
from datetime import datetime
from typing import TypeVar

from bandmarket_runtime.logs import Outage
from controller.enforcement.runner import EnforcerRunner
from controller.forecasts import LedgerForecaster
from controller.ledger.database import LedgerError
from controller.ledger.store import Ledger
from controller.model.period import Period
from controller.model.reservation import Reservation, Summary
from controller.model.rules import PoolRules
from controller.monitoring.metrics import Metrics
from controller.mqtt.gateway import Gateway
from controller.sources.prometheus import Prometheus
from controller.sources.reports import AgentReports
from controller.worker import Worker
from forecasting.forecast import Forecast

_SHORTEST_STAGE_SECONDS = 1.0
_RETRY_SECONDS = 0.5
_WARM_UP_SECONDS = 60.0  # that a start waits for history to be fetched, and again for it to be learnt

T = TypeVar("T")

log = logging.getLogger(__name__)


class Cycle:
    def __init__(
        self,
        rules: PoolRules,
        ledger: Ledger,
        meter: AgentReports,
        gateway: Gateway,
        metrics: Metrics,
        now: Callable[[], datetime],
    ) -> None:
        self.source: Prometheus | None = None
        self.keepers: list[EnforcerRunner] = []
        self._committed: list[Reservation] = []
        self.ledger_outage = Outage(log, "the ledger")
        self._rules = rules
        self._ledger = ledger
        self._meter = meter
        self._gateway = gateway
        self._metrics = metrics
        self._now = now
        self._outlook = LedgerForecaster(ledger, rules)
        self._storage, self._forecasting = Worker("the ledger"), Worker("the forecast")
        self.forecast_outage = Outage(log, "the forecast")
        self._upkeep_outage = Outage(log, "the upkeep of the ledger")
        self._last_forecast = Forecast.without_history(rules.expected_mbps, rules.config.pool.epsilon)
        schedule = rules.config.schedule
        self._stage_seconds = max((schedule.lead - schedule.deadline).total_seconds() / 3, _SHORTEST_STAGE_SECONDS)

    @property
    def latest(self) -> Reservation | None:
        return self._committed[-1] if self._committed else None

    def reconfigure(self, rules: PoolRules) -> None:
        if rules.roster.tenants != self._rules.roster.tenants:
            self._last_forecast = Forecast.without_history(rules.expected_mbps, rules.config.pool.epsilon)
        self._rules = rules

    def connect(self, source: Prometheus | None, keepers: list[EnforcerRunner]) -> None:
        self.source, self.keepers = source, keepers
        for keeper, reservation in itertools.product(keepers, self._committed):
            keeper.enforce(reservation)

    async def resume(self, running: Period) -> None:
        """Carry on from the ledger: enforce and announce again what is still in force, and learn the history."""
        upcoming = running.shifted(1)
        for before in (running.end, upcoming.end):
            if reservation := await self._last_before(before):
                self._enforce_and_announce(reservation)
        patience = min(_WARM_UP_SECONDS, max(running.length.total_seconds() / 3, self._stage_seconds))
        if self.source:
            await self.source.catch_up(patience)
        # Once the upcoming period is reserved, the saved forecaster knows too much to forecast the running one.
        await self._forecast(upcoming if self._announced(upcoming) else running, patience)

    async def run(self, period: Period) -> Reservation | None:
        """Reserve for `period`, unless that is done. Returns None if it ends before the ledger takes the commit."""
        # The ledger is asked each time. Memory would miss a commit whose acknowledgement was lost, or a clock's step.
        previous = self._announced(period) or await self._last_before(period.end)
        if previous and previous.summary.period.end > period.start:
            return self._enforce_and_announce(previous)
        with self._metrics.stage("observe"):
            await (self.source.catch_up(self._stage_seconds) if self.source else self.store_usage())
        with self._metrics.stage("forecast"):
            await self._forecast(period, self._stage_seconds)
        with self._metrics.stage("price"):
            proposed = await self._price(period, self._last_forecast, previous)
        with self._metrics.stage("commit"):
            reservation = await self._commit(proposed)
        if reservation is None:
            log.error("%s missed: %s", period, self.ledger_outage.reason or "it ended before it could be committed")
            return None
        with self._metrics.stage("announce"):
            self._enforce_and_announce(reservation)
        self._report(reservation, previous)
        with self._metrics.stage("upkeep"):
            await self._upkeep(period)
        return reservation

    async def store_usage(self) -> None:
        demands, peak = self._meter.take(), self._rules.forecast_settings.peak

        def record() -> bool:
            self._ledger.record(demands, peak=peak)
            return True

        if demands and not await self._store(record):
            self._meter.put_back(demands)

    async def _store(self, job: Callable[[], T]) -> T | None:
        """The result of a job on the ledger, or None if that fails."""
        try:
            return await self._storage.run(job, self._stage_seconds)
        except (LedgerError, TimeoutError) as error:
            self.ledger_outage.failed(error)
            return None

    async def _last_before(self, instant: datetime) -> Reservation | None:
        """Waits for the ledger: without the last portions, a round would hold the wrong ones."""
        while not (found := await self._store(lambda: [self._ledger.latest(instant)])):  # noqa: ASYNC110
            await asyncio.sleep(_RETRY_SECONDS)
        return found[0]

    async def _forecast(self, period: Period, seconds: float) -> None:
        try:
            rules = self._rules
            self._last_forecast = await self._forecasting.run(lambda: self._outlook.forecast(period, rules), seconds)
            self.forecast_outage.worked()
        except Exception as error:  # whatever the model does, the period needs its reservation
            self.forecast_outage.failed(error)

    async def _price(self, period: Period, forecast: Forecast, previous: Reservation | None) -> Reservation:
        clock = asyncio.get_running_loop().time
        negotiation = self._rules.negotiation(period, forecast, previous)
        began = clock()
        outcome = await self._gateway.negotiate(negotiation, self._rules.config.schedule.deadline)
        return self._rules.reservation(
            period,
            forecast,
            outcome,
            previous,
            round_seconds=clock() - began,
            now=self._now(),
            fence=self._ledger.fence or 0,
            troubles=self._troubles(int((~outcome.decision.answered).sum())),
        )

    def _troubles(self, held: int) -> tuple[str, ...]:
        troubles = {
            "the broker is not connected": not self._gateway.connection.connected,
            f"{held} of {len(self._rules.roster.tenants)} tenants held without an answer": held,
            "demand is not arriving in full": self.source and self.source.outage.reason,
            f"kept the last forecast ({self.forecast_outage.reason})": self.forecast_outage.reason,
        }
        return tuple(trouble for trouble, present in troubles.items() if present)

    async def _commit(self, proposed: Reservation) -> Reservation | None:
        end = proposed.summary.period.end

        def commit() -> Reservation | None:
            # A period that has passed, while we were paused or the ledger was away, must not be billed.
            return self._ledger.commit(proposed) if self._now() < end else None

        while self._now() < end:
            if reservation := await self._store(commit):
                self.ledger_outage.worked()
                return reservation
            await asyncio.sleep(_RETRY_SECONDS)
        return None

    def _report(self, reservation: Reservation, previous: Reservation | None) -> None:
        period = reservation.summary.period
        self._metrics.committed(reservation.summary)
        if previous and (missed := (period.start - previous.summary.period.end) // period.length) > 0:
            self._metrics.missed(missed)
            log.warning("periods missed before %s: %d", period, missed)
        log.info("%s", reservation.summary.sentence(), extra={"fields": reservation.summary.to_json()})

    def _announced(self, period: Period) -> Reservation | None:
        return next((reservation for reservation in self._committed if reservation.summary.period == period), None)

    def _enforce_and_announce(self, reservation: Reservation) -> Reservation:
        """Only consecutive periods are kept, so after a step of the clock all is told anew."""
        period = reservation.summary.period
        if not self._announced(period):
            before = self._announced(period.shifted(-1))
            self._committed = [before, reservation] if before else [reservation]
            for keeper in self.keepers:
                keeper.enforce(reservation)
            self._gateway.announce(reservation)
        return reservation

    async def _upkeep(self, period: Period) -> None:
        """Export how the last finished period turned out, drop what is too old, and save the forecaster."""
        finished, settings = period.shifted(-2), self._rules.config.ledger
        reservations = settings.keep_reservations // period.length if settings.keep_reservations else None

        def score_and_prune() -> list[Summary]:
            summaries = self._ledger.summaries(finished.start, finished.end)
            self._ledger.prune(settings.keep_demand // period.length + 1, reservations)
            return summaries

        try:
            for summary in await self._storage.run(score_and_prune, self._stage_seconds):
                self._metrics.scored(summary)
            with contextlib.suppress(TimeoutError):  # a slow save carries on in its thread
                await self._forecasting.run(self._outlook.save, self._stage_seconds)
            self._upkeep_outage.worked()
        except (LedgerError, TimeoutError) as error:  # the commit stands, and the next cycle tries again
            self._upkeep_outage.failed(error)
