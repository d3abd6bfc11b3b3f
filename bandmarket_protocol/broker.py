"""Where the broker is and how to sign in to it: the `[broker]` table of both configuration files.

A `Broker` holds the settings. Its `endpoint()` adds the secrets, and is what client.py connects to.
"""

import functools
import string
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote, urlsplit

from msgspec import structs

from bandmarket_protocol.connection import Connection, Endpoint, try_connecting
from bandmarket_protocol.sizes import SMALLEST_MESSAGE_BYTES
from bandmarket_runtime.endpoints import Address, TlsClient, read_secret, split_url

DEFAULT_URL = "mqtt://127.0.0.1:1883"
_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
_SECURE = ("mqtts", "wss")


class Broker(TlsClient, frozen=True, kw_only=True):
    """An MQTT broker: `mqtt://host:1883`, or `mqtts://host:8883` for TLS. Over WebSockets, `ws://` or `wss://`."""

    url: str | None = None
    username: str | None = None
    password_env: str | None = None
    password_file: Path | None = None
    max_message_bytes: int | None = None
    """The broker's limit on the size of a packet."""

    def __post_init__(self) -> None:
        url = split_url(
            self.url or DEFAULT_URL, "mqtt://host:1883", "mqtts://host:8883", "ws://host/path", "wss://host/path"
        )
        self.check_tls(url.scheme in _SECURE, "wss" if url.scheme == "ws" else "mqtts")
        for key in ("password_file", "ca_file", "cert_file", "key_file"):  # an application may well pass strings
            if getattr(self, key):
                structs.force_setattr(self, key, Path(getattr(self, key)))
        if self.max_message_bytes is not None and self.max_message_bytes < SMALLEST_MESSAGE_BYTES:
            raise ValueError(f"max_message_bytes must be at least {SMALLEST_MESSAGE_BYTES}")
        if (self.password_env or self.password_file) and not (self.username or url.username):
            raise ValueError("a password needs a username")

    def __repr__(self) -> str:
        """Only the host and port, since the URL may hold a password."""
        return f"Broker({urlsplit(self.url or DEFAULT_URL).netloc.rpartition('@')[2]})"

    def endpoint(self) -> Endpoint:
        """Read the secrets. Each connection does so anew, which picks up rotated ones."""
        url = urlsplit(self.url or DEFAULT_URL)
        password = read_secret("broker.password", self.password_file, self.password_env)
        path = (url.path or "/") + (f"?{url.query}" if url.query else "")
        return Endpoint(
            address=Address(url.hostname or "", url.port or _PORTS[url.scheme]),
            tls=self.tls("broker") if url.scheme in _SECURE else None,
            username=self.username or (url.username and unquote(url.username)),
            password=password or (url.password and unquote(url.password)),
            websocket_path=quote(path, safe=string.punctuation) if url.scheme in ("ws", "wss") else None,
        )


async def check_broker(broker: Broker, topics: Sequence[str] = ()) -> None:
    """Connect once. Raises UserError if that fails, or to name those of `topics` that this broker will not carry.

    It only subscribes, so it is safe beside a running pool. Mosquitto accepts a subscription that its ACL forbids.
    """
    await try_connecting(broker.endpoint(), topics)


@functools.singledispatch
def connection_to(broker: Broker, name: str, **options: Any) -> Connection:
    """A connection that is not yet open. The fault simulation registers its own for its kind of broker."""
    return Connection(broker.endpoint, name, max_message_bytes=broker.max_message_bytes, **options)
