"""The controller's side of MQTT: who is online, and carrying each message to where it belongs.

The topic says which agent speaks, and the broker's ACL vouches for that.

Any message can be lost, so nothing is said only once: roll_call.py corrects who is online, and `_repeat` says our own
presence and the grants again. grants.py decides when a grant goes out.
"""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Iterator
from datetime import datetime
from typing import Protocol

from bandmarket_protocol.bookings import BookingAnswer, BookingRequest
from bandmarket_protocol.broker import Broker, connection_to
from bandmarket_protocol.connection import Connection, Incoming, Outgoing
from bandmarket_protocol.messages import Grant, MessageError, Presence, Quote, Reply, Usage, decode
from bandmarket_protocol.presence import OwnPresence
from bandmarket_protocol.topics import Topics
from bandmarket_runtime.process import background
from bandmarket_runtime.waiting import at_most
from bandmarket_runtime.wording import listed
from controller.model.reservation import RecentReservations, Reservation
from controller.model.rules import PoolRules
from controller.mqtt.grants import Grants
from controller.mqtt.left_out import LeftOut
from controller.mqtt.old_ids import OldIds
from controller.mqtt.parts import Parts
from controller.mqtt.rate_limits import MUTE_SECONDS, STRANGERS, RateLimits, largest_payload
from controller.mqtt.roll_call import IGNORED_ROUNDS, ROLL_CALL, RollCall, call_quote
from controller.mqtt.subscriptions import subscriptions

_LAST_GRANTS_SECONDS = 5.0

log = logging.getLogger(__name__)


class RoundListener(Protocol):
    """Who hears replies and changes of presence while a round runs."""

    def receive(self, agent: str, reply: Reply) -> None: ...

    def set_online(self, agent: str, online: bool) -> None: ...


class Gateway:
    """Owns the connection, the set of agents that are online, and their rate limits.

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
        self.online: set[str] = set()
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
        self._roll_call = RollCall(rules.settings.schedule.period, self._missing, self._call)
        self._round: RoundListener | None = None
        self._between_rounds = asyncio.Event()
        self._between_rounds.set()
        self._arrival = asyncio.Event()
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
        roster, self.grants.rules = rules.roster, rules
        before, self._roster = self._roster, roster
        topic_names = {agent: self.old_ids.topic_name(agent) for agent in before.agents}
        self.old_ids.reconfigure(roster)
        for agent, name in topic_names.items():
            self.left_out.forget(agent)
            successor = self.old_ids.agent_behind(name)
            if successor == agent and agent in roster.agents:
                continue
            if agent in self.online and successor in roster.agents:  # it is renamed along with its tenant
                self.online.add(successor)
                self._parts.set_joins_grants(successor, self._parts.joins_grants(agent))
            self.online.discard(agent)
            self._limits.forget(agent)
            self._roll_call.forget(agent)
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
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while len(self.online) < len(self._roster.agents):
                    self._arrival.clear()
                    await self._arrival.wait()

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
        silent = [agent for agent in self._roll_call.round_ends() if agent in self.online]
        if silent:
            log.warning(
                "no reply from %s in %d rounds; such an agent counts as offline until it answers",
                listed(silent),
                IGNORED_ROUNDS,
            )
        for agent in silent:
            self._set_online(agent, False)

    def send_quote(self, agent: str, quote: Quote) -> None:
        self._limits.refund(agent, len(quote.tenants))
        self.left_out.asked(agent, quote)
        self._roll_call.quoted(agent)
        topic = self._topics.agent(self.old_ids.topic_name(agent), "quote")
        for part in self._parts.of_quote(agent, self.old_ids.outward(quote)):
            self.connection.send(Outgoing(topic, part, urgent=True))

    def send_booking_answer(self, agent: str, answer: BookingAnswer) -> None:
        topic = self._topics.agent(self.old_ids.topic_name(agent), "bookings")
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

    def _missing(self) -> list[str]:
        return [agent for agent in self._roster.agents if agent not in self.online and agent not in self._limits.muted]

    def _call(self, agent: str) -> None:
        if agent not in self.online:
            for name in self.old_ids.names_of(agent):
                self.connection.send(Outgoing(self._topics.agent(name, "quote"), call_quote(self._now())))

    def _subscriptions(self) -> list[tuple[str, int]]:
        return subscriptions(self._topics, self._roster, self._limits.muted)

    def _send_grant(self, agent: str, grant: Grant) -> None:
        topic = self._topics.agent(self.old_ids.topic_name(agent), "grant")
        for part in self._parts.of_grant(agent, self.old_ids.outward(grant), online=agent in self.online):
            # A topic retains one message, and a part alone is of no use.
            self.connection.send(Outgoing(topic, part, reliable=True, retain=part.parts == 1))

    def _on_change(self, connected: bool) -> None:
        self._presence.on_change(connected)
        for agent in list(self.online):  # retained presence brings them back, or else the roll call
            self._set_online(agent, False)
        for agent in self._roster.agents:  # their silence may have been our connection's
            self._roll_call.forget(agent)
        self._roll_call.doubt(self._roster.agents)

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
            self._take_presence(agent, name, incoming)
        elif incoming.retained:
            return "late"
        elif kind == "usage":
            if agent not in self.online:  # a report may come from a script that answers no quotes, so ask
                self._roll_call.doubt([agent])
            return self._take_report(agent, self.old_ids.inward(agent, decode(incoming.payload, Usage)))
        elif kind == "book":
            return self._take_booking(agent, decode(incoming.payload, BookingRequest))
        else:
            return self._take_reply(agent, name, decode(incoming.payload, Reply))
        return None

    def _take_presence(self, agent: str, name: str, incoming: Incoming) -> None:
        presence = decode(incoming.payload, Presence) if incoming.payload else Presence(online=False)
        online = presence.online
        if incoming.retained and self._roll_call.ignores_quotes(agent):
            return
        moved = name != self.old_ids.topic_name(agent)
        if not self.old_ids.take_presence(name, online, agent in self.online):
            return
        if online:
            self._parts.set_joins_grants(agent, presence.joins_grants)
        else:
            self._roll_call.doubt([agent])  # it may be the will of an earlier connection
        if online and not incoming.retained:
            self._roll_call.forget(agent)
        # Said live, `online` means a new connection, even if the old one's will never came.
        if online != (agent in self.online) or (online and (moved or not incoming.retained)):
            self._set_online(agent, online)

    def _take_reply(self, agent: str, name: str, reply: Reply) -> str | None:
        self._roll_call.heard(agent)
        if reply.round == ROLL_CALL:
            self._parts.set_joins_grants(agent, reply.joins_grants)
        if agent not in self.online:
            self.old_ids.take_reply(name)
            self._set_online(agent, True)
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
            self._set_online(sender, False)
            self.connection.subscribe(self._subscriptions())
        return admitted

    def _set_online(self, agent: str, online: bool) -> None:
        if online:
            self.online.add(agent)
            self.grants.owe([agent], self._recent)
            self._arrival.set()
        else:
            self.online.discard(agent)
            self.left_out.forget(agent)
        if self._round:
            self._round.set_online(agent, online)
