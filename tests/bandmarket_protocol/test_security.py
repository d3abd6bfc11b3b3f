import aiomqtt
import pytest

from bandmarket_protocol.broker import check_broker
from bandmarket_runtime.errors import UserError
from bandmarket_runtime.tasks import background
from tests.support.deployed import ShippedMosquitto
from tests.support.machine import until
from tests.support.pools import PATIENT, running_pool, write_config

TOPIC = "bandmarket/v1/default"


def client(broker):
    endpoint = broker.endpoint()
    return aiomqtt.Client(
        *endpoint.address, username=endpoint.username, password=endpoint.password, tls_context=endpoint.tls
    )


@pytest.mark.parametrize("mutual", [False, True])
async def test_under_the_shipped_acl_an_agent_sees_and_writes_only_its_own_topics(tmp_path, mutual):
    async def collect(listener, topics):
        async for message in listener.messages:
            topics.append((message.topic.value.removeprefix(TOPIC), message.payload))

    with ShippedMosquitto(tmp_path, "@controller", "acme", "bolt", mutual=mutual) as mosquitto:
        path = mosquitto.sign_in(write_config(tmp_path, broker=mosquitto.url, extra=PATIENT), "@controller")
        seen, passed = [], []
        async with (
            running_pool(path) as pool,
            client(mosquitto.broker("bolt")) as nosy,
            client(mosquitto.broker("@controller")) as witness,
            background(nosy=collect(nosy, seen), witness=collect(witness, passed)),
        ):
            for listener in (nosy, witness):
                await listener.subscribe("#")
            agent = await pool.join("acme", broker=mosquitto.broker("acme"))
            reservation = await pool.play()
            await until(lambda: agent.lease("acme") and "/agent/bolt/grant" in dict(seen))
            kinds = ("quote", "reply", "grant", "usage", "presence")
            forbidden = [
                "/controller",
                "/agent/bolt/quote",
                "/agent/bolt/grant",
                *(f"/agent/acme/{kind}" for kind in kinds),
            ]
            for topic in (*forbidden, "/agent/bolt/usage"):
                await nosy.publish(TOPIC + topic, "forged", qos=1)
            await until(lambda: ("/agent/bolt/usage", b"forged") in passed)
    assert reservation.answered[0]
    assert {topic for topic, _ in seen} == {"/controller", "/agent/bolt/quote", "/agent/bolt/grant"}
    assert [topic for topic, payload in passed if payload == b"forged"] == ["/agent/bolt/usage"]


async def test_a_wrong_password_or_an_untrusted_broker_is_named_without_the_secret(tmp_path, monkeypatch):
    monkeypatch.setenv("PASSWORD", "not the s3cret")
    with ShippedMosquitto(tmp_path, "acme") as mosquitto:
        for changes, reason in (
            ({"password_file": None, "password_env": "PASSWORD"}, "Not authorized"),
            ({"password_file": None, "username": None}, "Not authorized"),
            ({"ca_file": None}, "certificate verify failed"),
            ({"password_file": tmp_path / "absent"}, "broker.password_file: .*No such file"),
        ):
            with pytest.raises(UserError, match=reason) as refusal:
                await check_broker(mosquitto.broker("acme", **changes))
            assert "s3cret" not in str(refusal.value)


async def test_a_broker_that_silently_drops_our_messages_is_named_in_the_log(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr("bandmarket_protocol.presence.ECHO_SECONDS", 1.0)
    with ShippedMosquitto(tmp_path, "@controller", "bolt") as mosquitto:
        path = mosquitto.sign_in(write_config(tmp_path, broker=mosquitto.url), "@controller")
        async with (
            running_pool(path) as pool,
            background(agent=pool.agent("acme", broker=mosquitto.broker("bolt")).run()),
        ):
            await until(lambda: f"refused our message on {TOPIC}/agent/acme/presence" in caplog.text)
            assert not pool.leader.gateway.online
