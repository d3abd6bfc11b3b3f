"""The one module that touches the MQTT client: a connection that keeps itself alive.

It reconnects with jittered backoff, subscribes again, and logs once per outage. `send` never waits,
so nothing here can hold up a deadline. What is sent while disconnected is dropped: the protocol
resends quotes, and says the rest again on connecting. presence.py builds on this.
"""

import asyncio
import contextlib
import logging
import math
import secrets
import socket
import ssl
from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import aiomqtt

from bandmarket_protocol.messages import Message, encode
from bandmarket_protocol.sizes import DEFAULT_MESSAGE_BYTES, LimitDetector
from bandmarket_runtime.addresses import Address
from bandmarket_runtime.errors import UserError, raise_first
from bandmarket_runtime.retries import Backoff, attempt
from bandmarket_runtime.waiting import at_most

KEEPALIVE_SECONDS = 10
CONNECT_SECONDS = 5
FIRST_RETRY_SECONDS = 0.1
LONGEST_RETRY_SECONDS = 4.0
DOT_ADVICE = "NATS before 2.10 carries no topic with a dot, so no agent's id or pool's name may have one there"
_TOPICS_AT_ONCE = 80  # with the longest names, a request still fits the smallest `max_message_bytes`
_BATCH = 64  # aiomqtt's cost per publish grows with the number in flight

log = logging.getLogger(__name__)

_client_log = logging.getLogger("bandmarket.mqtt-client")
_client_log.setLevel(logging.CRITICAL)  # it warns on every burst, and repeats errors that we report


@dataclass(frozen=True)
class Endpoint:
    """Everything needed to open a connection."""

    address: Address
    tls: ssl.SSLContext | None
    username: str | None
    password: str | None = field(repr=False)
    websocket_path: str | None = field(default=None, repr=False)
    """With its query, which may hold a token. None is plain MQTT."""

    def __str__(self) -> str:
        if self.websocket_path:
            return f"{'wss' if self.tls else 'ws'}://{self.address}{self.websocket_path.partition('?')[0]}"
        return f"{'mqtts' if self.tls else 'mqtt'}://{self.address}"


@dataclass(frozen=True, slots=True)
class Incoming:
    topic: str
    payload: bytes
    retained: bool


@dataclass(frozen=True, slots=True)
class Outgoing:
    topic: str
    message: Message | None
    """None clears what the topic retains."""
    reliable: bool = False
    """QoS 1, so that `on_delivered` means that the broker has it."""
    retain: bool = False
    on_delivered: Callable[[], None] | None = None


