"""Addresses, written `host:port`, and URLs."""

import contextlib
import ipaddress
import socket
from typing import NamedTuple, Self
from urllib.parse import SplitResult, urlsplit

from bandmarket_runtime.errors import UserError


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        host, _, port = text.rpartition(":")
        if not (host and port.isascii() and port.isdecimal() and int(port) < 2**16):
            raise ValueError(f'{text!r} is not an address; write it like "127.0.0.1:9810" or "[::1]:9810"')
        return cls(host.strip("[]"), int(port))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    def listen(self, key: str) -> socket.socket:
        """Take the port. `key` is the setting to blame if that fails."""
        family = socket.AF_INET6 if ":" in self.host else socket.AF_INET
        try:
            return socket.create_server(self, family=family, backlog=1024)
        except OSError as error:
            reason = str(error.strerror).partition(" (while")[0]  # what follows repeats the address
            raise UserError(f"cannot listen on {self} ({key}): {reason}") from None


def split_url(text: str, *examples: str) -> SplitResult:
    """Check that a URL has a host, and the scheme of one of the examples. Errors omit it, as it may hold a secret."""
    with contextlib.suppress(ValueError):
        url = urlsplit(text)
        if url.scheme in (urlsplit(example).scheme for example in examples) and url.hostname and url.port != 0:
            url.hostname.encode("idna")  # fails here for a name that would make the resolver raise later
            return url
    raise ValueError(f"url must look like {' or '.join(examples)}")
