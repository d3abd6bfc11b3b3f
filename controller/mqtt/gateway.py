"""The controller's side of MQTT: who is online, what they report, the round on the wire, and the grants.

The topic says which agent speaks, and the broker's ACL vouches for that.

Normally a wildcard subscribes to all agents. Dropping a flood here would still leave it in the one queue that
the broker keeps for us, ahead of honest replies. So while anyone is muted, we subscribe to the others by name.
"""

import asyncio
import contextlib
import logging
import secrets
from collections.abc import Callable
from datetime import datetime, timedelta

import numpy as np

from bandmarket_protocol.broker import Broker, connection_to
from bandmarket_protocol.connection import Connection, Incoming, Outgoing
from bandmarket_protocol.messages import MessageError, Presence, Quote, Reply, Usage, decode
from bandmarket_protocol.presence import OwnPresence
from bandmarket_protocol.topics import Topics
from bandmarket_runtime.process import background
from controller.model.reservation import Reservation
from controller.model.rules import PoolRules
from controller.monitoring.metrics import Metrics
from controller.mqtt.rate_limits import MUTE_SECONDS, STRANGERS, RateLimits, largest_payload
from controller.round.driver import LiveRound
from controller.round.machine import Outcome, Round
from controller.sources.reports import AgentReports
from pricing.negotiation import Negotiation

_QOS = {"reply": 0, "usage": 1, "presence": 1}

log = logging.getLogger(__name__)


class Gateway:
    def __init__(
        self, rules: PoolRules, broker: Broker, meter: AgentReports, metrics: Metrics, now: Callable[[], datetime]
    ) -> None:
        self.online: set[str] = set()
        self._rules = rules
        self._topics = Topics(rules.config.pool.name)
        self._meter = meter
        self._metrics = metrics
        self._now = now
        self._throttle = RateLimits()
        self._granted: list[Reservation] = []
        self._round: LiveRound | None = None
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

    async def run(self) -> None:
        async with background(broker=self.connection.run()):
            while True:
                await asyncio.sleep(MUTE_SECONDS / 10)
                if self._throttle.release(asyncio.get_running_loop().time()):
                    self.connection.subscribe(self._subscriptions())

    def reconfigure(self, rules: PoolRules) -> None:
        before, self._rules = self._rules.roster.agents.keys(), rules
        for agent in before - rules.roster.agents.keys():
            self.online.discard(agent)
            self._throttle.forget(agent)
            self.connection.send(Outgoing(self._topics.agent(agent, "grant"), None, reliable=True, retain=True))
        if rules.roster.agents.keys() != before:
            self.connection.subscribe(self._subscriptions())  # a new agent may have announced itself already

    async def sign_off(self) -> None:
        self.connection.send(self._presence.announcement(online=False))
        await self.connection.flush()

    async def wait_for_agents(self, seconds: float) -> None:
        """Return when every agent is online, or after `seconds`."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while len(self.online) < len(self._rules.roster.agents):
                    self._arrival.clear()
                    await self._arrival.wait()

    async def negotiate(self, negotiation: Negotiation, deadline: timedelta) -> Outcome:
        roster, seconds = self._rules.roster, deadline.total_seconds()
        round_ = Round(
            secrets.token_hex(8),
            negotiation,
            roster,
            online=self.online,
            now=asyncio.get_running_loop().time(),
            deadline=seconds,
            expires_at=self._now() + deadline,
        )
        self._round = LiveRound(round_, self._quote, len(roster.tenants), seconds)
        try:
            return await self._round.run()
        finally:
            self._round = None
            for reason, count in round_.dropped.copy().items():
                self._metrics.dropped(reason, count)

    def announce(self, reservation: Reservation) -> None:
        """Send every agent its grant. One that comes online later is sent the last two."""
        self._granted = [*self._granted[-1:], reservation]
        for agent in self._rules.roster.agents:
            self._grant(agent, reservation)

    def _subscriptions(self) -> list[tuple[str, int]]:
        muted = self._throttle.muted
        agents = [agent for agent in self._rules.roster.agents if agent not in muted] if muted else ["+"]
        topics = [(self._topics.agent(agent, kind), qos) for agent in agents for kind, qos in _QOS.items()]
        return [(self._topics.controller, 1), *topics]

    def _quote(self, agent: str, quote: Quote) -> None:
        self._throttle.refund(agent, len(quote.tenants))
        self.connection.send(Outgoing(self._topics.agent(agent, "quote"), quote))

    def _grant(self, agent: str, reservation: Reservation) -> None:
        roster = self._rules.roster
        rows = roster.agents[agent]
        if reservation.tenants is not roster.tenants:  # from before a restart or a reload
            places = (reservation.position.get(tenant) for tenant in roster.names(rows))
            rows = np.array([row for row in places if row is not None], dtype=np.intp)
        if len(rows):  # even if it seems to have expired: our clock may be wrong, and the agent checks for itself
            topic = self._topics.agent(agent, "grant")
            self.connection.send(Outgoing(topic, reservation.grant(rows), reliable=True, retain=True))

    def _on_change(self, connected: bool) -> None:
        self._presence.on_change(connected)
        for agent in list(self.online):  # retained presence brings them back
            self._set_online(agent, False)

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
            self._metrics.dropped(refusal)

    def _take(self, incoming: Incoming) -> str | None:
        """Act on an agent's message, or return why not."""
        agent, kind = self._topics.split(incoming.topic) or (STRANGERS, "")
        tenants = self._rules.roster.agents.get(agent)
        sender = STRANGERS if tenants is None else agent
        # What is retained comes once for each subscription, and not at its sender's will.
        if not (incoming.retained or self._admit(sender, kind, len(incoming.payload))):
            return "flood"
        if tenants is None:
            return "unknown_agent"
        if len(incoming.payload) > largest_payload(len(tenants)):
            return "oversized"
        if kind == "presence":
            online = bool(incoming.payload) and decode(incoming.payload, Presence).online
            # Said live, `online` means a new connection, even if the old one's will never came.
            if online != (agent in self.online) or (online and not incoming.retained):
                self._set_online(agent, online)
        elif incoming.retained:
            return "late"
        elif kind == "usage":
            usage = decode(incoming.payload, Usage)
            return None if self._rules.config.prometheus else self._meter.record(agent, usage, self._now())
        else:
            reply = decode(incoming.payload, Reply)
            if self._round is None:
                return "late"
            self._round.receive(agent, reply)
        return None

    def _admit(self, sender: str, kind: str, size: int) -> bool:
        muted_before = sender in self._throttle.muted
        presence = kind == "presence" and sender != STRANGERS
        admitted = self._throttle.admits(sender, size, asyncio.get_running_loop().time(), presence=presence)
        if not (admitted or muted_before):
            who = f"agent {sender!r}" if sender else "strangers"
            log.warning("muted %s for %g s: too many messages", who, MUTE_SECONDS)
            self._set_online(sender, False)
            self.connection.subscribe(self._subscriptions())
        return admitted

    def _set_online(self, agent: str, online: bool) -> None:
        (self.online.add if online else self.online.discard)(agent)
        if online:
            for reservation in self._granted:
                self._grant(agent, reservation)
            self._arrival.set()
        if self._round:
            self._round.set_online(agent, online)
