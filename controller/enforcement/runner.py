"""Keeps one enforcer in step with the reservations, beside the cycle and never in its way.

It retries with backoff until the reservation expires or a newer one takes its place.
"""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from datetime import datetime

from bandmarket_runtime.errors import UserError
from bandmarket_runtime.logs import Outage
from bandmarket_runtime.tasks import Backoff, at_most, attempt, background
from controller.model.reservation import RecentReservations, Reservation

_FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS = 0.5, 30.0
_LONGEST_SLEEP_SECONDS = 1.0  # timers would not notice a step of the wall clock
NOT_SURE_TO_LEAD = "held back until this controller is sure that it still leads"

log = logging.getLogger(__name__)


class RetryLaterError(UserError):
    """An enforcer's far end has asked for a pause. A newer reservation does not wait for it."""

    def __init__(self, message: str, seconds: float) -> None:
        super().__init__(message)
        self.seconds = seconds


@dataclass(frozen=True)
class Enforcer:
    name: str
    apply: Callable[[Reservation], Awaitable[None]]
    """Must be safe to repeat, and raises when it fails."""
    ahead: bool = True
    """Whether it is told at the commit. Otherwise it is told when the period starts."""
    expires: bool = True
    """Whether it is done with a reservation when the period ends. Otherwise it carries on until there is another."""
    recheck_seconds: float | None = None
    """How often to apply again, to undo drift."""


class EnforcerRunner:
    """Applies whichever of the recent reservations is due, and knows whether its enforcer is failing."""

    def __init__(
        self,
        enforcer: Enforcer,
        recent: RecentReservations,
        now: Callable[[], datetime],
        count: Callable[[str, str], None],
        leading: Callable[[], bool],
    ) -> None:
        self._leading = leading
        self.name = enforcer.name
        self.outage = Outage(log, f"enforcement by {enforcer.name}")
        self._enforcer = enforcer
        self._now = now
        self._count = count
        self._recent = recent
        self._news = asyncio.Event()

    def wake(self) -> None:
        """There is a new reservation."""
        self._news.set()

    async def run(self) -> None:
        while True:
            target = self._target()
            jobs = {"enforce": self._keep(target)} if target else {}
            async with background(**jobs):
                while self._target() is target:
                    await self._wait()

    def _target(self) -> Reservation | None:
        now = self._now()
        for reservation in reversed(list(self._recent)):
            period = reservation.summary.period
            expired = self._enforcer.expires and period.end <= now
            if not expired and (self._enforcer.ahead or period.start <= now):
                return reservation
        return None

    async def _wait(self) -> None:
        starts = ((reservation.summary.period.start - self._now()).total_seconds() for reservation in self._recent)
        await at_most(min([_LONGEST_SLEEP_SECONDS, *(wait for wait in starts if wait > 0)]), self._news.wait())
        self._news.clear()

    async def _keep(self, reservation: Reservation) -> None:
        backoff = Backoff(_FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS)
        while True:
            # Whatever an enforcer does, the controller must carry on.
            if error := await attempt(self._apply(reservation), Exception):
                self._failed(error)
                await backoff.pause(error.seconds if isinstance(error, RetryLaterError) else 0)
                continue
            self._count(self.name, "applied")
            self.outage.worked()
            if self._enforcer.recheck_seconds is None:
                return
            await asyncio.sleep(self._enforcer.recheck_seconds)

    async def _apply(self, reservation: Reservation) -> None:
        if not self._leading():
            raise UserError(NOT_SURE_TO_LEAD)
        try:
            await self._enforcer.apply(reservation)
        except asyncio.CancelledError:
            if self._target() is not reservation:
                self._failed(f"{reservation.summary.period} was still under way when its time ran out")
            raise

    def _failed(self, reason: object) -> None:
        self._count(self.name, "failed")
        self.outage.failed(reason)
