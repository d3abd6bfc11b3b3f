"""HTB as the event loop sees it: an `Enforcer` for the reservations, and a loop that reads the counters."""

import asyncio
import logging
from collections.abc import Callable

from bandmarket_runtime.errors import UserError
from bandmarket_runtime.logs import Outage
from bandmarket_runtime.tasks import at_most, attempt
from bandmarket_shaper.samples import ShaperSample, ShaperState
from controller.enforcement.htb.interface import ShapedInterface
from controller.enforcement.htb.shaper import Shaper, needed
from controller.enforcement.runner import NOT_SURE_TO_LEAD, Enforcer
from controller.model.reservation import Reservation
from controller.worker import Worker

NAME = "htb"
_LIMIT_SECONDS, _STOP_SECONDS = 60.0, 10.0

log = logging.getLogger(__name__)


class HtbEnforcer:
    """Owns the `Shaper` and the thread that it works on. It lasts for a term, so a reload interrupts nothing."""

    def __init__(
        self, interval_seconds: float, take_sample: Callable[[ShaperSample], None], leading: Callable[[], bool]
    ) -> None:
        self.outage = Outage(log, "regulating by htb")
        self._interval = interval_seconds
        self._take_sample = take_sample
        self._leading = leading
        self._shaper = Shaper(interval_seconds)
        self._worker = Worker("shaping")
        self._shaping = False
        self._switched_off = asyncio.Event()

    @property
    def state(self) -> ShaperState | None:
        return None if self.outage.reason else self._shaper.state

    def configure(self, interface: ShapedInterface | None) -> Enforcer | None:
        """Returns what a runner is to call with each reservation."""
        self._shaping = interface is not None and not interface.settings.dry_run
        if not self._shaping:
            self._switched_off.set()
        if interface is None:
            return None
        act = self._shaper.apply if self._shaping else _rehearse

        async def apply(reservation: Reservation) -> None:
            await self._worker.run(lambda: act(interface, reservation), _LIMIT_SECONDS)

        recheck = interface.settings.recheck.total_seconds() if self._shaping else None
        return Enforcer(NAME, apply, ahead=False, expires=False, recheck_seconds=recheck)

    async def regulate(self) -> None:
        """Until cancelled, and then leave the committed rates."""
        clock = asyncio.get_running_loop().time
        try:
            while True:
                began = clock()
                self._switched_off.clear()
                self._note(await attempt(self._pass(), Exception))
                # A pass that ran late is not made up for: a very short interval would be mostly noise.
                await at_most(max(began + self._interval - clock(), self._interval / 2), self._switched_off.wait())
        finally:
            if self._shaping or self._shaper.active:
                error = await attempt(self._worker.run(self._shaper.stop, _STOP_SECONDS), Exception)
                if error:  # a stop that works does not show that regulating would
                    self.outage.failed(error)

    async def _pass(self) -> None:
        if not self._shaper.active:
            return
        if not self._shaping:
            await self._worker.run(self._shaper.stop, _STOP_SECONDS)
            return
        if not self._leading():
            raise UserError(NOT_SURE_TO_LEAD)  # the guard hears nothing, and soon ends any probe
        sample = await self._worker.run(self._shaper.measure, _LIMIT_SECONDS)
        if sample:
            self._take_sample(sample)
        if self._leading():
            await self._worker.run(self._shaper.adjust, _LIMIT_SECONDS)

    def _note(self, error: Exception | None) -> None:
        if error:
            self.outage.failed(error)
        else:
            self.outage.worked()


def _rehearse(interface: ShapedInterface, reservation: Reservation) -> None:
    for command in needed(interface, reservation):
        log.info("dry run: tc %s", command)
