import pytest

from bandmarket_protocol.broker import Broker, check_broker
from bandmarket_protocol.topics import Topics
from bandmarket_runtime.errors import UserError
from tenant_agent import Logarithmic
from tests.support.deployed import ShippedMosquitto
from tests.support.machine import free_port, until
from tests.support.pools import PATIENT, running_pool, write_config


@pytest.mark.parametrize("mutual", [False, True])
async def test_files_may_be_given_as_strings(tmp_path, mutual):
    with ShippedMosquitto(tmp_path, "acme", mutual=mutual) as mosquitto:
        broker = Broker(url=mosquitto.url, **{key: str(value) for key, value in mosquitto.keys("acme").items()})
        await check_broker(broker, [Topics("default").agent("acme", "quote")])
    assert broker == mosquitto.broker("acme")


@pytest.mark.parametrize(
    ("url", "shown", "path"),
    [
        ("ws://host", "ws://host:80/", "/"),
        ("wss://me:s3cret@host/a b/mqtt?token=s3cret", "wss://host:443/a%20b/mqtt", "/a%20b/mqtt?token=s3cret"),
    ],
)
def test_a_websocket_url_keeps_its_path_and_shows_no_secret(url, shown, path):
    endpoint = Broker(url=url).endpoint()
    assert (str(endpoint), endpoint.websocket_path) == (shown, path)
    assert "s3cret" not in repr(endpoint)


@pytest.mark.parametrize(
    ("keys", "problem"),
    [({"url": "ws://host", "ca_file": "ca.crt"}, "wss://"), ({"max_message_bytes": 128}, "at least 16384")],
)
def test_a_mistake_is_named(keys, problem):
    with pytest.raises(ValueError, match=problem):
        Broker(**keys)


@pytest.mark.parametrize("topic", ["eu.west/agent/a.b/reply", "eu/west/agent/a/b/reply"])
def test_a_dot_is_understood_as_rabbitmq_delivers_it_too(topic):
    assert Topics("eu.west").split(f"bandmarket/v1/{topic}") == ("a.b", "reply")
    assert Topics("eu").split(f"bandmarket/v1/{topic}") is None


@pytest.mark.parametrize("scheme", ["ws", "wss"])
async def test_both_sides_work_over_websockets(tmp_path, scheme):
    mosquitto, port = ShippedMosquitto(tmp_path, "@controller", "acme"), free_port()
    # Without `socket_domain`, a WebSocket listener ignores its address.
    listener = f"listener {port} 127.0.0.1\nprotocol websockets\nsocket_domain ipv4\n"
    tls = f"certfile {tmp_path}/tls.crt\nkeyfile {tmp_path}/tls.key\n" if scheme == "wss" else ""
    with (tmp_path / "mosquitto.conf").open("a") as config:
        config.write(listener + tls)
    mosquitto.url, names = f"{scheme}://127.0.0.1:{port}/mqtt", [f"t{row}" for row in range(50)]
    plain = {} if tls else {"ca_file": None}
    path = write_config(tmp_path, tenants=[{"id": name, "agent": "acme"} for name in names], broker=mosquitto.url)
    lines = mosquitto.sign_in(path, "@controller").read_text().splitlines(keepends=True)
    path.write_text(PATIENT + "".join(line for line in lines if tls or "ca_file" not in line))
    with mosquitto:
        async with running_pool(path) as pool:
            agent = await pool.join(
                "acme", dict.fromkeys(names, Logarithmic(0.3)), broker=mosquitto.broker("acme", **plain)
            )
            assert (await pool.play()).answered.all()
            await until(lambda: agent.lease(names[-1]))
        with pytest.raises(UserError, match="Not authorized"):
            await check_broker(mosquitto.broker("acme", username="@controller", **plain), [])
        if tls:
            with pytest.raises(UserError, match="certificate verify failed"):
                await check_broker(mosquitto.broker("acme", ca_file=None), [])
