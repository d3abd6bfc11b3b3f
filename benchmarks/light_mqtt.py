"""The least of MQTT 3.1.1 that talks to Mosquitto, so that thousands of clients cost little more than their sockets.

It has no keep-alive, no retries and no checks, and is only for measuring.
"""

import asyncio
from collections.abc import Callable, Sequence
from typing import cast
from urllib.parse import urlsplit

_CONNECT, _PUBLISH, _PUBACK, _SUBSCRIBE, _SUBACK = 0x10, 0x30, 0x40, 0x82, 0x90
_QOS_1, _RETAIN = 0x02, 0x01
_CLEAN_SESSION, _RETAINED_WILL_AT_QOS_1 = 0x02, 0x2C
_PACKET_ID = b"\x00\x01"  # Mosquitto acknowledges each packet at once, so one id does for all

# Mosquitto's listening queue holds 100, and a client that finds it full waits a second or more.
_handshakes = asyncio.Semaphore(64)


def _field(data: bytes) -> bytes:
    return len(data).to_bytes(2) + data


def _packet(kind: int, body: bytes) -> bytes:
    header, length = bytearray([kind]), len(body)
    while length > 0x7F:
        header.append(length & 0x7F | 0x80)
        length >>= 7
    header.append(length)
    return bytes(header) + body


def publication(topic: bytes, payload: bytes, *, reliable: bool = False, retain: bool = False) -> bytes:
    return _packet(_PUBLISH | _QOS_1 * reliable | _RETAIN * retain, _field(topic) + _PACKET_ID * reliable + payload)


class LightClient(asyncio.Protocol):
    """One connection. `on_message` gets the topic and the payload of each message."""

    transport: asyncio.Transport

    def __init__(self, on_message: Callable[[bytes, bytes], None]) -> None:
        self.closed = asyncio.Event()
        self._on_message = on_message
        self._subscribed = asyncio.Event()
        self._unread = b""

    async def connect(
        self, broker: str, name: str, subscriptions: Sequence[tuple[bytes, int]], will: Sequence[bytes] = ()
    ) -> None:
        """Returns once subscribed. `will` is a topic and a payload."""
        address, flags = urlsplit(broker), _CLEAN_SESSION | _RETAINED_WILL_AT_QOS_1 * bool(will)
        hello = _field(b"MQTT") + bytes([4, flags, 0, 0]) + b"".join(map(_field, [name.encode(), *will]))
        filters = b"".join(_field(topic) + bytes([qos]) for topic, qos in subscriptions)
        async with _handshakes:
            await asyncio.get_running_loop().create_connection(lambda: self, address.hostname or "", address.port or 0)
            self.transport.write(_packet(_CONNECT, hello) + _packet(_SUBSCRIBE, _PACKET_ID + filters))
            await self._subscribed.wait()
        if self.closed.is_set():
            raise ConnectionError(f"the broker hung up on {name}; is its limit on open files too low?")

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast("asyncio.Transport", transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self.closed.set()
        self._subscribed.set()

    def data_received(self, data: bytes) -> None:
        data, start = self._unread + data, 0
        while body := _body_of_packet(data, start):
            self._take(data[start], data[body])
            start = body.stop
        self._unread = data[start:]

    def _take(self, kind: int, body: bytes) -> None:
        if kind & 0xF0 == _PUBLISH:
            topic_end = payload_start = 2 + int.from_bytes(body[:2])
            if kind & _QOS_1:
                payload_start += 2
                self.transport.write(_packet(_PUBACK, body[topic_end:payload_start]))
            self._on_message(body[2:topic_end], body[payload_start:])
        elif kind == _SUBACK:
            self._subscribed.set()


def _body_of_packet(data: bytes, start: int) -> slice | None:
    """None until all of the packet that begins at `start` is there."""
    length = 0
    for count, byte in enumerate(data[start + 1 : start + 5]):
        length |= (byte & 0x7F) << 7 * count
        if byte < 0x80:
            body = start + count + 2
            return slice(body, body + length) if body + length <= len(data) else None
    return None
