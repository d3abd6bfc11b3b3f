"""Run a daemon's coroutine until it ends or a signal stops it, with its tasks supervised."""

import asyncio
import contextlib
import gc
import signal
from collections.abc import AsyncIterator, Coroutine, Iterator
from typing import Any

import uvloop

from bandmarket_runtime.errors import raise_first

Job = Coroutine[Any, Any, None]


def settle_memory() -> None:
    """Exempt all that is loaded so far from garbage collection.

    Messages are made of many small lists, which set off full collections, and each would walk every loaded module.
    """
    gc.freeze()


@contextlib.contextmanager
def collection_paused() -> Iterator[None]:
    """For a few seconds of work against a deadline. Whatever is in no cycle is still freed at once."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def run(main: Job) -> None:
    """SIGTERM and SIGINT cancel `main`, so that its `finally` blocks shut down in order. Repeats are ignored."""

    async def until_signalled() -> None:
        task = asyncio.create_task(main, name="main")
        stopping = False

        def stop_once() -> None:
            # A second cancellation would cut the clean-up short. `task.cancelling()` cannot stand in for
            # this flag, since it is also true while one of the task's own timeouts expires.
            nonlocal stopping
            if not stopping:
                stopping = True
                task.cancel()

        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, stop_once)
        with contextlib.suppress(asyncio.CancelledError):
            await task

    settle_memory()
    uvloop.run(until_signalled())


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
