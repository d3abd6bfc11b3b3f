"""The ledger as the event loop uses it: each call in a thread, under a time limit, and retried where it must be.

A round can neither begin without the last reservation nor be granted before it is stored, so `last_before` and `commit`
keep trying. Any other call fails at once, and its caller decides. A failure that keeps periods from being committed is
an *outage*, which is logged once and makes the controller unready.
"""

import asyncio
import logging
from collections.abc import Callable
from datetime import datetime
from typing import TypeVar

from bandmarket_runtime.logs import Outage
from controller.ledger.database import LedgerError
from controller.ledger.settings import LedgerSettings
from controller.ledger.store import Ledger
from controller.model.demand import Delivery
from controller.model.period import Period
from controller.model.reservation import Reservation
from controller.worker import Worker

FAILURES = (LedgerError, TimeoutError)

_RETRY_SECONDS = 0.5

T = TypeVar("T")

log = logging.getLogger(__name__)


class LedgerClient:
    """Owns the thread on which a leader's cycle uses the ledger, and knows whether the ledger is failing."""

    def __init__(self, ledger: Ledger, seconds: float, now: Callable[[], datetime]) -> None:
        """`seconds` is the time limit of each call."""
        self.outage = Outage(log, "the ledger")
        self.fence = ledger.fence or 0
        self._ledger = ledger
        self._seconds = seconds
        self._now = now
        self._worker = Worker("the ledger")
        self._writes_fail = False

    async def call(self, job: Callable[[Ledger], T]) -> T:
        """For a job that writes. Raises one of FAILURES, after noting the outage."""
        try:
            return await self._attempt(job)
        except FAILURES:
            self._writes_fail = True
            raise

    async def aside(self, job: Callable[[Ledger], T]) -> T:
        """Like `call`, for what no commit depends on: a failure is not an outage."""
        return await self._worker.run(lambda: job(self._ledger), self._seconds)

    async def last_before(self, instant: datetime) -> Reservation | None:
        """Waits for as long as the ledger is away: without the last portions, a round would hold the wrong ones."""
        while True:
            try:
                last = await self._attempt(lambda ledger: ledger.latest(instant))
            except FAILURES:
                await asyncio.sleep(_RETRY_SECONDS)
                continue
            if not self._writes_fail:  # a full disk can still be read, so only a commit ends that outage
                self.outage.worked()
            return last

    async def commit(self, proposed: Reservation) -> Reservation | None:
        """The reservation now in force for that period, or None if the period ended before the ledger took it."""
        end = proposed.summary.period.end

        def commit_in_time(ledger: Ledger) -> Reservation | None:
            # A period that has passed, while we were paused or the ledger was away, must not be billed.
            return ledger.commit(proposed) if self._now() < end else None

        while self._now() < end:
            try:
                reservation = await self.call(commit_in_time)
            except FAILURES:
                await asyncio.sleep(_RETRY_SECONDS)
                continue
            if reservation:
                self._writes_fail = False
                self.outage.worked()
                return reservation
        return None

    async def outcome_and_prune(
        self, finished: Period, settings: LedgerSettings
    ) -> list[tuple[Reservation, Delivery | None]]:
        """Read how a finished period turned out, and drop what is too old. A failure here is not an outage."""

        def job(ledger: Ledger) -> list[tuple[Reservation, Delivery | None]]:
            outcomes = list(ledger.deliveries(finished.start, finished.end))
            ledger.prune(finished, settings.keep_demand, settings.keep_reservations)
            return outcomes

        return await self.aside(job)

    async def _attempt(self, job: Callable[[Ledger], T]) -> T:
        try:
            return await self.aside(job)
        except FAILURES as error:
            self.outage.failed(error)
            raise
