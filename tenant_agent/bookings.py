"""Asking the controller about bookings: to make one, to cancel one, or to list them.

Each request has a short connection of its own, with no presence and no will. So it works whether or not the agent
is running, and neither the agent nor the controller takes it for a second one. It is sent every second until it is
answered, which is safe since repeating a request changes nothing.

That also makes a request for the list the harmless way to ask whether a controller knows an agent: `Recognition`.
"""

import asyncio
import contextlib
import secrets
from datetime import UTC, datetime

from bandmarket_protocol.broker import Broker, connection_to
from bandmarket_protocol.connection import Incoming, Outgoing
from bandmarket_protocol.messages import (
    ANSWER_SECONDS,
    LARGEST_MBPS,
    Booking,
    BookingAnswer,
    BookingRequest,
    Grant,
    MessageError,
    Presence,
    check_booking_id,
    decode,
)
from bandmarket_protocol.topics import Topics, check_tenant_ids
from bandmarket_runtime.errors import UserError
from bandmarket_runtime.tasks import at_most, background

_TRIES = 5  # a controller that is just starting, or taking over, misses the first


class BookingError(UserError):
    """The controller refused, or did not answer. The message says why."""


class BookingClient:
    """`Agent` and the commands use it. Bad arguments raise ValueError."""

    def __init__(self, agent: str, broker: Broker | str, pool: str) -> None:
        self._agent = agent
        self._broker = Broker(url=broker) if isinstance(broker, str) else broker
        self._topics = Topics(pool)

    async def book(self, tenant: str, mbps: float, start: datetime | None, end: datetime, name: str | None) -> Booking:
        name = secrets.token_hex(4) if name is None else name
        check_tenant_ids([tenant])
        check_booking_id(name)
        if not 0 < mbps <= LARGEST_MBPS:
            raise ValueError(f"the rate must be above 0 and at most {LARGEST_MBPS:g} Mbit/s, but is {mbps}")
        request = BookingRequest(
            request=secrets.token_hex(8),
            action="book",
            tenant=tenant,
            id=name,
            mbps=float(mbps),
            start=None if start is None else _in_utc(start),
            end=_in_utc(end),
        )
        return (await self._ask(request))[0]

    async def cancel(self, tenant: str, name: str) -> Booking:
        check_tenant_ids([tenant])
        check_booking_id(name)
        request = BookingRequest(request=secrets.token_hex(8), action="cancel", tenant=tenant, id=name)
        return (await self._ask(request))[0]

    async def bookings(self) -> list[Booking]:
        return await self._ask(BookingRequest(request=secrets.token_hex(8), action="list"))

    async def _ask(self, request: BookingRequest) -> list[Booking]:
        exchange = _Exchange(self._broker, self._topics, self._agent, request)
        await exchange.run("book", _TRIES)
        if exchange.answer is None:
            message = f"{exchange.problem or self._silence(exchange.controller_online)}."
            if exchange.sent and request.id:
                message += f" The request for {request.id} may still have got through; the list of bookings will tell."
            raise BookingError(message)
        if exchange.answer.refusal is not None:
            raise BookingError(f"refused: {exchange.answer.refusal}")
        return exchange.answer.bookings

    def _silence(self, controller_online: bool | None) -> str:
        if not controller_online:
            return f"no answer: no controller of the pool {self._topics.pool!r} is online"
        return (
            f"no answer in {ANSWER_SECONDS:g} s, though the controller is online. Ask its operator whether its version"
            f" takes bookings, whether it knows the agent {self._agent!r}, and whether the broker's ACL has the topics"
            " `book` and `bookings`"
        )


def _in_utc(instant: datetime) -> datetime:
    if instant.utcoffset() is None:
        raise ValueError(f"the time {instant} needs a time zone")
    return instant.astimezone(UTC)


class _Exchange:
    """One request, from connecting to hanging up. After `run`, its attributes say what came of it."""

    def __init__(self, broker: Broker, topics: Topics, agent: str, request: BookingRequest) -> None:
        self.answer: BookingAnswer | None = None
        self.sent = False
        self.controller_online: bool | None = None
        """None if the broker has no word of a controller."""
        self.problem: str | None = None
        """Why the broker was not connected at the end, if it was not."""
        self._broker = broker
        self._topics = topics
        self._agent = agent
        self._request = request
        self._listened_to = [topics.agent(agent, "bookings"), topics.controller]
        self._done = asyncio.Event()

    async def run(self, purpose: str, tries: int) -> None:
        """Send the request until it is answered, or has had its `tries`. `purpose` goes into the client id."""

        def send(connected: bool) -> None:
            if connected:
                self.sent = True
                connection.send(Outgoing(self._topics.agent(self._agent, "book"), self._request, reliable=True))

        def on_message(incoming: Incoming) -> None:
            with contextlib.suppress(MessageError):
                self._take(incoming)

        connection = connection_to(
            self._broker,
            f"bandmarket-{self._topics.pool}-{self._agent}-{purpose}",
            subscriptions=[(topic, 1) for topic in self._listened_to],
            will=None,
            on_message=on_message,
            on_change=send,
        )
        async with background(broker=connection.run()):
            for _ in range(tries):
                send(connection.connected)
                await at_most(ANSWER_SECONDS / _TRIES, self._done.wait())
                if self._done.is_set():
                    break
            self.problem = connection.problem

    def _take(self, incoming: Incoming) -> None:
        if incoming.topic == self._topics.controller:
            self.controller_online = decode(incoming.payload, Presence).online
            return
        answer = decode(incoming.payload, BookingAnswer)
        if answer.request == self._request.request and self.answer is None:
            self.answer = answer
            self._done.set()


class Recognition(_Exchange):
    """Finds out whether a controller knows this agent. It does if it answers a request for the list of bookings.

    One that is too old for bookings shows it by a grant that is still valid.
    """

    def __init__(self, broker: Broker, topics: Topics, agent: str) -> None:
        super().__init__(broker, topics, agent, BookingRequest(request=secrets.token_hex(8), action="list"))
        self._grant_topic = topics.agent(agent, "grant")
        self._listened_to.append(self._grant_topic)
        self._granted = False

    @property
    def known(self) -> bool:
        return self._done.is_set()

    def _take(self, incoming: Incoming) -> None:
        if incoming.topic == self._grant_topic:
            self._granted = decode(incoming.payload, Grant).expires_at > datetime.now(UTC)
        else:
            super()._take(incoming)
        if self.controller_online and self._granted:
            self._done.set()
