"""A connection to the broker that keeps itself alive. client.py carries its messages, in the order of outbox.py.

It reconnects with jittered backoff, subscribes again, and logs once per outage. `send` never waits,
so nothing here can hold up a deadline. What is sent while disconnected is dropped: the protocol
resends quotes, and says the rest again on connecting. presence.py builds on this.
"""

import asyncio
import logging
import random
import secrets
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from bandmarket_protocol.client import KEEPALIVE_SECONDS, Client, Endpoint, MqttError
from bandmarket_protocol.outbox import Outbox, Outgoing
from bandmarket_protocol.sizes import DEFAULT_MESSAGE_BYTES, LimitDetector
from bandmarket_runtime.errors import UserError
from bandmarket_runtime.tasks import Backoff, at_most, attempt, raise_first

__all__ = ["Connection", "Endpoint", "Incoming", "Outgoing", "try_connecting"]

CONNECT_SECONDS = 5
FIRST_RETRY_SECONDS = 0.1
LONGEST_RETRY_SECONDS = 4.0
DOT_ADVICE = "NATS before 2.10 carries no topic with a dot, so no agent's id or pool's name may have one there"
_TOPICS_AT_ONCE = 80  # with the longest names, a request still fits the smallest `max_message_bytes`

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Incoming:
    topic: str
    payload: bytes
    retained: bool


