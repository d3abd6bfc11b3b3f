"""Tell systemd how a daemon is doing, by its notification socket. Without one, this does nothing."""

import asyncio
import contextlib
import os
import socket
from collections.abc import AsyncIterator, Callable

from bandmarket_runtime.process import background


def notify(state: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
            manager.setblocking(False)
            manager.sendto(state.encode(), "\0" + address[1:] if address.startswith("@") else address)


@contextlib.asynccontextmanager
async def ready(healthy: Callable[[], bool] = lambda: True) -> AsyncIterator[None]:
    """Report readiness, and feed the watchdog from the event loop for as long as the daemon is `healthy`."""

    async def feed_watchdog() -> None:
        while microseconds := int(os.environ.get("WATCHDOG_USEC", 0)):
            if healthy():
                notify("WATCHDOG=1")
            await asyncio.sleep(microseconds / 1e6 / 3)

    notify("READY=1")
    try:
        async with background(watchdog=feed_watchdog()):
            yield
    finally:
        notify("STOPPING=1")
