"""The controller's side of MQTT: it carries each message to where it belongs.

The topic says which agent speaks, and the broker's ACL vouches for that.

    from an agent   RateLimits → Parts (joined) → OldIds (today's ids) → the round, the observer or the bookings
    to an agent     the round, or _Grants → OldIds (the agent's ids) → Parts (split)

A round has the connection to itself: grants wait until it is over, and then go out a batch at a time.

Any message can be lost, so nothing is said only once. `online` calls the agents that seem to be away, and `_repeat`
says our own presence and the grants again.
"""

import asyncio
import contextlib
import logging
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime
from typing import Protocol

import numpy as np

from bandmarket_protocol.broker import Broker, connection_to
from bandmarket_protocol.connection import Connection, Incoming, Outgoing
from bandmarket_protocol.messages import (
    BookingAnswer,
    BookingRequest,
    Grant,
    MessageError,
    Presence,
    Quote,
    Reply,
    Usage,
    decode,
)
from bandmarket_protocol.outbox import MAX_UNACKNOWLEDGED
from bandmarket_protocol.presence import OwnPresence
from bandmarket_protocol.topics import Topics
from bandmarket_runtime.tasks import at_most, background
from controller.model.period import Period
from controller.model.reservation import RecentReservations, Reservation
from controller.model.rules import PoolRules
from controller.mqtt.online import ROLL_CALL, OnlineAgents, call_quote
from controller.mqtt.rate_limits import MUTE_SECONDS, STRANGERS, RateLimits, largest_payload, subscriptions
from controller.mqtt.translation import OldIds, Parts

_LAST_GRANTS_SECONDS = 5.0  # that signing off waits for the grants that are still owed
_TENANTS_AT_ONCE = 2000  # in one batch of grants

log = logging.getLogger(__name__)


class RoundListener(Protocol):
    """Who hears replies and changes of presence while a round runs."""

    def receive(self, agent: str, reply: Reply) -> None: ...

    def set_online(self, agent: str, online: bool) -> None: ...


