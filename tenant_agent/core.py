"""The working agent: it joins the broker to the tenants' utilities and leases.

It holds one connection, and hands each message that comes to the part that deals with it:

    a quote                     responder.py answers it, within the limits that spending.py sets for the round
    a grant                     grants.py keeps it as leases, spending.py counts its charges, and record.py saves it
    the controller's presence   reports.py sends the usage reports, or holds them back
    our own presence            shows whether an older agent has our id, in which case this one stops

mismatches.py sees the same messages, and only logs what looks wrong. A message is handled to its end on the event
loop, with no waiting, so nothing here needs a lock and no disk or hook can delay a reply.
"""

import asyncio
import logging
import os
from collections.abc import AsyncIterator, Callable, Mapping
from datetime import UTC, datetime, timedelta
from pathlib import Path

from msgspec import structs

from bandmarket_protocol.broker import DEFAULT_URL, Broker, connection_to
from bandmarket_protocol.connection import Connection, Incoming, Outgoing
from bandmarket_protocol.messages import LARGEST_MBPS, Grant, MessageError, Presence, Quote, Usage, decode
from bandmarket_protocol.presence import OwnPresence
from bandmarket_protocol.sizes import SEQUENCE_STEP, fitted
from bandmarket_protocol.topics import Topics, check_name, check_tenant_ids
from bandmarket_runtime.errors import UserError
from bandmarket_runtime.logs import Outage
from bandmarket_runtime.tasks import at_most, background
from tenant_agent.grants import GrantParts, Lease, Leases, without_spare_ids
from tenant_agent.mismatches import Mismatches, Silence
from tenant_agent.record import Record, Recorder, State
from tenant_agent.reports import ControllerPresence, ReportQueue
from tenant_agent.responder import Responder
from tenant_agent.spending import Budgets, Spending
from tenant_agent.utilities import Utility

_CLOCK_SKEW = timedelta(minutes=1)  # a quote is answered for this long after its expiry, in case our clock is ahead
_CLOCK_CHECK_SECONDS = 10.0

log = logging.getLogger(__name__)


