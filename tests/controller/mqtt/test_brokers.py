"""The same story on each broker that operators run."""

import asyncio
import contextlib
import resource

import aiomqtt
import pytest

from bandmarket_protocol.broker import Broker, check_broker
from bandmarket_protocol.topics import Topics
from bandmarket_runtime.errors import UserError
from bandmarket_runtime.tasks import background
from tenant_agent import Agent, Logarithmic
from tests.support.brokers import BridgedMosquittos, Nats, OneMosquitto, RabbitMq, serving
from tests.support.machine import until
from tests.support.pools import PATIENT, Pool, running_pool, write_config
from tests.support.released import released_agent

pytestmark = pytest.mark.services

TOPICS = Topics("default")


async def everyone_answers(pool, names):
    await until(lambda: pool.leader.gateway.online == set(names), 90)
    reservation = await pool.play()
    assert [tenant for tenant, said in zip(reservation.tenants, reservation.answered, strict=True) if said] == names


async def late_will(url, name):
    """An earlier connection of the agent, whose loss the broker notices only now."""
    will = aiomqtt.Will(TOPICS.agent(name, "presence"), '{"online": false}', qos=1, retain=True)
    with contextlib.suppress(aiomqtt.MqttError):
        async with aiomqtt.Client(*Broker(url=url).endpoint().address, will=will) as client:
            client._client.socket().shutdown(2)
            await anext(client.messages)


@pytest.mark.parametrize("kind", [OneMosquitto, BridgedMosquittos, Nats, RabbitMq])
async def test_nobody_is_held_wrongly_through_restarts_and_a_late_will(tmp_path, kind, caplog):
    # NATS 2.9 takes no dots. The agent is in the controller's file all the same.
    own = ["acme"] if kind is Nats else ["acme", "bolt.example"]
    names = ["old", *own]
    async with contextlib.AsyncExitStack() as stack:
        broker = stack.enter_context(serving(kind(tmp_path)))
        # The released agent's clock stands still, so it needs quotes that outlast the story.
        path = write_config(tmp_path, tenants=["old", "acme", "bolt.example"], broker=broker.url, extra=PATIENT)
        released = stack.enter_context(released_agent(tmp_path, broker.agents_url, "old", ["old"]))
        async with running_pool(path) as pool:
            agents = [Agent(n, {n: Logarithmic(0.3)}, broker=broker.agents_url, now=lambda: pool.now) for n in own]
            await stack.enter_async_context(background(**{agent.id: agent.run() for agent in agents}))
            await everyone_answers(pool, names)
            await until(lambda: "1 leases" in released.output)

        pool = await Pool(stack, pool.now).start(path)
        await everyone_answers(pool, names)

        # Behind a bridge, the will does not reach the agent's own broker first.
        gone = asyncio.Event()
        with pool.leader.gateway.listening(_Departures(gone)):
            await late_will(broker.url, "acme")
            await asyncio.wait_for(gone.wait(), 30)
        await everyone_answers(pool, names)
        assert "lost the broker" not in caplog.text

        await asyncio.to_thread(broker.stop)
        await until(lambda: not pool.leader.gateway.online)
        await asyncio.to_thread(broker.start)
        await everyone_answers(pool, names)
        for agent in agents:
            assert (await until(lambda: agent.lease(agent.id))).answered  # noqa: B023
            agent.report({agent.id: 5.0})
        await until(lambda: not any(agent._core.unsent_reports for agent in agents))

        if kind is not Nats:
            await check_broker(Broker(url=broker.url), [TOPICS.agent("bolt.example", "quote")])
            dotted = write_config(tmp_path, tenants=["a"], broker=broker.url, name="eu.toml")
            dotted.write_text(f'[pool]\nname = "eu.west"\n[ledger]\nurl = "sqlite:///eu.db"\n{dotted.read_text()}')
            async with running_pool(dotted) as other:
                await other.join("a", broker=broker.agents_url, pool="eu.west")
                await everyone_answers(other, ["a"])


class _Departures:
    def __init__(self, gone):
        self._gone = gone

    def set_online(self, _agent, online):
        if not online:
            self._gone.set()


async def test_on_nats_a_dot_is_named_and_never_disconnects_the_controller(tmp_path, caplog):
    with serving(Nats(tmp_path)) as nats:
        with pytest.raises(UserError, match=r"to bandmarket/v1/default/agent/a\.b/quote; NATS .* dot"):
            await check_broker(Broker(url=nats.url), [TOPICS.agent(name, "quote") for name in ("acme", "a.b")])
        async with running_pool(write_config(tmp_path, tenants=["acme"], broker=nats.url)) as pool:
            agent = await pool.join("acme")
            write_config(tmp_path, tenants=["acme", "a.b"], broker=nats.url)
            await pool.controller.reload(pool.path)
            await everyone_answers(pool, ["acme"])
            await until(lambda: agent.lease("acme"))
            async with background(dotted=pool.agent("a.b").run()):
                await until(lambda: any("cannot connect" in line and "a dot" in line for line in caplog.messages))
    assert "lost the broker" not in caplog.text


async def test_1200_agents_come_online_within_mosquittos_default_queue(tmp_path):
    names = [f"t{number}" for number in range(1200)]
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 8192)), hard))
    async with contextlib.AsyncExitStack() as stack:
        stack.callback(resource.setrlimit, resource.RLIMIT_NOFILE, (soft, hard))
        broker, pool = stack.enter_context(OneMosquitto(tmp_path)), Pool(stack)
        agents = [Agent(n, {n: Logarithmic(0.3)}, broker=broker.url, now=lambda: pool.now) for n in names]
        for start in range(0, len(agents), 50):
            some = agents[start : start + 50]
            await stack.enter_async_context(background(**{agent.id: agent.run() for agent in some}))
            await until(lambda: all(agent.connected for agent in some))  # noqa: B023
        await pool.start(write_config(tmp_path, tenants=names, broker=broker.url, extra=PATIENT))
        await everyone_answers(pool, names)
