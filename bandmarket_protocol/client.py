"""The one module that touches the MQTT client: aiomqtt, with a cheaper way between its paho client and the event loop.

aiomqtt connects, subscribes and reports a lost connection, and paho speaks MQTT, TLS and WebSockets. Left alone, they
spend most of a message's time on waiting and on system calls:

    left alone                                               here
    a task and an event for each publish                     a plain call; acknowledgements are checked after a read
    a writer added to the loop and removed for each packet   written at once; a writer only while the socket is full
    three reads for a packet, and one packet a turn          one read for all the packets that have come
    a task that wakes every second                           a timer

This takes three private names: aiomqtt's `_client` and `_disconnected`, and paho's `_sock_recv`. A fourth, `_socket`,
finds the TCP socket under a WebSocket. So pyproject.toml bounds both libraries to the minor versions that are tested.
"""

import asyncio
import contextlib
import io
import logging
import math
import socket
import ssl
from collections import deque
from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import aiomqtt
from aiomqtt import MqttError

from bandmarket_protocol.outbox import Outgoing
from bandmarket_runtime.endpoints import Address

__all__ = ["KEEPALIVE_SECONDS", "Client", "Endpoint", "MqttError"]

KEEPALIVE_SECONDS = 10
_TICK_SECONDS = KEEPALIVE_SECONDS / 5  # a ping may be this late; a broker allows it half of the keepalive
_TURN_BYTES = 32 * 1024  # read in one turn of the loop. A flood then backs up in TCP, not in memory
_TURN_MESSAGES = 128  # published in one turn
# Only Linux has these two.
_QUICKACK: int | None = getattr(socket, "TCP_QUICKACK", None)
_CORK: int | None = getattr(socket, "TCP_CORK", None)

_client_log = logging.getLogger("bandmarket.mqtt-client")
_client_log.setLevel(logging.CRITICAL)  # it repeats errors that we report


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


