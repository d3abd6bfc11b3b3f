"""An MQTT broker in memory, with retained messages, wills and wildcards, behind links that can fail.

A session is like TCP: ordered, and stalled rather than lossy while its link is black-holed. Only QoS 0 messages
are ever lost or repeated. Reconnecting is left to the real `Connection.run`.
"""

import asyncio
import re
from collections import deque
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

from bandmarket_protocol.broker import Broker, connection_to
from bandmarket_protocol.client import KEEPALIVE_SECONDS
from bandmarket_protocol.connection import CONNECT_SECONDS, Connection, Incoming
from bandmarket_protocol.messages import encode
from bandmarket_runtime.errors import UserError


@dataclass
class Link:
    """The faults in force on one machine's way to the broker."""

    delays: list = field(default_factory=list)
    losses: list = field(default_factory=list)
    holes: list = field(default_factory=list)


class Hub:
    def __init__(self, random):
        self.random = random
        self.outages = []
        self.sessions = []
        self.retained = {}
        self.retaining_nothing = []
        self.losing_presence = []
        """Lists of the topics on which nothing gets through."""

    def crash(self, *, forget):
        sessions, self.sessions = self.sessions, []
        for session in sessions:
            session.ended.set()
        if forget:
            self.retained.clear()

    def publish(self, topic, payload, reliable, retain):
        if any(topic in topics for topics in self.losing_presence):
            return
        if retain and payload and not self.retaining_nothing:
            self.retained[topic] = payload
        elif retain:
            self.retained.pop(topic, None)
        for session in self.sessions:
            if _matcher(session.filters)(topic):
                session.deliver(Incoming(topic, payload, retained=False), reliable)

    def subscribe(self, session, filters):
        session.filters = filters
        for topic, payload in self.retained.items():
            if _matcher(filters)(topic):
                session.deliver(Incoming(topic, payload, retained=True), reliable=True)

    def drop(self, session):
        if session in self.sessions:
            self.sessions.remove(session)
            self.publish_will(session)

    def publish_will(self, session):
        self.publish(session.will.topic, encode(session.will.message), reliable=True, retain=True)


@cache
def _matcher(filters):
    return re.compile("|".join(re.escape(topic).replace(r"\+", "[^/]+") for topic in filters)).fullmatch


class Session:
    def __init__(self, hub, link, will, receive):
        self.will = will
        self.filters = ()
        self.ended = asyncio.Event()
        self._hub, self._link, self._receive = hub, link, receive
        self._up, self._down = deque(), deque()

    def send(self, action, reliable=True):
        """Have the broker do `action`, once that has reached it."""
        self._carry(self._up, lambda: self in self._hub.sessions and action(), reliable)

    def deliver(self, incoming, reliable):
        self._carry(self._down, lambda: self.ended.is_set() or self._receive(incoming), reliable)

    def _carry(self, pipe, action, reliable):
        random, loop = self._hub.random, asyncio.get_running_loop()
        unlucky = not reliable and random.random() < sum(self._link.losses)
        for _ in range(random.choice((0, 0, 2)) if unlucky else 1):
            pipe.append(action)
            loop.call_later(random.uniform(0.001, 0.004) + sum(self._link.delays), self._arrive, pipe)

    def _arrive(self, pipe):
        if self._link.holes:
            asyncio.get_running_loop().call_later(0.5, self._arrive, pipe)
        else:
            pipe.popleft()()


class SimulatedBroker(Broker, frozen=True, kw_only=True):
    process: Any
    url: str | None = "mqtt://broker.invalid"


@connection_to.register(SimulatedBroker)
def _simulated_connection(broker, name, **options):
    return _Connection(broker.process, name, **options)


class _Connection(Connection):
    def __init__(self, process, name, **options):
        super().__init__(None, name, **options)
        self._process, self._hub, self._link = process, process.world.hub, process.link
        self._last_words = options["will"]
        self._open = None

    @property
    def connected(self):
        return self._open is not None

    def subscribe(self, subscriptions):
        self._subscriptions = subscriptions
        if session := self._open:
            session.send(partial(self._hub.subscribe, session, tuple(topic for topic, _ in subscriptions)))

    def send(self, outgoing):
        if (session := self._open) and (payload := self._process.payload(outgoing)) is not None:
            publish = partial(self._hub.publish, outgoing.topic, payload, outgoing.reliable, outgoing.retain)
            session.send(publish, outgoing.reliable)
            if outgoing.on_delivered:
                session.send(outgoing.on_delivered)

    async def _session(self):
        await asyncio.sleep(CONNECT_SECONDS if self._link.holes else 0.005)
        if self._hub.outages or self._link.holes:
            raise UserError("cannot connect to the broker")
        for older in [session for session in self._hub.sessions if session.will is self._last_words]:
            self._hub.drop(older)  # it has the same client id
        session = self._open = Session(self._hub, self._link, self._last_words, self._on_message)
        self._hub.sessions.append(session)
        try:
            self.subscribe(self._subscriptions)
            self._on_change(True)
            await self._keep_alive(session)
        finally:
            self._open = None
            session.ended.set()
            session.send(partial(self._hub.drop, session))
            self._on_change(False)
        raise UserError("lost the broker")

    async def _keep_alive(self, session):
        while True:
            try:
                return await asyncio.wait_for(session.ended.wait(), KEEPALIVE_SECONDS)
            except TimeoutError:
                if self._link.holes:
                    return self._hub.drop(session)
