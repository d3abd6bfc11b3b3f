"""Waiting that ends quietly when its time is up."""

import asyncio
import contextlib
from collections.abc import Awaitable


async def at_most(seconds: float | None, awaitable: Awaitable[object]) -> None:
    """Wait, and cancel the awaitable after `seconds`. With None there is no limit."""
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await awaitable