class Connection:
    """Owns the MQTT client, which it makes anew for each try, and the queue of what is still to be sent.

    The agent and the controller each keep `run` going as a task. `on_message` and `on_change` (True on connecting,
    False on losing the broker) are called on the event loop, and must not block. A subscription is a topic and its QoS.
    With `one_of_many`, thousands like it may lose the broker in the same instant, so it comes back at a random time.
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
        one_of_many: bool = False,
    ) -> None:
        self._endpoint = endpoint
        # Whoever knew this id could evict us by connecting with it.
        self._client_id = f"{name}-{secrets.token_hex(8)}"
        self._subscriptions = list(subscriptions)
        self._will = will
        self._one_of_many = one_of_many
        self._on_message = on_message
        self._on_change = on_change
        self._client: Client | None = None  # None while disconnected
        self._outbox = Outbox()
        self._failure: str | None = None
        self._resubscribe = asyncio.Event()
        self._subscribed = False
        self._max_message_bytes = max_message_bytes
        self._limit_detector = LimitDetector()
        self._dots_refused = False
        self._with_dots: dict[str, str] = {}  # our topics, by the names under which RabbitMQ delivers them

    @property
    def connected(self) -> bool:
        return self._client is not None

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
            self._subscribed = False  # publish nothing more until we know whether this broker takes dots

    def send(self, outgoing: Outgoing) -> None:
        if self._client:
            self._outbox.put(outgoing)
            self._client.wake()

    async def flush(self, seconds: float = 2.0) -> None:
        """Wait, briefly, until the broker has all that was sent."""
        await at_most(seconds, self._outbox.empty.wait())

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
                if self._one_of_many:
                    await asyncio.sleep(random.uniform(0, LONGEST_RETRY_SECONDS - FIRST_RETRY_SECONDS))
            await backoff.pause()

    async def _session(self) -> None:
        """One connection, from its handshake until it is lost. It always ends in an exception."""
        endpoint = self._endpoint()
        was_connected = False
        client = Client(
            endpoint,
            self._client_id,
            connect_seconds=CONNECT_SECONDS,
            will=self._will,
            receive=self._receive,
            publish_next=self._publish_next,
        )
        try:
            async with client.opened():
                log.info("connected to the broker at %s", endpoint)
                self._failure = None
                was_connected = True
                await self._exchange(client)
        except MqttError as error:
            if not was_connected:
                # NATS hangs up on a will whose topic it refuses, which aiomqtt reports as its own time-out.
                dotted = self._will and "." in self._will.topic and str(error) == "Operation timed out"
                advice = f" ({DOT_ADVICE})" if dotted else ""
                raise UserError(
                    f"cannot connect to the broker at {endpoint}: {error.__cause__ or error}{advice}"
                ) from None
            cause = self._limit_detector.explain(asyncio.get_running_loop().time()) or str(error.__cause__ or error)
            if "Unspecified error" in cause:  # paho's words for a hang-up
                cause = "the connection was closed"
            raise UserError(f"lost the broker at {endpoint}: {cause}") from None

    async def _exchange(self, client: Client) -> None:
        self._client, self._subscribed = client, False
        try:
            self._on_change(True)
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._follow_subscriptions(client), name="mqtt-subscribe")
                await client.until_lost()
        except ExceptionGroup as errors:
            raise_first(errors)
        finally:
            self._outbox.empty.set()  # nothing is left to wait for
            self._client, self._outbox = None, Outbox()
            self._on_change(False)

    async def _follow_subscriptions(self, client: Client) -> None:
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
            subscribing = []
            async with asyncio.TaskGroup() as requests:  # with no time limit: the keepalive finds a dead broker
                for start in range(0, len(wanted), _TOPICS_AT_ONCE):
                    some = wanted[start : start + _TOPICS_AT_ONCE]
                    subscribing.append(requests.create_task(client.subscribe(some)))
                for start in range(0, len(dropped), _TOPICS_AT_ONCE):
                    requests.create_task(client.unsubscribe(dropped[start : start + _TOPICS_AT_ONCE]))
            refused = [topic for request in subscribing for topic in request.result()]
            if refused:
                log.error("the broker %s", _refusal(refused))
            if self._with_dots:
                self._dots_refused = set(refused) == set(self._with_dots.values())
            subscribed = wanted_topics
            if self._with_dots or not self._resubscribe.is_set():  # or else the next request may bring dots
                self._subscribed = True
                client.wake()
            await self._resubscribe.wait()

    def _publish_next(self) -> bool:
        """Returns whether there was a message that may go."""
        if not (self._client and self._subscribed):  # or we could miss the answer to what we say first
            return False
        outgoing = self._outbox.take()
        if outgoing is None:
            return False
        if self._dots_refused and "." in outgoing.topic:  # the broker would hang up on it
            self._outbox.done()
            return True
        payload = outgoing.payload
        largest = self._limit_detector.sent(outgoing.topic, len(payload), asyncio.get_running_loop().time())
        acknowledged = partial(self._delivered, self._outbox, outgoing, largest) if outgoing.reliable else None
        self._client.publish(outgoing.topic, payload, retain=outgoing.retain, acknowledged=acknowledged)
        if not acknowledged:
            self._delivered(self._outbox, outgoing, 0)
        return True

    def _delivered(self, outbox: Outbox, outgoing: Outgoing, accepted_bytes: int) -> None:
        self._limit_detector.accepted(accepted_bytes)
        outbox.done()
        if outgoing.on_delivered:
            outgoing.on_delivered()

    def _receive(self, topic: str, payload: bytes, retained: bool) -> None:
        try:
            if self._client:
                self._on_message(Incoming(self._with_dots.get(topic, topic), payload, retained))
        except Exception:  # inside the client's callback, it would silently end the connection
            log.exception("failed to handle a message on %s", topic)


async def try_connecting(endpoint: Endpoint, topics: Sequence[str] = ()) -> None:
    """Connect once and subscribe to `topics`, or raise UserError. Nothing is published."""
    client = Client(endpoint, f"bandmarket-probe-{secrets.token_hex(8)}", connect_seconds=CONNECT_SECONDS)
    failure, refused = "cannot connect to", []
    try:
        async with client.opened():
            failure = "cannot subscribe at"
            for start in range(0, len(topics), _TOPICS_AT_ONCE):
                some = [(topic, 0) for topic in topics[start : start + _TOPICS_AT_ONCE]]
                refused += await client.subscribe(some, CONNECT_SECONDS)
    except MqttError as error:
        raise UserError(f"{failure} the broker at {endpoint}: {error}") from None
    if refused:
        raise UserError(f"the broker at {endpoint} {_refusal(refused)}")


def _refusal(topics: list[str]) -> str:
    advice = f"{DOT_ADVICE}; on another broker, check" if all("." in topic for topic in topics) else "check"
    return f"refused the subscription to {', '.join(topics[:5])}; {advice} its ACL"
