"""The stage *enforce*: every enforcer that the `[enforce]` tables ask for. With none, the controller only advises.

Each works beside the cycle in a `runner` of its own, so one that fails or hangs holds up neither the cycle nor the
others. `hooks` hands a reservation to someone else's shaper, and `shaping` to ours.
"""

import asyncio
from collections.abc import Callable
from datetime import datetime, timedelta

from bandmarket_runtime.config import Section
from bandmarket_runtime.tasks import background
from bandmarket_shaper.regulator import interval_seconds
from bandmarket_shaper.samples import ShaperSample, ShaperState
from controller.enforcement.hooks import CommandHook, Webhook
from controller.enforcement.runner import Enforcer, EnforcerRunner
from controller.enforcement.shaping import NAME as HTB
from controller.enforcement.shaping import Htb, HtbEnforcer, ShapedInterface
from controller.model.reservation import RecentReservations
from controller.model.settings import PoolSettings


class Enforce(Section, frozen=True):
    htb: Htb | None = None
    webhook: Webhook | None = None
    command: CommandHook | None = None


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
        htb = self._htb.configure(ShapedInterface(enforce.htb, settings) if enforce.htb else None)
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
