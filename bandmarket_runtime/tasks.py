"""Keeping asynchronous work in hand: running it beside a block, bounding a wait, and trying again after a failure.

No task is ever left to itself. `background` ties each to a block, which its failure ends. A loop that outlives failures
uses `attempt` and a `Backoff`.
"""

import asyncio
import contextlib
import random
from collections.abc import AsyncIterator, Awaitable, Coroutine
from typing import Any, NoReturn, TypeVar

Job = Coroutine[Any, Any, None]

Failure = TypeVar("Failure", bound=Exception)


@contextlib.asynccontextmanager
async def background(**jobs: Job) -> AsyncIterator[None]:
    """Run named tasks beside the block, and cancel them when it ends. If one fails, the block ends with its error."""
    try:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(job, name=name) for name, job in jobs.items()]
            yield
            for task in tasks:
                task.cancel()
    except ExceptionGroup as errors:
        raise_first(errors)


def raise_first(group: ExceptionGroup[Exception]) -> NoReturn:
    """Of what a task group raises, the first error is the cause, and callers catch it by its own type."""
    first = group.exceptions[0]
    if isinstance(first, ExceptionGroup):
        raise_first(first)
    raise first from first.__cause__


async def at_most(seconds: float | None, awaitable: Awaitable[object]) -> None:
    """Wait, and cancel the awaitable after `seconds`. With None there is no limit."""
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await awaitable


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