class AgentCore:
    """Owns one connection to the broker, and the utilities, leases and unsent reports of the tenants that it hosts.

    Applications reach it through `Agent`, which documents the methods that the two share. The daemon uses it
    directly, since it also replaces the utilities and reads the counters.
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
        check_name("id", id)
        check_name("pool", pool)
        self.id = id
        self._mismatches = Mismatches()
        self._silence = Silence(pool, id)
        self._recorder = Recorder(Record(Path(state_file), pool, id), self._state) if state_file else None
        self._budgets = Budgets(count_all=self._recorder is not None)
        self.set_utilities(utilities, spending)
        self.quotes_answered = 0
        self._topics = Topics(pool)
        self._quote_topic, self._reply_topic, self._grant_topic = map(self._topic, ("quote", "reply", "grant"))
        self._now = now
        self._leases = Leases()
        self._grant_parts = GrantParts()
        self._next_grant = asyncio.Event()
        self._id_taken = asyncio.Event()
        self._reports = ReportQueue(self._topic("usage"), self._send, lambda: self._connection.part_bytes)
        self._bad_messages = Outage(log, "understanding the controller")
        self._presence = OwnPresence(self._topic("presence"), self._send, joins_grants=True)
        self._controller = ControllerPresence(id, self._reports, self._presence.announce)
        self._connection: Connection = connection_to(
            Broker(url=broker) if isinstance(broker, str) else broker,
            f"bandmarket-{pool}-{id}",
            subscriptions=[  # each with its QoS; the controller sends a lost quote again
                (self._quote_topic, 0),
                (self._grant_topic, 1),
                (self._presence.topic, 1),
                (self._topics.controller, 1),
            ],
            will=self._presence.announcement(online=False),
            on_message=self._on_message,
            on_change=self._on_change,
            one_of_many=True,
        )

    @property
    def connected(self) -> bool:
        return self._connection.connected

    @property
    def unsent_reports(self) -> int:
        return len(self._reports)

    def set_utilities(self, utilities: Mapping[str, Utility], spending: Mapping[str, Spending] | None = None) -> None:
        """Host these tenants from now on, in place of any before."""
        check_tenant_ids(utilities)
        self._responder = Responder(utilities)
        self._budgets.configure(utilities, spending or {})
        self._mismatches.set_hosted(utilities)
        self._hosted = dict(utilities)
        # Every hosted tenant is a key, with None until its first report.
        self.last_demand_mbps: dict[str, float | None] = dict.fromkeys(utilities)

    async def run(self) -> None:
        if self._recorder is None:
            await self._stay_connected()
            return
        if state := await self._recorder.load():
            self._budgets.books = state.books
        async with self._recorder.writing():
            await self._stay_connected()

    async def _stay_connected(self) -> None:
        """Ends by cancellation, after a goodbye, or by raising UserError when another agent has our id."""
        async with background(broker=self._connection.run()):
            try:
                await self._id_taken.wait()
            except asyncio.CancelledError:
                self._presence.sign_off()
                await self._connection.flush()
                raise
        raise UserError(f"another agent with the id {self.id!r} is already running in pool {self._topics.pool!r}")

    def report(
        self, mbps: Mapping[str, float], at: datetime | None = None, *, throttled: Mapping[str, bool] | None = None
    ) -> None:
        for tenant, rate in mbps.items():
            if tenant not in self._hosted:
                raise ValueError(f"this agent does not host the tenant {tenant!r}")
            if not 0 <= rate <= LARGEST_MBPS:
                raise ValueError(
                    f"the demand of {tenant!r} must be between 0 and {LARGEST_MBPS:g} Mbit/s, but is {rate}"
                )
        for tenant in throttled or ():
            if tenant not in mbps:
                raise ValueError(f"`throttled` names {tenant!r}, which has no sample in this report")
        flags = [bool(throttled[tenant]) if tenant in throttled else None for tenant in mbps] if throttled else None
        at = (at or self._now()).astimezone(UTC)
        usage = Usage(at=at, tenants=list(mbps), mbps=[float(rate) for rate in mbps.values()], throttled=flags)
        self.last_demand_mbps.update(mbps)
        self._reports.add(usage)

    def lease(self, tenant: str) -> Lease | None:
        return self._leases.at(self._now(), tenant)

    async def leases(self) -> AsyncIterator[dict[str, Lease]]:
        previous = None
        while True:
            next_grant, now = self._next_grant, self._now()
            current = self._leases.all_at(now, self._hosted)
            if current != previous:
                previous = current
                yield current
                continue  # time has passed in the caller, so look again before waiting
            change = self._leases.next_change(now)
            # Timers run on the monotonic clock, so a long one would miss a step of the wall clock.
            seconds = min((change - now).total_seconds(), _CLOCK_CHECK_SECONDS) if change else None
            await at_most(seconds, next_grant.wait())

    def answer_quote(self, quote: Quote, retained: bool) -> None:
        """Send the reply. Raises MessageError for a quote whose round is long over."""
        if not (retained or quote.tenants):  # the controller only asks whether we are here
            self._send(Outgoing(self._reply_topic, structs.replace(self._responder.answer(quote), joins_grants=True)))
            return
        if retained or self._now() - quote.expires_at > _CLOCK_SKEW:
            raise MessageError(f"a quote expired at {quote.expires_at}; is this machine's clock right?")
        reply = self._responder.answer(quote, self._budgets.limits(quote, self._now()))
        self._send(Outgoing(self._reply_topic, fitted(reply, self._connection.known_limit)))
        self.quotes_answered += 1
        self._mismatches.take_quote(quote)
        first_exchange = quote.sequence % SEQUENCE_STEP == 1
        if reply.max_charges and first_exchange:  # the limits stay the same for the rest of the round
            self._record()

    def _record(self, grant: Grant | None = None) -> None:
        """Have the state saved soon, and with it this grant's charges."""
        if self._recorder:
            self._recorder.changed(grant)

    def _state(self) -> State:
        grants, books = self._leases.grants, self._budgets.books
        return State(agent=self.id, pool=self._topics.pool, connected=self.connected, grants=grants, books=books)

    def _send(self, outgoing: Outgoing) -> None:
        if not self._presence.signed_off:  # a reply after our goodbye would bring us online again
            self._connection.send(outgoing)

    def _topic(self, kind: str) -> str:
        return self._topics.agent(self.id, kind)

    def _on_change(self, connected: bool) -> None:
        self._presence.on_change(connected)
        self._controller.on_change(connected)
        self._silence.on_change(connected)
        self._record()

    def _on_message(self, incoming: Incoming) -> None:
        if not incoming.payload:  # a retained message was cleared
            if incoming.topic == self._grant_topic:  # the controller has dropped this agent
                self._mismatches.take_no_grant()
            return
        try:
            if incoming.topic == self._quote_topic:
                self._on_quote(incoming)
            elif incoming.topic == self._grant_topic:
                self._on_grant(incoming)
            elif incoming.topic == self._topics.controller:
                self._on_controller(incoming)
            elif incoming.topic == self._presence.topic and self._presence.hears_older_twin(incoming):
                self._id_taken.set()
        except MessageError as error:
            self._bad_messages.failed(f"{incoming.topic}: {error}")

    def _on_quote(self, incoming: Incoming) -> None:
        self._silence.addressed()
        self._controller.cancel_reminder()  # it knows that we are here
        self.answer_quote(decode(incoming.payload, Quote), incoming.retained)
        self._bad_messages.worked()
        self._controller.resume_reports()  # whatever its presence said, the controller is there

    def _on_controller(self, incoming: Incoming) -> None:
        presence = decode(incoming.payload, Presence)
        self._controller.take_presence(presence, retained=incoming.retained)
        self._silence.take_controller_presence(presence.online)
        self._mismatches.take_controller_presence(presence.online)

    def _on_grant(self, incoming: Incoming) -> None:
        self._silence.addressed()
        whole = self._grant_parts.whole(decode(incoming.payload, Grant))
        if whole is None:
            return
        grant = without_spare_ids(whole, self._hosted)
        self._mismatches.take_grant(grant)
        if self._leases.add(grant, self._now()):
            # Wake every caller of `leases`. A new event takes the old one's place, so none has to clear it.
            self._next_grant.set()
            self._next_grant = asyncio.Event()
            self._budgets.granted(grant, self._now())
            self._record(grant)
