"""The hooks as their receivers see them: signatures, one body for each key, and pauses that they ask for."""

import asyncio
import base64
import contextlib
import json
import socket
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime

import msgspec
import pytest
import standardwebhooks
from aiohttp import web

from controller.enforcement import runner
from tenant_agent import Exponential
from tests.releases import ledgers
from tests.releases.folders import each_release
from tests.support.ledgers import bandmarket, ledger_table
from tests.support.machine import until
from tests.support.pools import running_pool, write_config
from tests.support.web import web_server

KEY = bytes(range(32))
BASE64 = base64.b64encode(KEY).decode()


def hook_table(folder, url, secret="the key"):
    (folder / "secret").write_text(f"{secret}\n")
    return f'[enforce.webhook]\nurl = "{url}"\nsecret_file = "secret"\n'


@pytest.fixture
def receiver():
    """Its URL, and the headers and body of each call."""
    calls = []
    with web_server(lambda headers, body: calls.append((dict(headers), body)) or (204, "")) as url:
        yield url, calls


def without_agent(name, **keys):
    return {"id": name, "agent": False, "expected_mbps": 100} | keys


@pytest.mark.parametrize("secret", [f"whsec_{BASE64}", BASE64, KEY.hex()])
async def test_the_standard_library_verifies_with_the_secret_as_the_docs_give_it(tmp_path, receiver, secret):
    url, calls = receiver
    path = write_config(tmp_path, tenants=[without_agent("é")], extra=hook_table(tmp_path, url, secret))
    async with running_pool(path) as pool:
        reservation = await pool.play()
        [(headers, body)] = await until(lambda: calls)
    standard = secret.startswith("whsec_")
    for given in [secret] if standard else [secret.encode(), "whsec_" + base64.b64encode(secret.encode()).decode()]:
        assert standardwebhooks.Webhook(given).verify(body, headers) == reservation.to_json()
    if not standard:  # the library takes text for base64, so `check` must say what to give it
        with pytest.raises(standardwebhooks.WebhookVerificationError):
            standardwebhooks.Webhook(secret).verify(body, headers)
    said = bandmarket("check", "--config", path).output
    assert ("does not start with whsec_" in said) != standard
    assert secret not in said


@pytest.mark.parametrize("secret", ["whsec_", "whsec_=", "whsec_not base64"])
def test_check_refuses_a_secret_with_no_key_in_it(tmp_path, secret):
    path = write_config(tmp_path, extra=hook_table(tmp_path, "http://127.0.0.1:1", secret))
    result = bandmarket("check", "--config", path)
    assert result.exit_code == 1
    assert "what follows whsec_ must be" in result.stderr


async def test_one_key_has_one_body_after_demand_a_rename_and_a_new_leader(tmp_path, ledger_url, receiver):
    url, calls = receiver
    copies = tmp_path / "copies"
    command = f"[enforce.command]\nrun = {json.dumps(['sh', '-c', f'(cat; echo) >> {copies}'])}\n"
    extra = hook_table(tmp_path, url) + command + ledger_table(ledger_url)

    def configured(tenant):
        return write_config(tmp_path, tenants=[{"agent": "host"} | tenant, without_agent("bolt")], extra=extra)

    async def told(times):
        await until(lambda: len(calls) == times and copies.exists() and copies.read_bytes().count(b"\n") == times)

    async with running_pool(configured({"id": "acme"})) as pool:
        agent = await pool.join("host", {"acme": Exponential()})
        await pool.play()
        await told(1)
        await pool.report(agent, {"acme": 70})
        await pool.controller.reload(configured({"id": "acme2", "previous_ids": ["acme"]}))
        await told(2)
    async with running_pool(configured({"id": "acme3", "previous_ids": ["acme", "acme2"]}), pool.now) as successor:
        assert successor.leader.recent.latest.summary.total.realised_mbps is not None
        await told(3)
    assert len({(headers["Idempotency-Key"], headers["Bandmarket-Fence"], body) for headers, body in calls}) == 1
    assert set(copies.read_bytes().splitlines()) == {calls[0][1]}


@each_release
async def test_a_period_that_a_release_committed_keeps_that_releases_body(release, ledger_url, tmp_path, receiver):
    url, calls = receiver
    last = ledgers.restore(release, ledger_url)["contents"]["history"][-1]
    path = release.pool_file(tmp_path, ledger=ledger_url, history=ledgers.SHORT_HISTORY).path
    path.write_text(f"{path.read_text()}\n{hook_table(tmp_path, url)}")
    async with running_pool(path, datetime.fromisoformat(last["period_start"])):
        [(_, body)] = await until(lambda: calls)
    assert body == msgspec.json.encode(last | {"realised_mbps": None})


SERVER_TIME = datetime(2001, 1, 1, tzinfo=UTC)  # its clock need not agree with ours


@pytest.mark.parametrize(
    ("retry_after", "seconds"),
    [
        ("120", 120),
        (format_datetime(SERVER_TIME + timedelta(seconds=90), usegmt=True), 90),
        ("Mon Jan  1 00:01:00 2001", 60),
        ("9" * 5000, 300),
        ("Fri, 31 Dec 9999 23:59:59 GMT", 300),
        ("Sun, 06 Nov 1994 08:49:37 GMT", 0),
        *[(text, 0) for text in ("-5", "soon", "nan", "²")],
    ],
    ids=lambda value: str(value)[:30],
)
async def test_retry_after_is_honoured_within_a_bound(tmp_path, monkeypatch, retry_after, seconds):
    pauses = []

    class RecordingBackoff(runner.Backoff):
        async def pause(self, at_least=0):
            pauses.append(at_least)
            await asyncio.Future()

    async def busy(_):
        date = format_datetime(SERVER_TIME, usegmt=True)
        return web.Response(status=429, headers={"Retry-After": retry_after, "Date": date})

    monkeypatch.setattr(runner, "Backoff", RecordingBackoff)
    async with serving(busy) as url:
        path = write_config(tmp_path, tenants=[without_agent("acme")], extra=hook_table(tmp_path, url))
        async with running_pool(path) as pool:
            await pool.play()
            assert await until(lambda: pauses) == [seconds]


async def test_the_next_try_comes_no_sooner_than_asked(tmp_path):
    times = []

    async def busy_once(_):
        times.append(asyncio.get_running_loop().time())
        return web.Response(status=503 if len(times) == 1 else 204, headers={"Retry-After": "1"})

    async with serving(busy_once) as url:
        path = write_config(tmp_path, tenants=[without_agent("acme")], extra=hook_table(tmp_path, url))
        async with running_pool(path) as pool:
            await pool.play()
            await until(lambda: len(times) == 2)
    assert times[1] - times[0] >= 0.99


@contextlib.asynccontextmanager
async def serving(handler):
    server = web.ServerRunner(web.Server(handler))
    await server.setup()
    with socket.create_server(("127.0.0.1", 0)) as listener:
        await web.SockSite(server, listener).start()
        try:
            yield f"http://127.0.0.1:{listener.getsockname()[1]}"
        finally:
            await server.cleanup()
