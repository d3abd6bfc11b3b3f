import asyncio
import sys

import aiomqtt
import pytest

from controller.mqtt.rate_limits import BURST, MUTE_SECONDS, PER_SECOND, RateLimits
from tenant_agent import Logarithmic
from tests.support.machine import Process, until
from tests.support.pools import running_pool, write_config

# Hand-framed packets, because an MQTT client in Python cannot send this fast. It stops by itself.
FLOOD = """
import socket, sys, time

def packet(kind, body):
    return bytes([kind, len(body)]) + body

topic = sys.argv[2].encode()
message = packet(0x30, bytes([0, len(topic)]) + topic + b'{"round":"r","sequence":1,"tenants":[],"portions":[]}')
with socket.create_connection(("127.0.0.1", int(sys.argv[1]))) as broker:
    broker.sendall(packet(0x10, b"\\0\\4MQTT\\4\\2\\0\\0\\0\\0"))
    began = time.monotonic()
    for tick in range(1, 6001):
        broker.sendall(message * 100)
        print(tick, flush=True)
        time.sleep(max(began + tick / 100 - time.monotonic(), 0))
"""


def test_a_steady_sender_passes_and_a_flood_is_muted_for_a_while():
    throttle = RateLimits()
    assert all(throttle.admits("steady", 100, step / (0.9 * PER_SECOND)) for step in range(5 * BURST))
    assert sum(throttle.admits("loud", 0, 0) for _ in range(5 * BURST)) == BURST
    assert sum(throttle.admits("large", 2**20, 0) for _ in range(BURST)) < 20
    assert not throttle.release(MUTE_SECONDS - 1)
    assert throttle.release(MUTE_SECONDS)
    assert throttle.admits("loud", 0, MUTE_SECONDS)


def test_replies_that_were_asked_for_are_free():
    throttle = RateLimits()
    for _ in range(5 * BURST):
        throttle.refund("busy", tenants=1000)
        assert throttle.admits("busy", 200_000, 0)


@pytest.mark.parametrize("flooder", ["loud", "stranger"])
async def test_100_honest_tenants_converge_under_10000_messages_a_second(tmp_path, mosquitto, flooder):
    honest, played = [f"t{number}" for number in range(100)], []
    async with running_pool(write_config(tmp_path, tenants=[*honest, "loud"], broker=mosquitto.url)) as pool:
        for name in honest:
            await pool.join(name, {name: Logarithmic(0.5)})
        topic = f"bandmarket/v1/default/agent/{flooder}/reply"
        with Process(tmp_path / "flood.log", sys.executable, "-c", FLOOD, mosquitto.port, topic) as flood:
            await until(lambda: flood.output)
            while flood.output.count("\n") < 200:
                played.append(await pool.play())
        flooded = pool.metric("messages_dropped_total", reason="flood")
    assert {reservation.summary.status for reservation in played} == {"converged"}
    assert all(reservation.answered[:100].all() for reservation in played)
    assert 0 < flooded < 15_000  # the rest never left the broker


async def test_an_agent_cannot_have_its_grants_sent_over_and_over(tmp_path, mosquitto):
    topic = "bandmarket/v1/default/agent/acme"
    async with (
        running_pool(write_config(tmp_path, broker=mosquitto.url)) as pool,
        aiomqtt.Client("127.0.0.1", mosquitto.port) as client,
    ):
        await pool.join("bolt")
        await pool.play()
        await pool.leader.gateway.connection.flush()
        await client.subscribe(f"{topic}/grant")
        for instance in range(BURST // 2):
            await client.publish(f"{topic}/presence", f'{{"online": true, "instance": "{instance}"}}')
        await asyncio.sleep(0.5)
        await pool.leader.gateway.connection.flush()
        grants = len(client.messages)
        assert list(pool.leader.gateway.online) == ["bolt"]
    assert 10 < grants < 100
