"""Where a server is and how to sign in to it: addresses, URLs, secrets and TLS.

A secret is never in the configuration itself, which names a file or a variable. No error here ever quotes one.
"""

import contextlib
import ipaddress
import os
import socket
import ssl
from pathlib import Path
from typing import NamedTuple, Self
from urllib.parse import SplitResult, urlsplit

from bandmarket_runtime.config import Section
from bandmarket_runtime.errors import UserError


class Address(NamedTuple):
    """A host and a port, written like `127.0.0.1:9810` or `[::1]:9810`."""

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


def read_secret(key: str, file: Path | None, variable: str | None) -> str | None:
    """The value of the pair of settings `<key>_file` and `<key>_env`, if either is given."""
    if file and variable:
        raise UserError(f"give {key}_file or {key}_env, not both")
    if file:
        place = f"{key}_file: {file}"
        try:
            text = file.read_text("utf-8-sig")
        except OSError as error:
            raise UserError(f"{place}: {error.strerror}") from None
        except UnicodeError:
            raise UserError(f"{place}: not UTF-8 text") from None
    elif variable:
        place = f"{key}_env: the variable {variable}"
        text = os.environ.get(variable, "")
    else:
        return None
    secret = text.rstrip("\r\n")
    if not secret or not secret.isprintable():
        raise UserError(f"{place} must hold one line of text, but is empty, unset or longer")
    return secret


class TlsClient(Section, frozen=True, kw_only=True):
    """The keys of any table that names a server."""

    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None

    def check_tls(self, secure: bool, scheme: str) -> None:
        if not secure and (self.ca_file or self.cert_file):
            raise ValueError(f"ca_file and cert_file need a url that starts with {scheme}://")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")

    def tls(self, table: str) -> ssl.SSLContext:
        """Read the certificates. `table` is the part of the file to blame if that fails."""
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
        except OSError as error:
            raise UserError(f"{table}.ca_file: {self.ca_file}: {error.strerror}") from None
        if self.cert_file:
            try:
                # With no password given, OpenSSL would ask for an encrypted key's on the terminal.
                context.load_cert_chain(self.cert_file, self.key_file, password="")
            except OSError as error:
                raise UserError(f"{table}.cert_file and key_file: {self.cert_file}: {error.strerror}") from None
        return context
