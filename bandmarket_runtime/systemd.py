"""Tell systemd how a daemon is doing, by its notification socket. Without one, this does nothing."""

import asyncio
import contextlib
import os
import socket
from collections.abc import AsyncIterator, Callable

from bandmarket_runtime.process import background


def notify(state: str) -> None:
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    if address.startswith("@"):  # systemd's spelling of an abstract socket
        address = "\0" + address[1:]
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.setblocking(False)
        manager.sendto(state.encode(), address)


@contextlib.asynccontextmanager
async def ready(healthy: Callable[[], bool] = lambda: True) -> AsyncIterator[None]:
    """Report readiness, and feed the watchdog from the event loop for as long as the daemon is `healthy`."""

    async def feed_watchdog() -> None:
        limit_seconds = int(os.environ.get("WATCHDOG_USEC", 0)) / 1e6
        if not limit_seconds:
            return
        while True:
            if healthy():
                notify("WATCHDOG=1")
            await asyncio.sleep(limit_seconds / 3)  # so that one late turn is not fatal

    notify("READY=1")
    try:
        async with background(watchdog=feed_watchdog()):
            yield
    finally:
        notify("STOPPING=1")