class Gateway:
    """Owns the connection, the agents' rate limits, and the `OnlineAgents`.

    It only carries messages. Reports go to `take_report`, replies go to whoever is `listening`, and grants come from
    the recent reservations.
    """

    def __init__(
        self,
        rules: PoolRules,
        broker: Broker,
        recent: RecentReservations,
        take_report: Callable[[str, Usage], str | None],
        take_booking: Callable[[str, BookingRequest], str | None],
        count_dropped: Callable[[str], None],
        now: Callable[[], datetime],
    ) -> None:
        self._roster = rules.roster
        self._topics = Topics(rules.settings.pool.name)
        self._recent = recent
        self._take_report = take_report
        self._take_booking = take_booking
        self._count_dropped = count_dropped
        self.old_ids = OldIds(rules.roster)
        self.left_out = _LeftOut()
        self._has_agents = asyncio.Event()
        if rules.roster.agents:
            self._has_agents.set()
        self._limits = RateLimits()
        self._now = now
        self._agents = OnlineAgents(rules, self.old_ids, self._limits.muted, self._call, self._on_agent_change)
        self._roll_call = self._agents.roll_call
        self._round: RoundListener | None = None
        self._between_rounds = asyncio.Event()
        self._between_rounds.set()
        self._presence = OwnPresence(self._topics.controller, lambda outgoing: self.connection.send(outgoing))
        self.connection: Connection = connection_to(
            broker,
            f"bandmarket-{self._topics.pool}",
            subscriptions=self._subscriptions(),
            will=self._presence.announcement(online=False),
            on_message=self._on_message,
            on_change=self._on_change,
        )
        self._parts = Parts(self.connection)
        self.grants = _Grants(rules, recent, self.connection, self._send_grant, self._between_rounds)

    @property
    def online(self) -> set[str]:
        return self._agents.ids

    @property
    def problem(self) -> str | None:
        return self.connection.problem if self._roster.agents else None

    async def run(self) -> None:
        await self._has_agents.wait()  # until then, there may be no broker
        async with background(
            broker=self.connection.run(),
            roll_call=self._roll_call.run(),
            grants=self.grants.run(),
            repeat=self._repeat(),
        ):
            while True:
                await asyncio.sleep(MUTE_SECONDS / 10)
                if self._limits.release(asyncio.get_running_loop().time()):
                    self.connection.subscribe(self._subscriptions())

    def reconfigure(self, rules: PoolRules) -> None:
        """Agents that stay remain online. One that is gone loses its retained grant, and a new one is called."""
        before, roster = self._roster, rules.roster
        self._roster = self._agents.roster = roster
        self.grants.rules = rules
        topic_names = {agent: self.old_ids.topic_name(agent) for agent in before.agents}
        self.old_ids.reconfigure(roster)
        for agent, name in topic_names.items():
            self.left_out.forget(agent)
            successor = self.old_ids.agent_behind(name)
            if successor == agent and agent in roster.agents:
                continue
            self._agents.replace(agent, successor)  # it is gone, or renamed along with its tenant
            self._limits.forget(agent)
            self._parts.forget(agent)
            if successor not in roster.agents:
                self.connection.send(Outgoing(self._topics.agent(name, "grant"), None, reliable=True, retain=True))
        if roster.agents:
            self._has_agents.set()
        if (roster.agents.keys(), roster.previous_agents) != (before.agents.keys(), before.previous_agents):
            self.connection.subscribe(self._subscriptions())  # a new agent may have announced itself already
            self._roll_call.doubt(roster.agents)

    async def sign_off(self) -> None:
        await at_most(_LAST_GRANTS_SECONDS, self.grants.send_all())
        self._presence.sign_off()
        await self.connection.flush()

    async def wait_for_agents(self, seconds: float) -> None:
        """Return when every agent is online, or after `seconds`."""
        await self._agents.wait_for_all(seconds)

    @contextlib.contextmanager
    def listening(self, round_: RoundListener) -> Iterator[None]:
        """Outside this block, replies are dropped as late. Inside it, grants wait."""
        self._round = round_
        self._between_rounds.clear()
        self._roll_call.round_begins()
        try:
            yield
        finally:
            self._round = None
            self._between_rounds.set()
        self._agents.round_ended()

    def send_quote(self, agent: str, quote: Quote) -> None:
        self._limits.refund(agent, len(quote.tenants))
        self.left_out.asked(agent, quote)
        self._roll_call.quoted(agent)
        topic = self._topic(agent, "quote")
        for part in self._parts.of_quote(agent, self.old_ids.outward(quote)):
            self.connection.send(Outgoing(topic, part, urgent=True))

    def send_booking_answer(self, agent: str, answer: BookingAnswer) -> None:
        topic = self._topic(agent, "bookings")
        self.connection.send(Outgoing(topic, self._parts.fitting_answer(answer), reliable=True))

    def announce(self, reservation: Reservation) -> None:
        """Send every agent its grant. One that comes online later is sent the recent ones."""
        self.grants.owe(self._roster.agents, [reservation])

    async def _repeat(self) -> None:
        """Agents hold their reports back while we seem to be offline, and have no lease without their grant."""
        seen = repeated = None
        while True:
            await asyncio.sleep(self._roll_call.interval)
            await self._between_rounds.wait()  # the broker passes our presence on to every agent
            self._presence.announce()
            # A grant is repeated once, a whole interval after it was sent: what lost it may have passed by then.
            latest = self._recent.latest
            if latest and latest is seen and latest is not repeated:
                repeated = latest
                self.grants.owe((agent for agent in self._roster.agents if agent in self.online), [latest])
            seen = latest

    def _call(self, agent: str) -> None:
        if agent not in self.online:
            for name in self.old_ids.names_of(agent):
                self.connection.send(Outgoing(self._topics.agent(name, "quote"), call_quote(self._now())))

    def _topic(self, agent: str, kind: str) -> str:
        return self._topics.agent(self.old_ids.topic_name(agent), kind)

    def _subscriptions(self) -> list[tuple[str, int]]:
        return subscriptions(self._topics, self._roster, self._limits.muted)

    def _send_grant(self, agent: str, grant: Grant) -> None:
        topic, grant = self._topic(agent, "grant"), self.old_ids.outward(grant)
        parts = self._parts.of_grant(agent, grant, joins=self._agents.joins_grants(agent), online=agent in self.online)
        for part in parts:
            # A topic retains one message, and a part alone is of no use.
            self.connection.send(Outgoing(topic, part, reliable=True, retain=part.parts == 1))

    def _on_change(self, connected: bool) -> None:
        self._presence.on_change(connected)
        self._agents.connection_changed()

    def _on_message(self, incoming: Incoming) -> None:
        if incoming.topic == self._presence.topic:
            if self._presence.hears_older_twin(incoming):
                log.error("another controller is also leading pool %r on this broker", self._topics.pool)
            return
        try:
            refusal = self._take(incoming)
        except MessageError:
            refusal = "malformed"
        if refusal:
            self._count_dropped(refusal)

    def _take(self, incoming: Incoming) -> str | None:
        """Act on an agent's message, or return why not."""
        name, kind = self._topics.split(incoming.topic) or (STRANGERS, "")
        agent = self.old_ids.agent_behind(name)
        tenants = self._roster.agents.get(agent)
        sender = STRANGERS if tenants is None else agent
        # What is retained comes once for each subscription, and not at its sender's will.
        if not (incoming.retained or self._admit(sender, kind, len(incoming.payload))):
            return "flood"
        if tenants is None:
            return "unknown_agent"
        if len(incoming.payload) > largest_payload(len(tenants)):
            return "oversized"
        if kind == "presence":
            presence = decode(incoming.payload, Presence) if incoming.payload else Presence(online=False)
            self._agents.take_presence(agent, name, presence, retained=incoming.retained)
        elif incoming.retained:
            return "late"
        elif kind == "usage":
            self._agents.take_report(agent)
            return self._take_report(agent, self.old_ids.inward(agent, decode(incoming.payload, Usage)))
        elif kind == "book":
            return self._take_booking(agent, decode(incoming.payload, BookingRequest))
        else:
            return self._take_reply(agent, name, decode(incoming.payload, Reply))
        return None

    def _take_reply(self, agent: str, name: str, reply: Reply) -> str | None:
        self._agents.take_reply(agent, name, reply)
        whole = None if reply.round == ROLL_CALL else self._parts.whole_reply(agent, reply)
        if whole is None:
            return None
        reply = self.old_ids.inward(agent, whole)
        self.left_out.replied(agent, reply)
        if self._round is None:
            return "late"
        self._round.receive(agent, reply)
        return None

    def _admit(self, sender: str, kind: str, size: int) -> bool:
        """Charge the message to its sender's allowance, and mute the sender if that runs dry."""
        muted_before = sender in self._limits.muted
        presence = kind == "presence" and sender != STRANGERS
        admitted = self._limits.admits(sender, size, asyncio.get_running_loop().time(), presence=presence)
        if not (admitted or muted_before):
            who = f"agent {sender!r}" if sender else "strangers"
            log.warning("muted %s for %g s: too many messages", who, MUTE_SECONDS)
            self._agents.set_offline(sender)
            self.connection.subscribe(self._subscriptions())
        return admitted

    def _on_agent_change(self, agent: str, online: bool) -> None:
        if online:
            self.grants.owe([agent], self._recent)
        else:
            self.left_out.forget(agent)
        if self._round:
            self._round.set_online(agent, online)


