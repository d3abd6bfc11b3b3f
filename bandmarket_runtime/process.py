"""A daemon as a process: how it starts, reloads and stops, and what it tells systemd of that.

    SIGTERM, SIGINT   `run` cancels the main coroutine, once
    SIGHUP            `Hangups` has the daemon read its configuration again
    NOTIFY_SOCKET     `ready` reports the start and feeds the watchdog; without systemd it does nothing

A signal has no answer, so under systemd the daemon writes how each reload ended into its RuntimeDirectory. The unit's
ExecReload calls `request_reload`, which sends the signal and waits for that.

The garbage collector is the process's too: `settle_memory` and `collection_paused` keep it out of a round's way.
"""

import asyncio
import contextlib
import gc
import json
import logging
import os
import signal
import socket
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from pathlib import Path
from typing import TypeVar

import uvloop

from bandmarket_runtime.errors import UserError
from bandmarket_runtime.tasks import Job, background

_ANSWER_SECONDS = 80.0  # systemd gives up on ExecReload after 90

T = TypeVar("T")

log = logging.getLogger(__name__)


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
async def ready(healthy: Callable[[], bool] = lambda: True) -> AsyncIterator[None]:
    """Report readiness, and feed the watchdog from the event loop for as long as the daemon is `healthy`."""

    async def feed_watchdog() -> None:
        limit_seconds = int(os.environ.get("WATCHDOG_USEC", 0)) / 1e6
        if not limit_seconds:
            return
        while True:
            if healthy():
                _notify("WATCHDOG=1")
            await asyncio.sleep(limit_seconds / 3)  # so that one late turn is not fatal

    _notify("READY=1")
    try:
        async with background(watchdog=feed_watchdog()):
            yield
    finally:
        _notify("STOPPING=1")


class Hangups:
    """Catches SIGHUP, and keeps it until `handle` is called.

    A daemon makes one before anything slow, since until then the signal ends the process.
    """

    def __init__(self) -> None:
        self._received = asyncio.Event()
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, self._received.set)

    async def handle(self, reload: Callable[[], Awaitable[T]]) -> T | None:
        """Wait for the next signal, and reload. Returns None if `reload` refuses the file by raising UserError."""
        await self._received.wait()
        self._received.clear()
        began, result, refusal = time.monotonic(), None, None
        _notify("RELOADING=1")
        try:
            result = await reload()
        except UserError as error:
            refusal = str(error)
        _notify("READY=1")
        _write_outcome(began, refusal)
        return result


def request_reload(pid: int) -> None:
    """Have that daemon reload, and raise UserError unless it takes up its file."""
    path = _outcome_file()
    if path is None:
        raise UserError("this is for ExecReload in a systemd unit with a RuntimeDirectory; elsewhere, send SIGHUP")
    asked = time.monotonic()  # the same clock in every process
    try:
        os.kill(pid, signal.SIGHUP)
    except OSError as error:
        raise UserError(f"cannot signal the process {pid}: {error.strerror}") from None
    while time.monotonic() < asked + _ANSWER_SECONDS:
        with contextlib.suppress(FileNotFoundError, ValueError):  # not written yet, or only in part
            outcome = json.loads(path.read_text())
            if outcome["began"] >= asked:  # an earlier reload may have read an earlier file
                if outcome["refusal"]:
                    raise UserError(f"the running configuration stays in force: {outcome['refusal']}")
                return
        time.sleep(0.05)
    raise UserError(f"the process {pid} has not reloaded within {_ANSWER_SECONDS:g} s; its log says when it does")


def _outcome_file() -> Path | None:
    folders = os.environ.get("RUNTIME_DIRECTORY")
    return Path(folders.split(":")[0], ".last-reload") if folders else None


def _write_outcome(began: float, refusal: str | None) -> None:
    path = _outcome_file()
    if path is None:
        return
    try:
        path.touch(mode=0o600)  # a refusal may quote the configuration
        path.write_text(json.dumps({"began": began, "refusal": refusal}))
    except OSError as error:
        log.warning("cannot tell systemd how the reload ended: %s: %s", path, error.strerror)


def _notify(state: str) -> None:
    """Tell systemd, if there is one. A message that cannot be sent is no reason to stop or to wait."""
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    if address.startswith("@"):  # systemd's spelling of an abstract socket
        address = "\0" + address[1:]
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.setblocking(False)
        manager.sendto(state.encode(), address)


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
