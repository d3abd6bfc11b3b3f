"""One cycle: observe → forecast → price → commit → enforce → announce.

Only the ledger may stop a cycle. Every stage before the commit has a time limit and something to fall back on,
and what went wrong is written into the reservation's reason. Each stage has its folder or module beside this one.
"""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime

from bandmarket_runtime.logs import Outage
from controller.bookings import BookingService
from controller.config import Config
from controller.enforcement.enforcers import Enforcers
from controller.forecasts import Forecasts
from controller.ledger.client import FAILURES, LedgerClient
from controller.model.bookings import with_bookings
from controller.model.period import Period
from controller.model.reservation import RecentReservations, Reservation
from controller.model.rules import Outcome, PoolRules, RoundSetup
from controller.monitoring.metrics import Metrics, Tally
from controller.monitoring.notices import Notices
from controller.mqtt.gateway import Gateway
from controller.round.driver import negotiate
from controller.sources.observer import Observer
from forecasting.forecast import Forecast
from pricing.methods.last_curves import CurveMemory

_WARM_UP_SECONDS = 60.0  # that a start waits for history to be fetched, and again for it to be learnt

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Cycle:
    """Calls the stages in order. They own the state; the leader makes them, and calls `run` once for each period."""

    config: Config
    rules: PoolRules
    observer: Observer
    forecasts: Forecasts
    bookings: BookingService
    ledger: LedgerClient
    recent: RecentReservations
    enforcers: Enforcers
    gateway: Gateway
    metrics: Metrics
    now: Callable[[], datetime]
    curve_memory: CurveMemory = field(default_factory=CurveMemory, init=False)  # so a reload starts it anew
    notices: Notices = field(default_factory=Notices)
    tally: Tally = field(default_factory=Tally)
    upkeep_outage: Outage = field(default_factory=lambda: Outage(log, "the upkeep of the ledger"))

    async def run(self, period: Period) -> Reservation | None:
        """Reserve for `period`, unless that is done. Returns None if it ends before the ledger takes the commit."""
        # The ledger is asked each time. Memory would miss a commit whose acknowledgement was lost, or a clock's step.
        previous = self.recent.of(period) or await self.ledger.last_before(period.end)
        if previous and previous.summary.period.end > period.start:
            self._enforce_and_announce(previous)
            return previous

        seconds = self.config.schedule.stage_seconds
        with self.metrics.stage("observe"):
            await self.observer.observe(seconds)
        with self.metrics.stage("forecast"):
            forecast = await self.forecasts.forecast(period, self.rules, seconds)
            forecast = with_bookings(forecast, self.bookings.close(period), self.forecasts.unlearnt_mbps)
        with self.metrics.stage("price"):
            proposed = await self._price(period, forecast, previous)
        with self.metrics.stage("commit"):
            reservation = await self.ledger.commit(proposed)
        if reservation is None:
            log.error("%s missed: %s", period, self.ledger.outage.reason or "it ended before it could be committed")
            return None
        with self.metrics.stage("announce"):
            self._enforce_and_announce(reservation)
        self._report(reservation, previous)
        with self.metrics.stage("upkeep"):
            await self._upkeep(period)
        return reservation

    async def resume(self, running: Period) -> None:
        """Carry on from the ledger: enforce and announce again what is still in force, and learn the history."""
        upcoming = running.shifted(1)
        for before in (running.end, upcoming.end):
            if reservation := await self.ledger.last_before(before):
                self._enforce_and_announce(reservation)
        await self.bookings.resume()
        patience = min(_WARM_UP_SECONDS, max(running.length.total_seconds() / 3, self.config.schedule.stage_seconds))
        await self.observer.observe(patience)
        # Once the upcoming period is reserved, the saved forecaster knows too much to forecast the running one.
        await self.forecasts.forecast(upcoming if self.recent.of(upcoming) else running, self.rules, patience)

    async def _price(self, period: Period, forecast: Forecast, previous: Reservation | None) -> Reservation:
        clock = asyncio.get_running_loop().time
        setup = RoundSetup(self.rules, period, forecast, previous)
        negotiation = setup.negotiation(self.curve_memory)
        began = clock()
        outcome = await negotiate(
            self.gateway,
            negotiation,
            self.rules.roster,
            self.config.schedule.deadline,
            self.now(),
            self.metrics.dropped,
            setup.billing,
            setup.silent_periods,
        )
        return setup.reservation(
            outcome,
            round_seconds=clock() - began,
            now=self.now(),
            fence=self.ledger.fence,
            troubles=self._troubles(outcome),
        )

    def _troubles(self, outcome: Outcome) -> tuple[str, ...]:
        troubles, answered = [], outcome.decision.answered[self.rules.roster.has_agent]
        if len(answered) and not self.gateway.connection.connected:
            troubles.append("the broker is not connected")
        if not answered.all():
            troubles.append(f"{(~answered).sum()} of {len(answered)} tenants held without an answer")
        if self.observer.problem:
            troubles.append("demand is not arriving in full")
        if self.forecasts.outage.reason:
            troubles.append(f"kept the last forecast ({self.forecasts.outage.reason})")
        return tuple(troubles)

    def _enforce_and_announce(self, reservation: Reservation) -> None:
        if not self.recent.of(reservation.summary.period):
            self.recent.add(reservation)
            self.enforcers.wake()
            self.gateway.announce(reservation)

    def _report(self, reservation: Reservation, previous: Reservation | None) -> None:
        period = reservation.summary.period
        self.metrics.committed(reservation.summary)
        self.metrics.links.committed(reservation.named_links)
        missed = (period.start - previous.summary.period.end) // period.length if previous else 0
        if missed > 0:
            self.metrics.missed(missed)
            log.warning("periods missed before %s: %d", period, missed)
        log.info("%s", reservation.summary.sentence(), extra={"fields": reservation.summary.to_json()})
        left_out, old_ids = self.gateway.left_out.tenants, self.gateway.old_ids.outdated
        self.notices.update(self.config, reservation, previous, left_out, old_ids, self.enforcers.shaper_state)

    async def _upkeep(self, period: Period) -> None:
        """Export how the last finished period turned out, drop what is too old, and save the forecaster."""
        finished = period.shifted(-2)  # the one just before `period` is still running
        try:
            await self.tally.update(finished, self.ledger, self.metrics)
            for reservation, delivery in await self.ledger.outcome_and_prune(finished, self.config.ledger):
                self.metrics.finished(reservation, delivery)
            await self.forecasts.save(self.config.schedule.stage_seconds)
        except FAILURES as error:  # the commit stands, and the next cycle tries again
            self.upkeep_outage.failed(error)
        else:
            self.upkeep_outage.worked()
