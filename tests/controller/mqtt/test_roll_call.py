"""What is said once can be lost. A bare client plays the broker's part in losing it."""

import asyncio
import json
from datetime import timedelta

import aiomqtt
import pytest

from bandmarket_protocol.connection import Incoming
from bandmarket_protocol.messages import encode
from bandmarket_protocol.presence import OwnPresence
from bandmarket_runtime.tasks import background
from controller.model.period import utc_now
from controller.mqtt.online import RollCall
from tenant_agent import Agent, Exponential
from tests.simulation.loop import VirtualLoop
from tests.support.machine import until
from tests.support.manual import blocks, page
from tests.support.pools import patient_config, play_until, running_pool

TOPIC = "bandmarket/v1/default"


@pytest.fixture
def often(monkeypatch):
    monkeypatch.setattr("controller.mqtt.online._LONGEST_INTERVAL_SECONDS", 0.1)
    monkeypatch.setattr("controller.mqtt.online._SETTLE_SECONDS", 0.02)
    monkeypatch.setattr("tenant_agent.reports._RESUME_SECONDS", 0.02)


async def test_an_agent_whose_presence_is_not_retained_is_found_by_a_restarted_controller(tmp_path, mosquitto):
    path = patient_config(tmp_path, tenants=["acme"], broker=mosquitto.url)
    async with running_pool(path) as first:
        agent = first.agent("acme")
    async with background(agent=agent.run()), aiomqtt.Client("127.0.0.1", mosquitto.port) as client:
        await client.subscribe(f"{TOPIC}/agent/acme/presence")
        await anext(client.messages)
        await client.publish(f"{TOPIC}/agent/acme/presence", b"", qos=1, retain=True)
        async with running_pool(path) as pool:
            await until(lambda: pool.leader.gateway.online)
            assert (await pool.play()).answered.all()


async def test_a_late_will_that_the_agent_never_hears_is_corrected(tmp_path, mosquitto):
    async with running_pool(patient_config(tmp_path, tenants=["acme"], broker=mosquitto.url)) as pool:
        await pool.join("acme")
        gateway = pool.leader.gateway
        gateway._on_message(Incoming(f"{TOPIC}/agent/acme/presence", b'{"online": false}', retained=False))
        assert not gateway.online
        await until(lambda: gateway.online)
        assert (await pool.play()).answered.all()


async def test_a_process_that_hears_its_own_will_announces_again_unless_it_has_signed_off():
    sent = []
    presence = OwnPresence("topic", sent.append)
    will = Incoming("topic", encode(presence.announcement(online=False).message), retained=False)
    presence.hears_older_twin(will)
    presence.sign_off()
    presence.hears_older_twin(will)
    assert [outgoing.message.online for outgoing in sent] == [True, False]


async def test_an_agent_announces_itself_again_to_a_controller_that_does_not_call(mosquitto, monkeypatch):
    monkeypatch.setattr("tenant_agent.reports._REMINDER_SECONDS", [0])
    agent = Agent("acme", {"acme": Exponential()}, broker=mosquitto.url)
    async with aiomqtt.Client("127.0.0.1", mosquitto.port) as client:
        await client.subscribe(f"{TOPIC}/agent/acme/presence")
        async with background(agent=agent.run()):
            await anext(client.messages)
            await client.publish(f"{TOPIC}/controller", '{"online": true}')
            assert json.loads((await asyncio.wait_for(anext(client.messages), 30)).payload)["online"]


async def test_an_agent_that_ignores_quotes_is_not_waited_for_until_it_answers(tmp_path, mosquitto, caplog):
    path = patient_config(tmp_path, tenants=["acme"], broker=mosquitto.url)
    async with running_pool(path) as pool, aiomqtt.Client("127.0.0.1", mosquitto.port) as client:
        await client.publish(f"{TOPIC}/agent/acme/presence", '{"online": true}', qos=1, retain=True)
        await until(lambda: pool.leader.gateway.online)
        played = [await play_until(pool, lambda round_: round_.conclusion().quotes) for _ in range(2)]
        played.append(await pool.play())
        reasons = [reservation.summary.reason.split(";")[0] for reservation in played]
        assert reasons == ["no tenant answered", "no tenant answered", "no agent is online"]
        assert caplog.text.count("no reply from") == 1

        await client.subscribe(f"{TOPIC}/agent/acme/quote")
        await pool.play()
        call = json.loads((await asyncio.wait_for(anext(client.messages), 30)).payload)
        reply = {"round": call["round"], "sequence": call["sequence"], "tenants": [], "portions": [[]]}
        await client.publish(f"{TOPIC}/agent/acme/reply", json.dumps(reply))
        await until(lambda: pool.leader.gateway.online)
        assert not pool.metric("messages_dropped_total", reason="late")


@pytest.mark.usefixtures("often")
async def test_a_lost_grant_and_the_controllers_lost_presence_are_said_again(tmp_path, mosquitto, monkeypatch):
    async with running_pool(patient_config(tmp_path, tenants=["acme"], broker=mosquitto.url)) as pool:
        agent = await pool.join("acme")
        with monkeypatch.context() as patch:
            patch.setattr(pool.leader.gateway, "announce", lambda _: None)
            await pool.play()
        await until(lambda: agent.lease("acme"))

        agent._core._on_message(Incoming(f"{TOPIC}/controller", b'{"online": false}', retained=False))
        agent.report({"acme": 5.0})
        await until(lambda: not agent._core.unsent_reports)


def test_calling_10000_missing_agents_is_no_storm():
    loop, calls, agents = VirtualLoop(lambda _: 0), [], [f"a{number}" for number in range(10_000)]

    async def one_period():
        roll_call = RollCall(timedelta(minutes=10), lambda: agents, lambda agent: calls.append((loop.time(), agent)))
        async with background(roll_call=roll_call.run()):
            await asyncio.sleep(590)

    with asyncio.Runner(loop_factory=lambda: loop) as runner:
        runner.run(one_period())
    assert [agent for _, agent in calls] == 9 * agents
    assert all(later - earlier > 0.99 for (earlier, _), (later, _) in zip(calls, calls[1000:], strict=False))


async def test_the_agent_in_the_manual_signs_off(tmp_path, mosquitto):
    code = blocks(page("agent"), "python")[1]
    code = code.replace("mqtt://127.0.0.1:1883", mosquitto.url)
    async with running_pool(patient_config(tmp_path, tenants=["acme"], broker=mosquitto.url)) as pool:
        pool.now = utc_now() - timedelta(minutes=10)
        await pool.play()  # this reserves the period that is running for the example
        await pool.play()
        await asyncio.wait_for(asyncio.to_thread(exec, code, {}), 30)
    async with aiomqtt.Client("127.0.0.1", mosquitto.port) as client:
        await client.subscribe(f"{TOPIC}/agent/acme/presence")
        assert json.loads((await anext(client.messages)).payload)["online"] is False
