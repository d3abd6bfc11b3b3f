"""Proxies. The only one used is started here, on loopback, and it answers by itself instead of passing anything on."""

import asyncio
import base64
import os

import pytest

from bandmarket_runtime.errors import UserError
from controller.enforcement.hooks import Webhook
from controller.remote import Remote, proxy_for
from tests.support.web import web_server


@pytest.fixture(autouse=True)
def no_variables(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


@pytest.fixture
async def proxy(monkeypatch):
    """The heads of the requests that it got."""
    heads = []

    async def answer(reader, writer):
        heads.append((await reader.readuntil(b"\r\n\r\n")).decode())
        status = "403 Forbidden" if heads[-1].startswith("CONNECT") else "200 OK"
        writer.write(f"HTTP/1.1 {status}\r\nContent-Length: 5\r\n\r\nproxy".encode())
        writer.close()

    async with await asyncio.start_server(answer, "127.0.0.1", 0) as server:
        for name in ("HTTP_PROXY", "https_proxy"):
            monkeypatch.setenv(name, f"http://me:s3cret@127.0.0.1:{server.sockets[0].getsockname()[1]}")
        yield heads


async def test_requests_go_through_the_proxy_with_its_password(proxy):
    for remote in (Remote(url="http://far.invalid"), Webhook(url="http://far.invalid", secret_env="SECRET")):
        assert await remote.post("table", "/path?a=b", b"", {}) == (200, b"proxy")
        assert proxy[-1].startswith("POST http://far.invalid/path?a=b ")
        assert f"Proxy-Authorization: Basic {base64.b64encode(b'me:s3cret').decode()}" in proxy[-1]


async def test_a_proxy_that_refuses_a_tunnel_is_named_without_its_password(proxy):
    with pytest.raises(UserError) as raised:
        await Remote(url="https://far.invalid").post("table", "", b"", {})
    assert str(raised.value) == "cannot reach https://far.invalid through the proxy 127.0.0.1: the proxy answered 403"


async def test_loopback_goes_past_the_proxy(proxy):
    with web_server(lambda headers, body: (200, "direct")) as url:
        assert await Remote(url=url).post("table", "", b"", {}) == (200, b"direct")
    assert proxy == []


def test_which_hosts_are_proxied(monkeypatch):
    monkeypatch.setenv("http_proxy", "proxy.invalid:3128")
    monkeypatch.setenv("NO_PROXY", ".svc.invalid, 192.0.2.0/24")
    for host in ("localhost:9090", "127.0.0.2", "[::1]:9090", "0.0.0.0", "a.svc.invalid:9090", "192.0.2.7"):
        assert proxy_for(f"http://{host}") is None
    for host in ("far.invalid", "198.51.100.7", "localhost.invalid"):
        assert proxy_for(f"http://{host}") == "http://proxy.invalid:3128"
    assert proxy_for("https://far.invalid") is None


def test_a_proxy_that_cannot_work_is_named_without_its_value(monkeypatch):
    monkeypatch.setenv("http_proxy", "socks5://me:s3cret@proxy.invalid")
    with pytest.raises(UserError, match=r"^the variable http_proxy: url must look like http://host:port or \S+$"):
        proxy_for("http://far.invalid")
