"""The stage *enforce*: every enforcer that the configuration asks for, each at work beside the cycle in a `runner`."""

import asyncio
from collections.abc import Callable
from datetime import datetime, timedelta

from bandmarket_runtime.tasks import background
from bandmarket_shaper.samples import ShaperSample, ShaperState
from controller.enforcement.congestion.regulator import interval_seconds
from controller.enforcement.htb.enforcer import NAME as HTB
from controller.enforcement.htb.enforcer import HtbEnforcer
from controller.enforcement.htb.interface import shaped_interface
from controller.enforcement.runner import Enforcer, EnforcerRunner
from controller.enforcement.settings import Enforce
from controller.model.reservation import RecentReservations
from controller.model.settings import PoolSettings


class Enforcers:
    """Owns the runners and the HTB enforcer. The cycle wakes it after each commit, and never waits for it."""

    def __init__(
        self,
        recent: RecentReservations,
        now: Callable[[], datetime],
        count: Callable[[str, str], None],
        leading: Callable[[], bool],
        period: timedelta,
        take_sample: Callable[[ShaperSample], None],
    ) -> None:
        self._recent = recent
        self._now = now
        self._count = count
        self._leading = leading
        self._runners: list[EnforcerRunner] = []
        self._htb = HtbEnforcer(interval_seconds(period), take_sample, leading)

    @property
    def shaper_state(self) -> ShaperState | None:
        return self._htb.state

    def configure(self, enforce: Enforce, settings: PoolSettings) -> None:
        """`run` must be started anew after this."""
        hooks = {"webhook": enforce.webhook, "command": enforce.command}
        enforcers = [Enforcer(name, hook.apply) for name, hook in hooks.items() if hook]
        htb = self._htb.configure(shaped_interface(enforce.htb, settings))
        if htb:
            enforcers.insert(0, htb)
        self._runners = [
            EnforcerRunner(each, self._recent, self._now, self._count, self._leading) for each in enforcers
        ]

    async def run(self) -> None:
        async with background(**{runner.name: runner.run() for runner in self._runners}):
            await asyncio.Future()  # until cancelled

    async def regulate(self) -> None:
        """Follow HTB's counters whenever HTB is configured. Unlike `run`, this goes on through a reload."""
        await self._htb.regulate()

    def wake(self) -> None:
        for runner in self._runners:
            runner.wake()

    def problems(self) -> dict[str, str | None]:
        reasons = {runner.name: runner.outage.reason for runner in self._runners}
        return reasons | {HTB: reasons.get(HTB) or self._htb.outage.reason}
