"""What every loop that carries on after a failure needs: catching the error safely, and pausing before the next try."""

import asyncio
import random
from collections.abc import Awaitable
from typing import TypeVar

Failure = TypeVar("Failure", bound=Exception)


async def attempt(job: Awaitable[object], tolerated: type[Failure]) -> Failure | None:
    """Run a job. Returns its error if that is of the tolerated kind, and None if it worked.

    Use this in place of `try` in a loop. An error that is raised while a task is being cancelled replaces the
    cancellation, so a loop that merely caught it would go round again, and the daemon would never stop.
    """
    try:
        await job
    except tolerated as error:
        task = asyncio.current_task()
        if task and task.cancelling():
            raise asyncio.CancelledError from error
        return error
    return None


class Backoff:
    """Pauses that double after each failure. They are jittered, so that clients do not all come back at once."""

    def __init__(self, first_seconds: float, longest_seconds: float) -> None:
        self._first = first_seconds
        self._longest = longest_seconds
        self._next = first_seconds

    async def pause(self, at_least: float = 0) -> None:
        seconds = self._next
        self._next = min(2 * seconds, self._longest)
        await asyncio.sleep(max(at_least, random.uniform(seconds / 2, seconds)))

    def reset(self) -> None:
        self._next = self._first
