"""The agent: a thin adapter between the broker and the tenants' responder and leases."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Mapping
from datetime import UTC, datetime, timedelta

from bandmarket_protocol.broker import DEFAULT_URL, Broker, connection_to
from bandmarket_protocol.connection import Connection, Incoming, Outgoing
from bandmarket_protocol.messages import LARGEST_MBPS, Grant, MessageError, Presence, Quote, Usage, decode
from bandmarket_protocol.presence import OwnPresence
from bandmarket_protocol.topics import Topics, check_name, check_tenant_ids
from bandmarket_runtime.errors import UserError
from bandmarket_runtime.logs import Outage
from bandmarket_runtime.process import background
from bandmarket_runtime.waiting import at_most
from tenant_agent.leases import Lease, Leases
from tenant_agent.reports import Reports
from tenant_agent.responder import Responder
from tenant_agent.utilities import Utility

_UNSURE_SECONDS = 10.0  # with no word on the controller, reports are sent after this long
_CLOCK_SKEW = timedelta(minutes=1)

log = logging.getLogger(__name__)


class Agent:
    """Speaks for one tenant or many. Use it from one event loop."""

    def __init__(
        self,
        id: str,  # noqa: A002
        utilities: Mapping[str, Utility],
        *,
        broker: Broker | str = DEFAULT_URL,
        pool: str = "default",
        now: Callable[[], datetime] = lambda: datetime.now(UTC),
    ) -> None:
        check_name("id", id)
        check_name("pool", pool)
        self.id = id
        self._host(utilities)
        self._quotes = 0
        self._unsure: asyncio.TimerHandle | None = None
        self._topics = Topics(pool)
        self._now = now
        self._leases = Leases()
        self._granted = asyncio.Event()
        self._twin = asyncio.Event()
        self._reports = Reports(self._topic("usage"), lambda outgoing: self._connection.send(outgoing))
        self._understanding = Outage(log, "understanding the controller")
        self._presence = OwnPresence(self._topic("presence"), lambda outgoing: self._connection.send(outgoing))
        self._connection: Connection = connection_to(
            Broker(url=broker) if isinstance(broker, str) else broker,
            f"bandmarket-{pool}-{id}",
            subscriptions=[
                (self._topic("quote"), 0),
                (self._topic("grant"), 1),
                (self._presence.topic, 1),
                (self._topics.controller, 1),
            ],
            will=self._presence.announcement(online=False),
            on_message=self._on_message,
            on_change=self._on_change,
        )

    @property
    def connected(self) -> bool:
        return self._connection.connected

    async def run(self) -> None:
        """Answer quotes until cancelled, reconnecting as needed."""
        async with background(broker=self._connection.run()):
            try:
                await self._twin.wait()
            except asyncio.CancelledError:
                self._connection.send(self._presence.announcement(online=False))
                await self._connection.flush()
                raise
        raise UserError(f"another agent with the id {self.id!r} is already running in pool {self._topics.pool!r}")

    def report(self, mbps: Mapping[str, float], at: datetime | None = None) -> None:
        """Report one sample of demand per tenant. It is kept until the broker has it."""
        for tenant, rate in mbps.items():
            if tenant not in self._tenants:
                raise ValueError(f"this agent does not host the tenant {tenant!r}")
            if not 0 <= rate <= LARGEST_MBPS:
                raise ValueError(
                    f"the demand of {tenant!r} must be between 0 and {LARGEST_MBPS:g} Mbit/s, but is {rate}"
                )
        at = (at or self._now()).astimezone(UTC)
        usage = Usage(at=at, tenants=list(mbps), mbps=[float(rate) for rate in mbps.values()])
        self._tenants.update(mbps)
        self._reports.add(usage)

    def lease(self, tenant: str) -> Lease | None:
        """What is guaranteed to this tenant right now, if anything."""
        return self._leases.at(self._now(), tenant)

    async def leases(self) -> AsyncIterator[dict[str, Lease]]:
        """The leases in force, now and each time that they change. Empty means that there are none."""
        previous = None
        while True:
            granted, now = self._granted, self._now()
            current = {tenant: lease for tenant in self._tenants if (lease := self._leases.at(now, tenant))}
            if current != previous:
                previous = current
                yield current
                continue
            change = self._leases.next_change(now)
            # Timers run on the monotonic clock, so a long one would miss a step of the wall clock.
            await at_most(min((change - now).total_seconds(), 10) if change else None, granted.wait())

    def _host(self, utilities: Mapping[str, Utility]) -> None:
        check_tenant_ids(utilities)
        self._responder = Responder(utilities)
        self._tenants: dict[str, float | None] = dict.fromkeys(utilities)  # with their last samples

    def _topic(self, kind: str) -> str:
        return self._topics.agent(self.id, kind)

    def _on_change(self, connected: bool) -> None:
        self._presence.on_change(connected)
        self._reports.set_open(False)
        if self._unsure:
            self._unsure.cancel()
        if connected:  # after a broker's restart, the controller may be back later than we are
            self._unsure = asyncio.get_running_loop().call_later(_UNSURE_SECONDS, self._reports.set_open, True)

    def _on_message(self, incoming: Incoming) -> None:
        if not incoming.payload:  # a retained message was cleared
            return
        try:
            if incoming.topic == self._topic("quote"):
                self._on_quote(decode(incoming.payload, Quote), incoming.retained)
                self._understanding.worked()
            elif incoming.topic == self._topic("grant"):
                self._on_grant(decode(incoming.payload, Grant))
            elif incoming.topic == self._topics.controller:
                self._on_controller(decode(incoming.payload, Presence))
            elif incoming.topic == self._presence.topic and self._presence.hears_older_twin(incoming):
                self._twin.set()
        except MessageError as error:
            self._understanding.failed(f"{incoming.topic}: {error}")

    def _on_quote(self, quote: Quote, retained: bool) -> None:
        if retained or self._now() - quote.expires_at > _CLOCK_SKEW:
            raise MessageError(f"a quote expired at {quote.expires_at}; is this machine's clock right?")
        self._connection.send(Outgoing(self._topic("reply"), self._responder.answer(quote)))
        self._quotes += 1

    def _on_controller(self, presence: Presence) -> None:
        if self._unsure:
            self._unsure.cancel()
        self._reports.set_open(presence.online)

    def _on_grant(self, grant: Grant) -> None:
        if self._leases.add(grant, self._now()):
            self._granted.set()
            self._granted = asyncio.Event()
