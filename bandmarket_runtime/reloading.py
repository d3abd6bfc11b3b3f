"""SIGHUP asks a daemon to read its configuration again."""

import asyncio
import signal
from collections.abc import Awaitable, Callable
from typing import TypeVar

from bandmarket_runtime import systemd

T = TypeVar("T")


class Hangups:
    """Catches SIGHUP, and keeps it until `handle` is called.

    A daemon makes one before anything slow, since until then the signal ends the process.
    """

    def __init__(self) -> None:
        self._received = asyncio.Event()
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, self._received.set)

    async def handle(self, reload: Callable[[], Awaitable[T]]) -> T:
        """Wait for the next signal, and reload."""
        await self._received.wait()
        self._received.clear()
        systemd.notify("RELOADING=1")
        result = await reload()
        systemd.notify("READY=1")
        return result
