"""When cycles run.

APScheduler rings `lead` before each period. The ring carries no information: which period is due is
always read off the clock and checked against the ledger. So a late, repeated or lost ring, or a
clock that steps, can neither skip a period that still lasts nor reserve one twice.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Container
from datetime import UTC, datetime

from apscheduler.schedulers.asyncio import AsyncIOScheduler
from apscheduler.triggers.interval import IntervalTrigger

from bandmarket_runtime.waiting import at_most
from controller.config import Schedule
from controller.model.period import EPOCH, Period

_RECHECK_SECONDS = 1.0  # APScheduler sleeps on the monotonic clock, and would not notice a step


def due(schedule: Schedule, now: datetime, done: Container[Period]) -> Period | None:
    """The period to reserve for now, given those that recently were."""
    running = Period.containing(now, schedule.period)
    upcoming = running.shifted(1)
    # A late cycle is worth running only if its round ends before the period does.
    if running not in done and now + schedule.deadline < running.end:
        return running
    return upcoming if upcoming not in done and upcoming.start <= now + schedule.lead else None


class Bell:
    def __init__(self) -> None:
        self._rung = asyncio.Event()

    async def ring(self) -> None:
        self._rung.set()

    async def wait(self) -> None:
        await at_most(_RECHECK_SECONDS, self._rung.wait())
        self._rung.clear()


@contextlib.asynccontextmanager
async def ringing(schedule: Schedule) -> AsyncIterator[Bell]:
    bell = Bell()
    first = EPOCH + schedule.period - schedule.lead
    trigger = IntervalTrigger(seconds=schedule.period.total_seconds(), start_date=first, timezone=UTC)
    scheduler = AsyncIOScheduler(timezone=UTC)
    scheduler.add_job(bell.ring, trigger, coalesce=True, misfire_grace_time=None)
    scheduler.start()
    try:
        yield bell
    finally:
        scheduler.shutdown(wait=False)
