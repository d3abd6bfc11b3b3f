import asyncio
from datetime import timedelta

import pytest

from bandmarket_runtime.errors import UserError
from bandmarket_runtime.tasks import background
from tenant_agent import Agent, Exponential
from tests.support.machine import PATIENCE_SECONDS, until
from tests.support.pools import PATIENT, running_pool, write_config


async def test_a_lease_holds_only_within_its_period(tmp_path, mosquitto):
    async with running_pool(write_config(tmp_path, broker=mosquitto.url, extra=PATIENT)) as pool:
        agent = await pool.join("acme")
        assert agent.lease("acme") is None
        reservation = await pool.play()
        lease = await until(lambda: agent.lease("acme"))
        assert (lease.portion, lease.charge) == (reservation.portions[0], reservation.charges[0])
        for instant in (lease.period_start - timedelta(seconds=1), lease.expires_at):
            pool.now = instant
            assert agent.lease("acme") is None


async def test_a_second_agent_with_one_id_is_told_so_and_the_first_carries_on(tmp_path, mosquitto):
    async with running_pool(write_config(tmp_path, broker=mosquitto.url, extra=PATIENT)) as pool:
        await pool.join("acme")
        with pytest.raises(UserError, match="another agent with the id 'acme' is already running"):
            await asyncio.wait_for(pool.agent("acme").run(), PATIENCE_SECONDS)
        assert (await pool.play()).answered[0]


async def test_an_agent_that_stops_says_so(tmp_path, mosquitto):
    async with running_pool(write_config(tmp_path, broker=mosquitto.url, extra=PATIENT)) as pool:
        async with background(agent=pool.agent("acme").run()):
            await until(lambda: pool.metric("agents_online") == 1)
        await until(lambda: pool.metric("agents_online") == 0)


async def test_both_sides_reconnect_after_the_broker_restarts_and_log_it_once(tmp_path, mosquitto, caplog):
    async with running_pool(write_config(tmp_path, broker=mosquitto.url, extra=PATIENT)) as pool:
        agent = await pool.join("acme")
        mosquitto.stop()
        await until(lambda: not agent.connected and not pool.leader.gateway.online)
        without = await pool.play()
        # Each has then failed twice: once on losing the broker, and once on trying it again.
        connections = (agent._core._connection, pool.leader.gateway.connection)
        await until(lambda: all("cannot connect" in connection.problem for connection in connections))
        mosquitto.start()
        lease = await until(lambda: agent.lease("acme"))
        assert (await pool.play()).answered[0]
    assert without.summary.status == "fallback"
    assert "the broker is not connected" in without.summary.reason
    assert not lease.answered
    assert caplog.text.count("retrying until it is back") == 2


@pytest.mark.parametrize("report", [{"other": 1.0}, {"acme": -1.0}, {"acme": 1e16}, {"acme": float("nan")}])
async def test_a_wrong_report_is_refused_at_once(report):
    with pytest.raises(ValueError, match=next(iter(report))):
        Agent("acme", {"acme": Exponential()}).report(report)
