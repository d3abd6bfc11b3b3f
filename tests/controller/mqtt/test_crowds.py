"""Nothing that many agents do at once may crowd out a round, or be lost for good."""

import asyncio
import contextlib
import itertools
import json
from unittest.mock import Mock

import aiomqtt

from bandmarket_protocol.connection import Incoming
from bandmarket_protocol.outbox import MAX_UNACKNOWLEDGED
from controller.model.reservation import Reservation
from controller.mqtt.online import call_quote
from tests.support.machine import until
from tests.support.pools import patient_config, running_pool

TOPIC = "bandmarket/v1/default/agent"


def names(count):
    return [f"a{number}" for number in range(count)]


@contextlib.asynccontextmanager
async def listening(mosquitto, *kinds):
    """Yields a client, and the growing list of the agent and the kind of each message that it hears."""
    heard = []

    async def note(client):
        async for message in client.messages:
            heard.append(tuple(message.topic.value.split("/")[-2:]))

    async with aiomqtt.Client("127.0.0.1", mosquitto.port) as client:
        await client.subscribe([(f"{TOPIC}/+/{kind}", 0) for kind in kinds])
        noting = asyncio.create_task(note(client))
        yield client, heard
        noting.cancel()


async def test_grants_are_built_a_batch_at_a_time_and_reach_everyone(tmp_path, mosquitto, monkeypatch):
    agents, built, build = names(300), Mock(), Reservation.grant
    monkeypatch.setattr(Reservation, "grant", lambda *arguments: built() and build(*arguments))
    path = patient_config(tmp_path, tenants=agents, broker=mosquitto.url)
    async with listening(mosquitto, "grant") as (_, heard), running_pool(path) as pool:
        gateway = pool.leader.gateway
        await until(lambda: gateway.connection.connected)
        reservation = await pool.play()
        await until(lambda: len(heard) == len(agents))

        counts = [built.call_count]
        gateway.announce(reservation)
        while gateway.grants.waiting:
            await asyncio.sleep(0)
            counts.append(built.call_count)
        await until(lambda: len(heard) == 2 * len(agents))
    assert max(later - earlier for earlier, later in itertools.pairwise(counts)) == MAX_UNACKNOWLEDGED
    assert [agent for agent, _ in heard] == 2 * agents


async def test_an_agent_that_reconnects_in_a_round_gets_its_grant_afterwards_and_once(tmp_path, mosquitto):
    path = patient_config(tmp_path, tenants=["acme"], broker=mosquitto.url)
    async with listening(mosquitto, "grant", "quote") as (_, heard), running_pool(path) as pool:
        gateway = pool.leader.gateway
        await pool.join("acme")
        await pool.play()
        await until(lambda: ("acme", "grant") in heard)
        heard.clear()
        with gateway.listening(Mock()):
            for count in (1, 2, 3):
                gateway._on_message(Incoming(f"{TOPIC}/acme/presence", b'{"online": true}', retained=False))
                gateway.send_quote("acme", call_quote(pool.now))
                await until(lambda: len(heard) >= count)  # noqa: B023
        await until(lambda: ("acme", "grant") in heard)
        assert not gateway.grants.waiting
    assert [kind for _, kind in heard] == ["quote", "quote", "quote", "grant"]


async def test_more_agents_than_the_broker_queues_all_come_online_even_if_their_presence_is_lost(tmp_path, mosquitto):
    agents, found_by_call = names(1200), []

    async def answer_calls(client):
        async for message in client.messages:
            found_by_call.append(message.topic.value)
            reply = {"round": "roll-call", "sequence": 1, "tenants": [], "portions": [[]]}
            await client.publish(message.topic.value.replace("/quote", "/reply"), json.dumps(reply))

    async with aiomqtt.Client("127.0.0.1", mosquitto.port) as client:
        for agent in agents[100:]:
            await client.publish(f"{TOPIC}/{agent}/presence", '{"online": true}', qos=1, retain=True)
        await client.subscribe(f"{TOPIC}/+/quote")
        answering = asyncio.create_task(answer_calls(client))
        async with running_pool(patient_config(tmp_path, tenants=agents, broker=mosquitto.url)) as pool:
            await until(lambda: len(pool.leader.gateway.online) == len(agents), 120)
        answering.cancel()
    assert {f"{TOPIC}/{agent}/quote" for agent in agents[:100]} <= set(found_by_call)