class Client:
    """One try at a connection. It hands each message to `receive`, as its topic, payload and whether it was retained.

    It pulls what it sends: whenever the socket has room, it calls `publish_next` until that returns False. That
    function calls `publish` for one message. Call `wake` when there is something new to pull.
    """

    def __init__(
        self,
        endpoint: Endpoint,
        client_id: str,
        *,
        connect_seconds: float,
        will: Outgoing | None = None,
        receive: Callable[[str, bytes, bool], None] = lambda *_: None,
        publish_next: Callable[[], bool] = lambda: False,
    ) -> None:
        self._mqtt = aiomqtt.Client(
            *endpoint.address,
            username=endpoint.username,
            password=endpoint.password,
            tls_context=endpoint.tls,
            identifier=client_id,
            will=aiomqtt.Will(will.topic, will.payload, qos=1, retain=True) if will else None,
            keepalive=KEEPALIVE_SECONDS,
            timeout=connect_seconds,
            max_inflight_messages=0,  # no limit here, since the outbox has one
            logger=_client_log,
            transport="websockets" if endpoint.websocket_path else "tcp",
            websocket_path=endpoint.websocket_path,
        )
        self._loop = asyncio.get_running_loop()
        self._publish_next = publish_next
        self._plain_tcp = not (endpoint.tls or endpoint.websocket_path)
        self._unacknowledged: deque[tuple[Any, Callable[[], None]]] = deque()
        self._received = io.BytesIO()
        self._hung_up = False
        self._will_write = False  # `_write` is running, or is sure to
        self._socket_full = False
        self._timer: asyncio.TimerHandle | None = None

        paho: Any = self._mqtt._client
        self._paho = paho
        self._receive_from_socket, paho._sock_recv = paho._sock_recv, self._take_received
        paho.disable_logger()
        paho.on_publish = None  # to call it, paho would build two large objects for each message
        paho.on_message = lambda _, __, message: receive(message.topic, message.payload, message.retain)
        # These two are also called in the thread that connects.
        paho.on_socket_open = lambda *_: self._loop.call_soon_threadsafe(self._watch_socket)
        paho.on_socket_register_write = lambda *_: self._will_write or self._loop.call_soon_threadsafe(self.wake)
        paho.on_socket_unregister_write = None
        paho.on_socket_close = lambda _, __, closing: self._forget_socket(closing)

    @contextlib.asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        """Connected inside the block. A handshake under way runs to its end, or its time limit.

        Cancelled in its handshake, aiomqtt leaves the socket open or, on Python 3.11, carries on as if it had not been.
        """
        async with contextlib.AsyncExitStack() as stack:
            stack.callback(self.wake)
            stack.callback(self._paho.disconnect)  # a handshake that times out leaves the socket open too
            handshake = asyncio.create_task(stack.enter_async_context(self._mqtt), name="mqtt-handshake")
            try:
                await asyncio.shield(handshake)
            finally:
                await handshake
            self._set_tcp_option(socket.TCP_NODELAY)
            yield

    async def until_lost(self) -> None:
        """Ends by raising MqttError."""
        await anext(self._mqtt.messages)  # never yields, since `receive` takes them all

    async def subscribe(self, subscriptions: list[tuple[str, int]], seconds: float = math.inf) -> list[str]:
        """Returns the topics that were refused."""
        codes: Sequence[Any] = await self._mqtt.subscribe(subscriptions, timeout=seconds)
        return [topic for (topic, _), code in zip(subscriptions, codes, strict=False) if code.is_failure]

    async def unsubscribe(self, topics: list[str]) -> None:
        await self._mqtt.unsubscribe(topics, timeout=math.inf)

    def publish(self, topic: str, payload: bytes, *, retain: bool, acknowledged: Callable[[], None] | None) -> None:
        """With `acknowledged` it goes at QoS 1, and that is called once the broker has it."""
        receipt = self._paho.publish(topic, payload, 1 if acknowledged else 0, retain)
        if acknowledged:
            self._unacknowledged.append((receipt, acknowledged))

    def wake(self) -> None:
        if not self._will_write:
            self._will_write = True
            self._loop.call_soon(self._guarded, self._write)

    def _watch_socket(self) -> None:
        if connection := self._paho.socket():
            self._loop.add_reader(connection.fileno(), self._guarded, self._read_and_answer)
            self._keep_alive()

    def _forget_socket(self, connection: socket.socket) -> None:
        if self._timer:
            self._timer.cancel()
        if connection.fileno() >= 0 and not self._loop.is_closed():
            self._loop.remove_reader(connection.fileno())
            self._loop.remove_writer(connection.fileno())

    def _guarded(self, step: Callable[[], object]) -> None:
        """An error in one of the loop's callbacks ends the connection, as in aiomqtt's own."""
        try:
            step()
        except Exception as error:
            self._will_write = False
            if not self._mqtt._disconnected.done():
                self._mqtt._disconnected.set_exception(error)

    def _keep_alive(self) -> None:
        self._timer = self._loop.call_later(_TICK_SECONDS, self._guarded, self._keep_alive)
        self._paho.loop_misc()

    def _read_and_answer(self) -> None:
        self._will_write = True
        self._read()
        while self._unacknowledged and self._unacknowledged[0][0].is_published():  # a broker acknowledges in order
            self._unacknowledged.popleft()[1]()
        if not self._write():
            # No packet carries TCP's ACK, and a broker with Nagle's algorithm on, like Mosquitto, stalls 40 ms for it.
            self._set_tcp_option(_QUICKACK)

    def _read(self) -> None:
        """Take a turn's worth from the socket, and have paho handle all the packets in it."""
        allowance = _TURN_BYTES
        while self._paho.socket() and (allowance > 0 or self._decrypted_bytes_wait()):
            try:
                chunk = self._receive_from_socket(_TURN_BYTES)
            except BlockingIOError:
                if self._decrypted_bytes_wait():
                    continue
                return
            except OSError:
                chunk = b""
            self._received, self._hung_up = io.BytesIO(chunk), not chunk
            while not self._paho.loop_read() and self._received.tell() < len(chunk):
                pass
            # Plain TCP gives all that it has. TLS and WebSockets give one record or frame at a time.
            allowance = 0 if self._plain_tcp else allowance - len(chunk)

    def _decrypted_bytes_wait(self) -> bool:
        """The loop cannot see these, so it would not call us again for them."""
        return not self._plain_tcp and self._paho.socket().pending() > 0

    def _take_received(self, size: int) -> bytes:
        """What paho calls in place of reading the socket."""
        data = self._received.read(size)
        if not (data or self._hung_up):
            raise BlockingIOError
        return data

    def _write(self) -> bool:
        """Pull a turn's worth of messages, and write what the socket takes. Returns whether there was anything."""
        self._will_write, pulled = True, 0
        while pulled < _TURN_MESSAGES and not self._socket_full and self._paho.socket() and self._publish_next():
            pulled += 1
        had_packets: bool = self._paho.want_write()
        if pulled > 1:  # a TCP segment for many packets, not one for each
            self._set_tcp_option(_CORK)
        self._paho.loop_write()
        if pulled > 1:
            self._set_tcp_option(_CORK, on=False)
        self._will_write = False
        if connection := self._paho.socket():
            was_full, self._socket_full = self._socket_full, self._paho.want_write()
            if self._socket_full and not was_full:
                self._loop.add_writer(connection.fileno(), self._guarded, self._write)
            elif was_full and not self._socket_full:
                self._loop.remove_writer(connection.fileno())
            if not self._socket_full and (was_full or pulled == _TURN_MESSAGES):
                self.wake()
        return had_packets

    def _set_tcp_option(self, option: int | None, *, on: bool = True) -> None:
        """aiomqtt's own `socket_options` are set only once, and pass over a WebSocket."""
        connection = self._paho.socket()
        connection = getattr(connection, "_socket", connection)
        if option is not None and isinstance(connection, socket.socket):
            connection.setsockopt(socket.IPPROTO_TCP, option, on)
