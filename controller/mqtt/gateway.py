"""The controller's side of MQTT: it carries each message to where it belongs.

The topic says which agent speaks, and the broker's ACL vouches for that.

    from an agent   rate_limits → parts (joined) → old_ids (today's ids) → the round, the observer or the bookings
    to an agent     the round, or grants → old_ids (the agent's ids) → parts (split)

online.py follows who is online. Any message can be lost, so nothing is said only once: roll_call.py calls the agents
that seem to be away, and `_repeat` says our own presence and the grants again.
"""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Iterator
from datetime import datetime
from typing import Protocol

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
from bandmarket_protocol.presence import OwnPresence
from bandmarket_protocol.topics import Topics
from bandmarket_runtime.tasks import at_most, background
from controller.model.reservation import RecentReservations, Reservation
from controller.model.rules import PoolRules
from controller.mqtt.grants import Grants
from controller.mqtt.left_out import LeftOut
from controller.mqtt.old_ids import OldIds
from controller.mqtt.online import OnlineAgents
from controller.mqtt.parts import Parts
from controller.mqtt.rate_limits import MUTE_SECONDS, STRANGERS, RateLimits, largest_payload
from controller.mqtt.roll_call import ROLL_CALL, call_quote
from controller.mqtt.subscriptions import subscriptions

_LAST_GRANTS_SECONDS = 5.0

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
        self.left_out = LeftOut()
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
        self.grants = Grants(rules, recent, self.connection, self._send_grant, self._between_rounds)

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
