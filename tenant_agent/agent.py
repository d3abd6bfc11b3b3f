"""The public `Agent`. Whatever it shows is promised to applications, so the work is done out of sight, in core.py."""

import os
from collections.abc import AsyncIterator, Callable, Mapping
from datetime import UTC, datetime

from bandmarket_protocol.broker import DEFAULT_URL, Broker
from bandmarket_protocol.messages import Booking
from tenant_agent.bookings import BookingClient
from tenant_agent.core import AgentCore
from tenant_agent.grants import Lease
from tenant_agent.spending import Spending
from tenant_agent.utilities import Utility


class Agent:
    """Speaks for one tenant or many. Use it from one event loop.

    Keep `run` going as a task, tell it the tenants' demand with `report`, and read what they were granted
    from `lease` or `leases`. `spending` gives tenants a unit for their values, a highest price or a budget.
    Nothing is written to disk unless `state_file` names a place for the record of grants.
    """

    def __init__(
        self,
        id: str,  # noqa: A002
        utilities: Mapping[str, Utility],
        *,
        broker: Broker | str = DEFAULT_URL,
        pool: str = "default",
        now: Callable[[], datetime] = lambda: datetime.now(UTC),
        spending: Mapping[str, Spending] | None = None,
        state_file: str | os.PathLike[str] | None = None,
    ) -> None:
        self.id = id
        self._core = AgentCore(
            id, utilities, broker=broker, pool=pool, now=now, spending=spending, state_file=state_file
        )
        self._bookings = BookingClient(id, broker, pool)

    @property
    def connected(self) -> bool:
        return self._core.connected

    async def run(self) -> None:
        """Answer quotes until cancelled, reconnecting as needed."""
        await self._core.run()

    def report(
        self, mbps: Mapping[str, float], at: datetime | None = None, *, throttled: Mapping[str, bool] | None = None
    ) -> None:
        """Report one sample of demand per tenant. It is kept until the broker has it.

        `throttled` says, for the tenants of which you know it, whether a shaper held them back during the sample.
        """
        self._core.report(mbps, at, throttled=throttled)

    def lease(self, tenant: str) -> Lease | None:
        """What is guaranteed to this tenant right now, if anything."""
        return self._core.lease(tenant)

    async def leases(self) -> AsyncIterator[dict[str, Lease]]:
        """The leases in force, now and each time that they change. Empty means that there are none."""
        async for leases in self._core.leases():
            yield leases

    async def book(
        self,
        tenant: str,
        mbps: float,
        start: datetime | None,
        end: datetime,
        *,
        id: str | None = None,  # noqa: A002
    ) -> Booking:
        """Have the tenant's demand count as at least `mbps` from `start`, or as soon as possible, until `end`.

        Repeating a call with the same `id` books only once. This and the next two methods work without `run`, and
        raise BookingError if the controller refuses or does not answer.
        """
        return await self._bookings.book(tenant, mbps, start, end, id)

    async def bookings(self) -> list[Booking]:
        """Those that are running or lie ahead, soonest first."""
        return await self._bookings.bookings()

    async def cancel_booking(self, tenant: str, id: str) -> Booking:  # noqa: A002
        """Returns what is left of it: the periods that are already committed stand."""
        return await self._bookings.cancel(tenant, id)