class _Grants:
    """Owns what each agent is owed, in the order of their turns. The gateway adds to that, and keeps `run` going.

    It notes only which periods each agent is owed, and builds each grant when its turn comes. So announcing holds up
    the event loop only briefly, and an agent that reconnects ten times while it waits is sent its grants once.
    """

    def __init__(
        self,
        rules: PoolRules,
        recent: RecentReservations,
        connection: Connection,
        send: Callable[[str, Grant], None],
        between_rounds: asyncio.Event,
    ) -> None:
        self.rules = rules
        self._recent = recent
        self._connection = connection
        self._send = send
        self._between_rounds = between_rounds
        self._owed: OrderedDict[str, frozenset[Period]] = OrderedDict()
        self._news = asyncio.Event()

    @property
    def waiting(self) -> int:
        """How many agents are owed a grant."""
        return len(self._owed)

    def owe(self, agents: Iterable[str], reservations: Iterable[Reservation]) -> None:
        periods = frozenset(reservation.summary.period for reservation in reservations)
        if periods:
            for agent in agents:
                self._owed[agent] = self._owed[agent] | periods if agent in self._owed else periods
            self._news.set()

    async def run(self) -> None:
        while True:
            await self._news.wait()
            self._news.clear()
            await self.send_all()

    async def send_all(self) -> None:
        """Each batch waits until the broker has the one before, so the pace is the broker's."""
        while self._owed:
            if not self._between_rounds.is_set():
                await self._between_rounds.wait()
                continue
            self._send_batch()
            await self._connection.flush()
            await asyncio.sleep(0)  # a flush with nothing to wait for gives the loop no turn

    def _send_batch(self) -> None:
        grants = tenants = 0
        while self._owed and grants < MAX_UNACKNOWLEDGED and tenants < _TENANTS_AT_ONCE:
            agent, periods = self._owed.popitem(last=False)
            for reservation in self._recent:
                if reservation.summary.period in periods and agent in self.rules.roster.agents:
                    grants += 1
                    tenants += self._grant(agent, reservation)

    def _grant(self, agent: str, reservation: Reservation) -> int:
        """Returns the number of its tenants."""
        roster = self.rules.roster
        rows = roster.agents[agent]
        if reservation.tenants is not roster.tenants:  # from before a restart or a reload
            places = (reservation.position.get(tenant) for tenant in roster.names(rows))
            rows = np.array([row for row in places if row is not None], dtype=np.intp)
        if len(rows):  # even if it seems to have expired: our clock may be wrong, and the agent checks for itself
            self._send(agent, reservation.grant(rows, self.rules.settings.pool.timezone))
        return len(rows)


class _LeftOut:
    """Owns the tenants that an agent is asked about and leaves out of its replies, of which the operator is told.

    The gateway shows it each quote and reply. A tenant stays here until its agent answers for it, or goes.
    """

    def __init__(self) -> None:
        self._asked: dict[str, tuple[str, int, list[str]]] = {}
        self._by_agent: dict[str, set[str]] = {}

    @property
    def tenants(self) -> set[str]:
        return set().union(*self._by_agent.values())

    def asked(self, agent: str, quote: Quote) -> None:
        self._asked[agent] = quote.round, quote.sequence, quote.tenants

    def replied(self, agent: str, reply: Reply) -> None:
        round_, sequence, asked = self._asked.get(agent, ("", 0, []))
        if (round_, sequence) == (reply.round, reply.sequence) and (agent in self._by_agent or asked != reply.tenants):
            self._by_agent[agent] = self._by_agent.get(agent, set()).union(asked).difference(reply.tenants)

    def forget(self, agent: str) -> None:
        self._asked.pop(agent, None)
        self._by_agent.pop(agent, None)
