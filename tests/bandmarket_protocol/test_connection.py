import asyncio
import contextlib
import itertools
import json
import time

import aiomqtt
import pytest

from bandmarket_protocol.broker import Broker, check_broker, connection_to
from bandmarket_protocol.connection import Outgoing
from bandmarket_runtime.errors import UserError
from tests.support.machine import PATIENCE_SECONDS, until
from tests.support.pools import running_pool, write_config

TOPIC = "bandmarket/v1/default/agent/acme"


@contextlib.asynccontextmanager
async def relay(port):
    """Forwards to a port. Connections that are put into the yielded set swallow everything, and stay open."""
    connections, swallowing = [], set()

    async def forward(reader, writer, connection):
        with contextlib.suppress(OSError):
            while data := await reader.read(65536):
                if connection not in swallowing:
                    writer.write(data)
        if connection not in swallowing:
            writer.close()

    async def accept(reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
        connections.append(writer)
        await asyncio.gather(forward(reader, far_writer, writer), forward(far_reader, writer, writer))

    server = await asyncio.start_server(accept, "127.0.0.1", 0)
    yield f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}", lambda: swallowing.update(connections)
    server.close()


@pytest.mark.system  # it waits out the real keepalive, and the round must end well before that does
async def test_a_black_hole_costs_one_fallback_and_is_found_by_the_keepalive(tmp_path, mosquitto, caplog):
    async with relay(mosquitto.port) as (url, swallow), running_pool(write_config(tmp_path, broker=url)) as pool:
        agent = await pool.join("acme", broker=mosquitto.url)
        swallow()
        blind = await pool.play()
        assert pool.leader.gateway.connection.connected
        lease = await until(lambda: agent.lease("acme"), 60)
        assert (await pool.play()).answered[0]
    assert (blind.summary.status, lease.answered) == ("fallback", False)
    assert caplog.text.count("lost the broker") == 1


async def test_retained_and_old_messages_are_dropped_and_counted(tmp_path, mosquitto):
    reply = json.dumps({"round": "old", "sequence": 1, "tenants": ["acme"], "portions": [[0]]})
    usage = json.dumps({"at": "2026-03-01T12:04:00Z", "tenants": ["acme"], "mbps": [5]})
    async with aiomqtt.Client("127.0.0.1", mosquitto.port) as client:
        for kind, payload in (("reply", reply), ("usage", usage)):
            await client.publish(f"{TOPIC}/{kind}", payload, qos=1, retain=True)
        async with running_pool(write_config(tmp_path, broker=mosquitto.url)) as pool:
            await until(lambda: pool.metric("messages_dropped_total", reason="late") == 2)
            await client.publish(f"{TOPIC}/reply", " " * 70_000 + reply)
            await until(lambda: pool.metric("messages_dropped_total", reason="oversized") == 1)
            assert pool.leader.observer.unstored.take() == []


def idle_connection(url):
    return connection_to(
        Broker(url=url),
        "test",
        subscriptions=[(TOPIC, 1)],
        will=Outgoing(TOPIC, None),
        on_message=print,
        on_change=print,
    )


async def test_a_connection_ends_whole_at_whichever_turn_of_the_loop_it_is_cancelled(mosquitto):
    for turns in itertools.count():
        connection = idle_connection(mosquitto.url)
        running = asyncio.create_task(connection.run())
        for _ in range(turns):
            await asyncio.sleep(0)
            time.sleep(0.005)  # noqa: ASYNC251 - the broker gets on while the loop stands still
        was_connected = connection.connected
        running.cancel()
        await asyncio.wait([running], timeout=PATIENCE_SECONDS)
        assert running.cancelled(), turns
        if was_connected:
            break


async def test_a_connection_that_the_broker_never_accepts_is_closed(monkeypatch):
    monkeypatch.setattr("bandmarket_protocol.connection.CONNECT_SECONDS", 0.2)
    monkeypatch.setattr("bandmarket_protocol.client.KEEPALIVE_SECONDS", 3600)  # or that would close it in the end
    heard = []

    async def stay_silent(reader, writer):
        heard.append(await reader.read())
        writer.close()

    async with await asyncio.start_server(stay_silent, "127.0.0.1", 0) as server:
        with pytest.raises(UserError, match="timed out"):
            await check_broker(Broker(url=f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}"))
        await until(lambda: heard)