class Connection:
    """Owns the MQTT client, which it makes anew for each try, and the queue of what is still to be sent.

    The agent and the controller each keep `run` going as a task. `on_message` and `on_change` (True on connecting,
    False on losing the broker) are called on the event loop, and must not block. A subscription is a topic and its QoS.
    """

    def __init__(
        self,
        endpoint: Callable[[], Endpoint],
        name: str,
        *,
        subscriptions: Sequence[tuple[str, int]],
        will: Outgoing | None,
        on_message: Callable[[Incoming], None],
        on_change: Callable[[bool], None],
        max_message_bytes: int | None = None,
    ) -> None:
        self._endpoint = endpoint
        # Whoever knew this id could evict us by connecting with it.
        self._client_id = f"{name}-{secrets.token_hex(8)}"
        self._subscriptions = list(subscriptions)
        self._will = aiomqtt.Will(will.topic, _payload(will), qos=1, retain=True) if will else None
        self._on_message = on_message
        self._on_change = on_change
        self._outbox: asyncio.Queue[Outgoing] | None = None  # None while disconnected
        self._failure: str | None = None
        self._resubscribe = asyncio.Event()
        self._subscribed = asyncio.Event()
        self._max_message_bytes = max_message_bytes
        self._limit_detector = LimitDetector()
        self._dots_refused = False
        self._with_dots: dict[str, str] = {}  # our topics, by the names under which RabbitMQ delivers them

    @property
    def connected(self) -> bool:
        return self._outbox is not None

    @property
    def problem(self) -> str | None:
        """Why we are not connected, if we are not."""
        if self.connected:
            return None
        return self._failure or "not connected yet"

    @property
    def known_limit(self) -> int | None:
        """The broker's size limit, as configured or as its hang-ups suggest."""
        return min(filter(None, (self._max_message_bytes, self._limit_detector.limit)), default=None)

    @property
    def part_bytes(self) -> int:
        """The size under which to split what can be split."""
        wanted = self._max_message_bytes or DEFAULT_MESSAGE_BYTES
        return min(wanted, self._limit_detector.limit or wanted)

    def subscribe(self, subscriptions: Sequence[tuple[str, int]]) -> None:
        """Replace all subscriptions. The broker sends what they retain again."""
        self._subscriptions = list(subscriptions)
        self._resubscribe.set()
        if not self._with_dots and any("." in topic for topic, _ in subscriptions):
            self._subscribed.clear()  # publish nothing more until we know whether this broker takes dots

    def send(self, outgoing: Outgoing) -> None:
        if self._outbox is not None:
            self._outbox.put_nowait(outgoing)

    async def flush(self, seconds: float = 2.0) -> None:
        """Wait, briefly, until the broker has all that was sent."""
        if self._outbox is not None:
            await at_most(seconds, self._outbox.join())

    async def run(self) -> None:
        """Stay connected until cancelled."""
        clock = asyncio.get_running_loop().time
        backoff = Backoff(FIRST_RETRY_SECONDS, LONGEST_RETRY_SECONDS)
        while True:
            began = clock()
            error = await attempt(self._session(), UserError)
            if error:
                if not self._failure:
                    log.warning("%s; retrying until it is back", error)
                self._failure = str(error)
            if clock() - began > KEEPALIVE_SECONDS:  # a broker that accepts us and hangs up at once is still failing
                backoff.reset()
            await backoff.pause()

    async def _session(self) -> None:
        """One connection, from its handshake until it is lost. It always ends in an exception."""
        endpoint = self._endpoint()
        was_connected = False
        client = _client(endpoint, self._client_id, self._will, lambda message: self._receive(client, message))
        try:
            async with _opened(client):
                log.info("connected to the broker at %s", endpoint)
                self._failure = None
                was_connected = True
                await self._exchange(client)
        except aiomqtt.MqttError as error:
            if not was_connected:
                # NATS hangs up on a will whose topic it refuses, which aiomqtt reports as its own time-out.
                dotted = self._will and "." in self._will.topic and str(error) == "Operation timed out"
                advice = f" ({DOT_ADVICE})" if dotted else ""
                raise UserError(
                    f"cannot connect to the broker at {endpoint}: {error.__cause__ or error}{advice}"
                ) from None
            cause = self._limit_detector.explain(asyncio.get_running_loop().time()) or str(error.__cause__ or error)
            cause = "the connection was closed" if "Unspecified error" in cause else cause
            raise UserError(f"lost the broker at {endpoint}: {cause}") from None

    async def _exchange(self, client: aiomqtt.Client) -> None:
        self._outbox = asyncio.Queue()
        try:
            self._on_change(True)
            self._subscribed.clear()
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._follow_subscriptions(client), name="mqtt-subscribe")
                tasks.create_task(self._send_all(client, self._outbox), name="mqtt-send")
                await anext(client.messages)  # never yields, since we take them all; raises on disconnection
        except ExceptionGroup as errors:
            raise_first(errors)
        finally:
            self._outbox = None
            self._on_change(False)

    async def _follow_subscriptions(self, client: aiomqtt.Client) -> None:
        """Keep the broker's subscriptions equal to ours.

        Subscribing goes first, so that no message falls in between. Unsubscribing does not wait for its
        acknowledgement, which would queue behind a flood of messages that only the unsubscribing can end.
        """
        subscribed: set[str] = set()
        while True:
            self._resubscribe.clear()
            wanted = self._subscriptions
            wanted_topics = {topic for topic, _ in wanted}
            dropped = list(subscribed - wanted_topics)
            self._with_dots = {topic.replace(".", "/"): topic for topic in wanted_topics if "." in topic}
            answers = []
            async with asyncio.TaskGroup() as requests:  # with no time limit: the keepalive finds a dead broker
                for start in range(0, len(wanted), _TOPICS_AT_ONCE):
                    some = wanted[start : start + _TOPICS_AT_ONCE]
                    answers.append(requests.create_task(_subscribe(client, some, math.inf)))
                for start in range(0, len(dropped), _TOPICS_AT_ONCE):
                    requests.create_task(client.unsubscribe(dropped[start : start + _TOPICS_AT_ONCE], timeout=math.inf))
            refused = [topic for answer in answers for topic in answer.result()]
            if refused:
                log.error("the broker %s", _refusal(refused))
            if self._with_dots:
                self._dots_refused = set(refused) == set(self._with_dots.values())
            subscribed = wanted_topics
            if self._with_dots or not self._resubscribe.is_set():  # or else the next request may bring dots
                self._subscribed.set()
            await self._resubscribe.wait()

    async def _send_all(self, client: aiomqtt.Client, outbox: asyncio.Queue[Outgoing]) -> None:
        while True:
            batch = [await outbox.get()]
            while len(batch) < _BATCH and not outbox.empty():
                batch.append(outbox.get_nowait())
            await self._subscribed.wait()  # or we could miss the answer to what we say first
            if len(batch) == 1:
                await self._publish(client, batch[0])  # spares the task that `gather` would make
            else:
                await asyncio.gather(*(self._publish(client, outgoing) for outgoing in batch))
            for _ in batch:
                outbox.task_done()

    async def _publish(self, client: aiomqtt.Client, outgoing: Outgoing) -> None:
        if self._dots_refused and "." in outgoing.topic:  # the broker would hang up on it
            return
        payload = _payload(outgoing)
        largest = self._limit_detector.sent(outgoing.topic, len(payload), asyncio.get_running_loop().time())
        await client.publish(outgoing.topic, payload, int(outgoing.reliable), outgoing.retain, timeout=math.inf)
        if outgoing.reliable:
            self._limit_detector.accepted(largest)
            _acknowledge_now(client)
        if outgoing.on_delivered:
            outgoing.on_delivered()

    def _receive(self, client: aiomqtt.Client, message: aiomqtt.Message) -> None:
        _acknowledge_now(client)
        try:
            if self.connected:
                topic = self._with_dots.get(message.topic.value, message.topic.value)
                self._on_message(Incoming(topic, message.payload, message.retain))
        except Exception:  # inside the client's callback, it would silently end the connection
            log.exception("failed to handle a message on %s", message.topic)


