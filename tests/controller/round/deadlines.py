"""Rounds on the real clock whose result does not depend on the machine's speed.

Their deadline is far. That costs nothing while every agent answers. If one never will, the test says when time is up.
"""

import asyncio
from unittest import mock

from controller.round.driver import RoundDriver
from tests.support.machine import until
from tests.support.pools import PATIENT, write_config

_PAST_THE_DEADLINE = 3600


def patient_config(folder, *, extra="", **options):
    return write_config(folder, extra=f"{extra}\n{PATIENT}", **options)


async def play_until(pool, enough):
    """Play a period whose round reaches its deadline once `enough(round_)` holds."""
    drivers, run = [], RoundDriver.run

    async def noting(driver):
        drivers.append(driver)
        return await run(driver)

    with mock.patch.object(RoundDriver, "run", noting):
        async with asyncio.TaskGroup() as tasks:
            playing = tasks.create_task(pool.play())
            [driver] = await until(lambda: drivers)
            await until(lambda: enough(driver._round))
            clock = driver._clock
            driver._clock = lambda: clock() + _PAST_THE_DEADLINE
            driver._news.set()
    return playing.result()
