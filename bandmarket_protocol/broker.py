"""Where the broker is and how to sign in to it: the `[broker]` table of both configuration files.

A `Broker` holds the settings. Its `endpoint()` adds the secrets, and is what connection.py connects to.
"""

import functools
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from bandmarket_protocol.connection import Connection, Endpoint, probe
from bandmarket_runtime.addresses import Address, split_url
from bandmarket_runtime.credentials import TlsClient, read_secret

DEFAULT_URL = "mqtt://127.0.0.1:1883"
_PORTS = {"mqtt": 1883, "mqtts": 8883}


class Broker(TlsClient, frozen=True, kw_only=True):
    """An MQTT broker: `mqtt://host:1883`, or `mqtts://host:8883` for TLS."""

    url: str | None = None
    username: str | None = None
    password_env: str | None = None
    password_file: Path | None = None

    def __post_init__(self) -> None:
        url = split_url(self.url or DEFAULT_URL, "mqtt://host:1883", "mqtts://host:8883")
        self.check_tls(url.scheme == "mqtts", "mqtts")
        if (self.password_env or self.password_file) and not (self.username or url.username):
            raise ValueError("a password needs a username")

    def __repr__(self) -> str:
        """Only the host and port, since the URL may hold a password."""
        return f"Broker({urlsplit(self.url or DEFAULT_URL).netloc.rpartition('@')[2]})"

    def endpoint(self) -> Endpoint:
        """Read the secrets. Each connection does so anew, which picks up rotated ones."""
        url = urlsplit(self.url or DEFAULT_URL)
        password = read_secret("broker.password", self.password_file, self.password_env)
        return Endpoint(
            address=Address(url.hostname or "", url.port or _PORTS[url.scheme]),
            tls=self.tls("broker") if url.scheme == "mqtts" else None,
            username=self.username or (url.username and unquote(url.username)),
            password=password or (url.password and unquote(url.password)),
        )


async def probe_topics(broker: Broker, topics: list[str]) -> None:
    """Connect, and raise UserError naming those of `topics` that this broker will not carry.

    It only subscribes, so it is safe beside a running pool. Mosquitto accepts a subscription that its ACL forbids.
    """
    await probe(broker.endpoint(), topics)


@functools.singledispatch
def connection_to(broker: Broker, name: str, **options: Any) -> Connection:
    """A connection that is not yet open. The fault simulation registers its own for its kind of broker."""
    return Connection(broker.endpoint, name, **options)