async def probe(endpoint: Endpoint, topics: Sequence[str] = ()) -> None:
    """Connect once and subscribe to `topics`, or raise UserError. Nothing is published."""
    client = _client(endpoint, f"bandmarket-probe-{secrets.token_hex(8)}", None, lambda _: None)
    failure, refused = "cannot connect to", []
    try:
        async with _opened(client):
            failure = "cannot subscribe at"
            for start in range(0, len(topics), _TOPICS_AT_ONCE):
                some = [(topic, 0) for topic in topics[start : start + _TOPICS_AT_ONCE]]
                refused += await _subscribe(client, some, CONNECT_SECONDS)
    except aiomqtt.MqttError as error:
        raise UserError(f"{failure} the broker at {endpoint}: {error}") from None
    if refused:
        raise UserError(f"the broker at {endpoint} {_refusal(refused)}")


def _client(
    endpoint: Endpoint, client_id: str, will: aiomqtt.Will | None, receive: Callable[[aiomqtt.Message], None]
) -> aiomqtt.Client:
    class PassThroughQueue(asyncio.Queue[aiomqtt.Message]):
        """Passes each message on at once. That saves a task for each, and a flood backs up in TCP, not in memory."""

        def put_nowait(self, message: aiomqtt.Message) -> None:
            receive(message)

    return aiomqtt.Client(
        *endpoint.address,
        username=endpoint.username,
        password=endpoint.password,
        tls_context=endpoint.tls,
        identifier=client_id,
        will=will,
        keepalive=KEEPALIVE_SECONDS,
        timeout=CONNECT_SECONDS,
        max_inflight_messages=_BATCH,
        queue_type=PassThroughQueue,
        logger=_client_log,
        transport="websockets" if endpoint.websocket_path else "tcp",
        websocket_path=endpoint.websocket_path,
    )


@contextlib.asynccontextmanager
async def _opened(client: aiomqtt.Client) -> AsyncIterator[None]:
    """`async with client`, except that a handshake under way runs to its end, or its time limit.

    Cancelled in its handshake, aiomqtt leaves the socket open or, on Python 3.11, carries on as if it had not been.
    """
    async with contextlib.AsyncExitStack() as stack:
        stack.callback(client._client.disconnect)  # a handshake that times out leaves the socket open too
        handshake = asyncio.create_task(stack.enter_async_context(client), name="mqtt-handshake")
        try:
            await asyncio.shield(handshake)
        finally:
            await handshake
        _set_tcp_option(client, socket.TCP_NODELAY)
        yield


async def _subscribe(client: aiomqtt.Client, subscriptions: list[tuple[str, int]], seconds: float) -> list[str]:
    """Returns the topics that were refused."""
    codes: Sequence[Any] = await client.subscribe(subscriptions, timeout=seconds)
    return [topic for (topic, _), code in zip(subscriptions, codes, strict=False) if code.is_failure]


def _refusal(topics: list[str]) -> str:
    advice = f"{DOT_ADVICE}; on another broker, check" if all("." in topic for topic in topics) else "check"
    return f"refused the subscription to {', '.join(topics[:5])}; {advice} its ACL"


def _payload(outgoing: Outgoing) -> bytes:
    return b"" if outgoing.message is None else encode(outgoing.message)


def _acknowledge_now(client: aiomqtt.Client) -> None:
    """A broker with Nagle's algorithm on, as Mosquitto has by default, stalls 40 ms on a delayed ACK."""
    if hasattr(socket, "TCP_QUICKACK"):
        _set_tcp_option(client, socket.TCP_QUICKACK)


def _set_tcp_option(client: aiomqtt.Client, option: int) -> None:
    """aiomqtt has no public way to its paho client, and its own `socket_options` pass over a WebSocket."""
    connection = client._client.socket()
    connection = getattr(connection, "_socket", connection)
    if isinstance(connection, socket.socket):
        connection.setsockopt(socket.IPPROTO_TCP, option, 1)
