"""Waiting that ends quietly when its time is up."""

import asyncio
import contextlib
from collections.abc import Awaitable


async def at_most(seconds: float | None, awaitable: Awaitable[object]) -> None:
    """None waits for as long as it takes."""
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await awaitable
