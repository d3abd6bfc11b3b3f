"""The one module that touches the MQTT client: aiomqtt, with a cheaper way between its paho client and the event loop.

paho speaks MQTT, TLS and WebSockets, and has no event loop. aiomqtt connects, subscribes and reports a lost connection,
and ties paho to the loop by setting its callbacks. Left alone, the two spend most of a message's time on waiting and
on system calls, and a round is thousands of messages against a deadline. So `Client._take_over_paho` cuts that tie,
and makes its own:

    left alone                                               here
    a task and an event for each publish                     a plain call; acknowledgements are checked after a read
    a queue and a task for each message that comes           a plain call
    a writer added to the loop and removed for each packet   written at once; a writer only while the socket is full
    three reads for a packet, and one packet a turn          one read for all the packets that have come
    a task that wakes every second                           a timer

    socket ──▶ `_read` ──▶ a buffer ──▶ `_take_received` ──▶ paho parses ──▶ the owner's `receive`
    the owner's `publish_next` ──▶ `publish` ──▶ paho's queue ──▶ `_write` ──▶ socket

This relies on things that neither library promises. So both pyproject.toml files bound them to the minor versions that
are tested, and this is what to look for in their source before raising a bound:

    we rely on                                       or else
    aiomqtt keeps paho's client in `_client`         AttributeError, as a `Client` is made
    paho has a method `_sock_recv`                   the same
    paho reads through nothing but that method       it never sees what `_read` took, and `_parse` spins for ever
    aiomqtt sets paho's callbacks only in __init__   its own replace ours, and no message reaches `receive`
    aiomqtt watches the future `_disconnected`       an error while reading or writing no longer ends the connection
    paho's WebSocket keeps its TCP in `_socket`      no error, but no TCP options either: exchanges stall for 40 ms

mypy checks the two names of aiomqtt's. tests/bandmarket_protocol has a burst go through a real broker on each of the
four transports, which shows a break in the first four lines. The last two fail quietly.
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
        self._receive = receive
        self._publish_next = publish_next
        self._plain_tcp = not (endpoint.tls or endpoint.websocket_path)
        self._unacknowledged: deque[tuple[Any, Callable[[], None]]] = deque()  # paho's receipts, and whom to tell
        self._received = io.BytesIO()  # read from the socket, and not yet by paho
        self._hung_up = False
        self._will_write = False  # `_write` is running, or is sure to
        self._socket_full = False
        self._timer: asyncio.TimerHandle | None = None

        self._paho: Any = self._mqtt._client
        self._receive_from_socket = self._paho._sock_recv  # the original, which also decrypts and unwraps
        self._take_over_paho()

    def _take_over_paho(self) -> None:
        """Replace what aiomqtt has set for messages and for the socket.

        Its callbacks for connecting, subscribing and disconnecting stay, so those methods of aiomqtt's still work.
        Its `publish` would wait in vain, and its `messages` stay empty.
        """
        paho = self._paho
        # paho asks for a packet's type, length and body one by one. From our buffer, that takes no system calls.
        paho._sock_recv = self._take_received
        paho.on_message = self._on_message
        # To call this, paho would build two large objects for each message. `_read_and_answer` asks it instead.
        paho.on_publish = None
        paho.disable_logger()  # or it makes a call to the log for each packet

        paho.on_socket_open = self._on_socket_open
        paho.on_socket_close = self._on_socket_close
        # Never None: paho would then write each packet as it is queued, and tell nobody of a full socket.
        paho.on_socket_register_write = self._on_packet_queued
        paho.on_socket_unregister_write = None  # `_write` sees for itself when the queue is empty

    @contextlib.asynccontextmanager
    async def opened(self) -> AsyncIterator[None]:
        """Connected inside the block. A handshake under way runs to its end, or its time limit.

        Cancelled in its handshake, aiomqtt leaves the socket open or, on Python 3.11, carries on as if it had not been.
        """
        async with contextlib.AsyncExitStack() as stack:
            # A handshake that times out leaves the socket open too. On the way out these two run last, and in
            # reverse: paho queues its goodbye, and closes the socket once `_write` has sent that.
            stack.callback(self.wake)
            stack.callback(self._paho.disconnect)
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
        """Have `_write` run soon. However many calls come before it does, it runs once."""
        if not self._will_write:
            self._will_write = True
            self._loop.call_soon(self._guarded, self._write)

    # paho's callbacks. It passes itself and its user data to each, and we need neither.

    def _on_message(self, _paho: object, _data: object, message: Any) -> None:
        self._receive(message.topic, message.payload, message.retain)

    def _on_socket_open(self, _paho: object, _data: object, _socket: object) -> None:
        """Called in the thread in which aiomqtt connects."""
        self._loop.call_soon_threadsafe(self._watch_socket)

    def _on_packet_queued(self, _paho: object, _data: object, _socket: object) -> None:
        """paho has something to write. For the first packet, it says so in the thread that connects."""
        # Most packets are queued by `_write` itself, or just before it. Waking the loop would cost a system call.
        if not self._will_write:
            self._loop.call_soon_threadsafe(self.wake)

    def _on_socket_close(self, _paho: object, _data: object, closing: socket.socket) -> None:
        if self._timer:
            self._timer.cancel()
        if closing.fileno() >= 0 and not self._loop.is_closed():
            self._loop.remove_reader(closing.fileno())
            self._loop.remove_writer(closing.fileno())

    # The event loop's callbacks. Any call of paho's may close the socket, after which `socket()` is None.

    def _watch_socket(self) -> None:
        if connection := self._paho.socket():
            self._loop.add_reader(connection.fileno(), self._guarded, self._read_and_answer)
            self._keep_alive()

    def _guarded(self, step: Callable[[], object]) -> None:
        """An error in one of the loop's callbacks ends the connection, as in aiomqtt's own."""
        try:
            step()
        except Exception as error:
            self._will_write = False
            if not self._mqtt._disconnected.done():
                self._mqtt._disconnected.set_exception(error)  # which `until_lost` then raises from

    def _keep_alive(self) -> None:
        self._timer = self._loop.call_later(_TICK_SECONDS, self._guarded, self._keep_alive)
        self._paho.loop_misc()  # sends a ping when one is due, and hangs up if the last had no answer

    def _read_and_answer(self) -> None:
        """The socket is readable. What the messages set off is written in the same turn of the loop."""
        self._will_write = True
        self._read()
        while self._unacknowledged:
            receipt, acknowledged = self._unacknowledged[0]
            if not receipt.is_published():  # a broker acknowledges in order, so neither is any later one
                break
            self._unacknowledged.popleft()
            acknowledged()
        had_packets = self._write()
        if not had_packets:
            # No packet carries TCP's ACK, and a broker with Nagle's algorithm on, like Mosquitto, stalls 40 ms for it.
            self._set_tcp_option(_QUICKACK)

    def _read(self) -> None:
        """Take a turn's worth from the socket, and have paho handle all the packets in it."""
        allowance = _TURN_BYTES
        while self._paho.socket() and (allowance > 0 or self._decrypted_bytes_wait()):
            try:
                chunk = self._receive_from_socket(_TURN_BYTES)
            except BlockingIOError:
                if self._decrypted_bytes_wait():  # a WebSocket says this in the middle of a frame too
                    continue
                return
            except OSError:
                chunk = b""  # a broken connection ends like one that was closed
            self._parse(chunk)
            # Plain TCP gives all that it has. TLS and WebSockets give one record or frame at a time.
            allowance = 0 if self._plain_tcp else allowance - len(chunk)

    def _parse(self, chunk: bytes) -> None:
        """Feed paho the whole chunk. It keeps a packet that is cut off for the next. An empty chunk is a hang-up."""
        self._received = io.BytesIO(chunk)
        self._hung_up = not chunk
        while True:
            error = self._paho.loop_read()  # may stop after one packet. On an error it has closed the socket
            if error or self._received.tell() == len(chunk):
                return

    def _decrypted_bytes_wait(self) -> bool:
        """Whether TLS holds bytes that have left the socket. The loop would not call us again for these."""
        return not self._plain_tcp and self._paho.socket().pending() > 0

    def _take_received(self, size: int) -> bytes:
        """What paho calls in place of reading the socket. Like a socket, it blocks when empty, or ends with b""."""
        data = self._received.read(size)
        if not data and not self._hung_up:
            raise BlockingIOError
        return data

    def _write(self) -> bool:
        """Pull a turn's worth of messages, and write what the socket takes. Returns whether there was anything."""
        self._will_write = True
        pulled = 0
        # While the socket is full, messages stay in the outbox, where an urgent one can still overtake them.
        while pulled < _TURN_MESSAGES and not self._socket_full and self._paho.socket():
            if not self._publish_next():
                break
            pulled += 1
        had_packets: bool = self._paho.want_write()
        if pulled > 1:  # a TCP segment for many packets, not one for each
            self._set_tcp_option(_CORK)
        self._paho.loop_write()
        if pulled > 1:
            self._set_tcp_option(_CORK, on=False)
        self._will_write = False

        if connection := self._paho.socket():
            was_full = self._socket_full
            self._socket_full = self._paho.want_write()  # it has packets left, which the socket did not take
            if self._socket_full:
                if not was_full:
                    self._loop.add_writer(connection.fileno(), self._guarded, self._write)
            elif was_full:
                self._loop.remove_writer(connection.fileno())
                self.wake()  # nothing was pulled in this turn
            elif pulled == _TURN_MESSAGES:
                self.wake()  # there may be more
        return had_packets

    def _set_tcp_option(self, option: int | None, *, on: bool = True) -> None:
        """aiomqtt's own `socket_options` are set only once, and pass over a WebSocket."""
        connection = self._paho.socket()
        connection = getattr(connection, "_socket", connection)  # paho's WebSocket wraps the real one
        if option is not None and isinstance(connection, socket.socket):
            connection.setsockopt(socket.IPPROTO_TCP, option, on)
