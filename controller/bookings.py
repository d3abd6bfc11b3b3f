"""Answering the agents' requests about bookings, beside the cycles. `model.bookings` has the rules.

Requests are served one at a time, and the ledger is written on a thread of their own, so no cycle waits for one.
A change is made in memory first and answered only once it is stored. So a cycle that starts during the write already
counts it, and nothing is accepted for a period that was priced without it.
"""

import asyncio
import logging
from collections import Counter
from collections.abc import Callable
from datetime import datetime

from msgspec import structs

from bandmarket_protocol.messages import ANSWER_SECONDS, Booking, BookingAnswer, BookingRequest
from bandmarket_runtime.arrays import Array
from bandmarket_runtime.logs import Outage
from controller.ledger.client import FAILURES
from controller.ledger.store import Ledger
from controller.model.bookings import Bookings, RefusedError
from controller.model.period import Period, iso
from controller.model.reservation import RecentReservations
from controller.model.rules import PoolRules
from controller.worker import Worker

REQUESTS_PER_MINUTE = 120  # for each agent

_RETRY_SECONDS = 0.5
_LEDGER_AWAY = "the controller has lost its ledger; when that is back, list the bookings to see what was stored"

log = logging.getLogger(__name__)


class BookingService:
    """Owns a leader's `bookings`, and keeps them equal to the ledger's.

    The gateway hands requests to `take`, and `run` answers them. The cycle calls `close` for each period.
    """

    def __init__(
        self,
        rules: PoolRules,
        ledger: Ledger,
        recent: RecentReservations,
        send: Callable[[str, BookingAnswer], None],
        now: Callable[[], datetime],
    ) -> None:
        self.bookings = Bookings(rules.settings)
        self._rules = rules
        self._ledger = ledger
        self._recent = recent
        self._send = send
        self._now = now
        self._worker = Worker("storing bookings")
        self._outage = Outage(log, "keeping bookings in the ledger")
        self._resumed = asyncio.Event()
        self._closed: Period | None = None
        self._waiting: asyncio.Queue[tuple[float, str, BookingRequest]] = asyncio.Queue()
        self._minute = 0.0
        self._requests: Counter[str] = Counter()  # in that minute

    def reconfigure(self, rules: PoolRules) -> None:
        self._rules = rules
        self.bookings.configure(rules.settings)

    async def resume(self) -> None:
        """Read the ledger, and start answering. The recent reservations must be known by now."""
        await self._load()
        self._resumed.set()

    def close(self, period: Period) -> Array:
        """What each tenant has booked for a period that is about to be priced. No request changes that from now on."""
        self._closed = period
        return self.bookings.mbps(period, self._rules.roster.tenants)

    def take(self, agent: str, request: BookingRequest) -> str | None:
        """Returns why the request was dropped, if it was."""
        arrived = asyncio.get_running_loop().time()
        if arrived - self._minute >= 60:
            self._minute, self._requests = arrived, Counter()
        self._requests[agent] += 1
        if self._requests[agent] > REQUESTS_PER_MINUTE:
            self._refuse(agent, request, f"over {REQUESTS_PER_MINUTE} requests in a minute; try again later")
            return "flood"
        if self._outage.reason:
            self._refuse(agent, request, _LEDGER_AWAY)
        else:
            self._waiting.put_nowait((arrived, agent, request))
        return None

    async def run(self) -> None:
        await self._resumed.wait()
        while True:
            arrived, agent, request = await self._waiting.get()
            if asyncio.get_running_loop().time() - arrived > ANSWER_SECONDS:
                continue  # its sender has given up
            try:
                self._send(agent, BookingAnswer(request=request.request, bookings=await self._serve(agent, request)))
            except RefusedError as refusal:
                self._refuse(agent, request, str(refusal))
            except FAILURES as error:
                # The write may yet have happened, so there is no true answer. The agent's repeat will get one.
                self._outage.failed(error)
                await self._load()
            await asyncio.sleep(0)  # a full queue never yields by itself

    async def _serve(self, agent: str, request: BookingRequest) -> list[Booking]:
        roster, now = self._rules.roster, self._now()
        own = roster.names(roster.agents[agent]) if agent in roster.agents else []
        if request.action == "list":
            return self.bookings.open(own, now)
        if request.tenant in roster.renames.current_id:  # its agent may still use the old id
            request = structs.replace(request, tenant=roster.renames.current_id[request.tenant])
        if request.tenant not in own:
            raise RefusedError(f"the controller knows no tenant {request.tenant!r} of the agent {agent!r}")
        if request.action == "book":
            booking = self.bookings.new(request, now, self._earliest(now))
        else:
            booking = self.bookings.cancelled(request, self._earliest(now))
        await self._store(booking, now)
        return [self.bookings.capped(booking)]

    async def _store(self, booking: Booking, now: datetime) -> None:
        tenant, by_tenant = booking.tenant, self.bookings.by_tenant
        before = by_tenant.get(tenant, ())
        if booking in before:
            return
        after = by_tenant[tenant] = self.bookings.including(booking, now)
        try:
            await self._worker.run(lambda: self._ledger.set_bookings(tenant, after), ANSWER_SECONDS)
        except FAILURES:
            by_tenant[tenant] = before
            raise
        if booking.cancelled:
            log.info("%r cancelled its booking %s", tenant, booking.id)
        else:
            span = f"from {iso(booking.start)} to {iso(booking.end)}"
            log.info("%r booked %g Mbit/s %s, as %s", tenant, booking.mbps, span, booking.id)

    async def _load(self) -> None:
        """Waits for as long as the ledger is away."""
        while True:
            try:
                self.bookings.load(await self._worker.run(self._ledger.bookings, ANSWER_SECONDS))
            except FAILURES as error:
                self._outage.failed(error)
                await asyncio.sleep(_RETRY_SECONDS)
            else:
                self._outage.worked()
                return

    def _earliest(self, now: datetime) -> datetime:
        upcoming = Period.containing(now, self._rules.settings.schedule.period).shifted(1)
        return upcoming.end if upcoming == self._closed or self._recent.of(upcoming) else upcoming.start

    def _refuse(self, agent: str, request: BookingRequest, reason: str) -> None:
        self._send(agent, BookingAnswer(request=request.request, bookings=[], refusal=reason))
