"""The stage *enforce*: every enforcer that the configuration asks for, each at work beside the cycle in a `runner`."""

import asyncio
from collections.abc import Callable
from datetime import datetime

from bandmarket_runtime.process import background
from controller.enforcement.htb import shaper
from controller.enforcement.runner import Enforcer, EnforcerRunner
from controller.enforcement.settings import Enforce
from controller.model.reservation import RecentReservations
from controller.model.settings import PoolSettings
from controller.model.shaper_state import ShaperState


class Enforcers:
    """Owns the runners. The cycle wakes it after each commit, and never waits for it."""

    def __init__(
        self,
        recent: RecentReservations,
        now: Callable[[], datetime],
        count: Callable[[str, str], None],
        leading: Callable[[], bool],
    ) -> None:
        self._recent = recent
        self._now = now
        self._count = count
        self._leading = leading
        self._runners: list[EnforcerRunner] = []
        self.shaper_state: ShaperState | None = None

    def configure(self, enforce: Enforce, settings: PoolSettings) -> None:
        """`run` must be started anew after this."""
        hooks = {"webhook": enforce.webhook, "command": enforce.command}
        enforcers = [Enforcer(name, hook.apply) for name, hook in hooks.items() if hook]
        if link := shaper.shaped_link(enforce.htb, settings):
            enforcers.insert(0, shaper.enforcer(link))
        self._runners = [
            EnforcerRunner(each, self._recent, self._now, self._count, self._leading) for each in enforcers
        ]

    async def run(self) -> None:
        async with background(**{runner.name: runner.run() for runner in self._runners}):
            await asyncio.Future()  # until cancelled

    def wake(self) -> None:
        for runner in self._runners:
            runner.wake()

    def problems(self) -> dict[str, str | None]:
        return {runner.name: runner.outage.reason for runner in self._runners}
