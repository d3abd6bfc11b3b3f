"""When cycles run.

APScheduler fires `lead` before each period. That only wakes the leader: which period is due is always
read off the clock and checked against the ledger. So a timer that fires late, twice or not at all, or a
clock that steps, can neither skip a period that still lasts nor reserve one twice.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from datetime import UTC, datetime, timedelta

from apscheduler.schedulers.asyncio import AsyncIOScheduler
from apscheduler.triggers.interval import IntervalTrigger

from bandmarket_runtime.tasks import at_most
from controller.model.period import EPOCH, Period
from controller.model.settings import Schedule

_RECHECK_SECONDS = 1.0  # APScheduler sleeps on the monotonic clock, and would not notice a step


class Progress:
    """Remembers which periods were just reserved, and so knows which one is due."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule
        self._reserved: set[Period] = set()

    def due(self, now: datetime) -> Period | None:
        running = Period.containing(now, self._schedule.period)
        upcoming = running.shifted(1)
        # A late cycle is worth running only if its round ends before the period does.
        if running not in self._reserved and now + self._schedule.deadline < running.end:
            return running
        if upcoming not in self._reserved and upcoming.start <= now + self._schedule.lead:
            return upcoming
        return None

    def reserved(self, period: Period) -> None:
        """Only the period just before it is still remembered: after a step of the clock, any other may come again."""
        before = period.shifted(-1)
        self._reserved = {before, period} if before in self._reserved else {period}

    def forget(self) -> None:
        """After a missed period. The clock may have stepped, so the ledger must be asked about every period anew."""
        self._reserved = set()


class _FromNowTrigger(IntervalTrigger):  # type: ignore[misc]
    """Goes straight to the first time that is still ahead.

    APScheduler lists every missed time before it coalesces them: millions, when the clock steps from 1970 to now.
    """

    def get_next_fire_time(self, previous_fire_time: datetime | None, now: datetime) -> datetime:
        after = max(now, previous_fire_time or now) + timedelta(milliseconds=1)
        time: datetime = super().get_next_fire_time(None, after)
        return time


class Timer:
    """What the leader waits on between cycles. `timer` has APScheduler fire it."""

    def __init__(self) -> None:
        self._fired = asyncio.Event()

    async def fire(self) -> None:
        self._fired.set()

    async def wait(self) -> None:
        await at_most(_RECHECK_SECONDS, self._fired.wait())
        self._fired.clear()


@contextlib.asynccontextmanager
async def timer(schedule: Schedule) -> AsyncIterator[Timer]:
    cycle_timer = Timer()
    first = EPOCH + schedule.period - schedule.lead
    trigger = _FromNowTrigger(seconds=schedule.period.total_seconds(), start_date=first, timezone=UTC)
    scheduler = AsyncIOScheduler(timezone=UTC)
    scheduler.add_job(cycle_timer.fire, trigger, coalesce=True, misfire_grace_time=None)
    scheduler.start()
    try:
        yield cycle_timer
    finally:
        scheduler.shutdown(wait=False)
