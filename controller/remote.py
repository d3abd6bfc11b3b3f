"""An HTTP server that the controller calls: its settings, and one request with its errors in words."""

import base64
import contextlib
import ipaddress
import urllib.request
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import aiohttp

from bandmarket_runtime.config import Duration
from bandmarket_runtime.endpoints import TlsClient, read_secret, split_url
from bandmarket_runtime.errors import UserError

_MAX_REPLY_BYTES = 512 * 2**20


class OverLimitError(UserError):
    """The reply took too long or was too large. Asking for less may work."""


class Remote(TlsClient, frozen=True, kw_only=True):
    """The keys that `[prometheus]` and `[enforce.webhook]` share. In the methods, `table` is that name, for errors."""

    url: str
    username: str | None = None
    password_file: Path | None = None
    password_env: str | None = None
    token_file: Path | None = None
    token_env: str | None = None
    timeout: Duration = Duration(seconds=30)

    def __post_init__(self) -> None:
        url = split_url(self.url, "http://host:port/path", "https://host:port/path")
        self.check_tls(url.scheme == "https", "https")
        if url.username or url.password:
            raise ValueError("keep credentials out of the url: use username, and password_file or password_env")
        if bool(self.username) != bool(self.password_file or self.password_env):
            raise ValueError("username goes with password_file or password_env")
        if self.username and (self.token_file or self.token_env):
            raise ValueError("give a username or a token, not both")
        if not self.timeout:
            raise ValueError("timeout must be longer than 0s")

    @property
    def origin(self) -> str:
        """For messages. A path may hold a secret."""
        return urlsplit(self.url)._replace(path="", query="", fragment="").geturl()

    def credentials(self, table: str) -> dict[str, Any]:
        """Read the secrets, as arguments for aiohttp."""
        password = read_secret(f"{table}.password", self.password_file, self.password_env)
        token = read_secret(f"{table}.token", self.token_file, self.token_env)
        headers = {}
        if password:
            headers["Authorization"] = "Basic " + base64.b64encode(f"{self.username}:{password}".encode()).decode()
        elif token:
            headers["Authorization"] = f"Bearer {token}"
        return {"headers": headers, "ssl": self.tls(table) if self.url.lower().startswith("https") else True}

    async def post(
        self, table: str, path: str, body: Any, headers: dict[str, str], reply_headers: dict[str, str] | None = None
    ) -> tuple[int, bytes]:
        """The status and the content of the reply. Redirects are not followed.

        `reply_headers` is filled with the reply's, by their names in lower case.
        """
        options = self.credentials(table)
        options["headers"] |= headers
        url = self.url.rstrip("/") + path if path else self.url
        proxy = proxy_for(url)
        way = f"{self.origin} through the proxy {urlsplit(proxy).hostname}" if proxy else self.origin
        try:
            async with (
                aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(self.timeout.total_seconds())) as session,
                session.post(url, data=body, allow_redirects=False, proxy=proxy, **options) as response,
            ):
                if reply_headers is not None:
                    reply_headers.update((name.lower(), value) for name, value in response.headers.items())
                content = bytearray()
                async for chunk in response.content.iter_any():
                    content += chunk
                    if len(content) > _MAX_REPLY_BYTES:
                        raise OverLimitError(f"{self.origin} sent more than {_MAX_REPLY_BYTES >> 20} MiB")
                return response.status, bytes(content)
        except TimeoutError:
            raise OverLimitError(f"{way} did not answer within {self.timeout}") from None
        except aiohttp.ClientHttpProxyError as error:
            raise UserError(f"cannot reach {way}: the proxy answered {error.status}") from None
        except aiohttp.ClientError as error:
            reason = getattr(error, "certificate_error", None) or getattr(error, "strerror", None)
            raise UserError(f"cannot reach {way}: {reason or type(error).__name__}") from None


def proxy_for(url: str) -> str | None:
    """The proxy that `http_proxy`, `https_proxy` and `no_proxy` choose, if any. This machine never goes through one.

    aiohttp's own `trust_env` would proxy loopback too, and add passwords from ~/.netrc.
    """
    target, variables = urlsplit(url), urllib.request.getproxies_environment()
    proxy = variables.get(target.scheme)
    if not proxy or _is_direct(target.hostname or "", variables.get("no", "")):
        return None
    if urllib.request.proxy_bypass_environment(target.netloc, variables):  # type: ignore[attr-defined]
        return None
    proxy = proxy if "://" in proxy else f"http://{proxy}"
    try:
        split_url(proxy, "http://host:port", "https://host:port")
    except ValueError as error:
        raise UserError(f"the variable {target.scheme}_proxy: {error}") from None
    return proxy


def _is_direct(host: str, no_proxy: str) -> bool:
    """Whether the host is this machine, or in a network that `no_proxy` lists. urllib knows only its names."""
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return host.rstrip(".").rpartition(".")[2] == "localhost"
    address = getattr(address, "ipv4_mapped", None) or address
    for entry in no_proxy.split(","):
        with contextlib.suppress(ValueError):
            if address in ipaddress.ip_network(entry.strip(), strict=False):
                return True
    return address.is_loopback or address.is_unspecified
