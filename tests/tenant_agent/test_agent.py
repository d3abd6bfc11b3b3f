import asyncio
from datetime import timedelta

import pytest

from bandmarket_runtime.errors import UserError
from bandmarket_runtime.tasks import background
from tests.support.machine import until
from tests.support.pools import running_pool, write_config


async def test_a_lease_holds_only_within_its_period(tmp_path, mosquitto):
    async with running_pool(write_config(tmp_path, broker=mosquitto.url)) as pool:
        agent = await pool.join("acme")
        assert agent.lease("acme") is None
        reservation = await pool.play()
        lease = await until(lambda: agent.lease("acme"))
        assert (lease.portion, lease.charge) == (reservation.portions[0], reservation.charges[0])
        for instant in (lease.period_start - timedelta(seconds=1), lease.expires_at):
            pool.now = instant
            assert agent.lease("acme") is None


async def test_a_second_agent_with_one_id_is_told_so_and_the_first_carries_on(tmp_path, mosquitto):
    async with running_pool(write_config(tmp_path, broker=mosquitto.url)) as pool:
        await pool.join("acme")
        with pytest.raises(UserError, match="another agent with the id 'acme' is already running"):
            await asyncio.wait_for(pool.agent("acme").run(), 20)
        assert (await pool.play()).answered[0]


async def test_an_agent_that_stops_says_so(tmp_path, mosquitto):
    async with running_pool(write_config(tmp_path, broker=mosquitto.url)) as pool:
        async with background(agent=pool.agent("acme").run()):
            await until(lambda: pool.metric("agents_online") == 1)
        await until(lambda: pool.metric("agents_online") == 0)


async def test_both_sides_reconnect_after_the_broker_restarts_and_log_it_once(tmp_path, mosquitto, caplog):
    async with running_pool(write_config(tmp_path, broker=mosquitto.url)) as pool:
        agent = await pool.join("acme")
        mosquitto.stop()
        await until(lambda: not agent.connected and not pool.leader.gateway.online)
        without = await pool.play()
        await asyncio.sleep(1)
        mosquitto.start()
        lease = await until(lambda: agent.lease("acme"))
        assert (await pool.play()).answered[0]
    assert without.summary.status == "fallback"
    assert "the broker is not connected" in without.summary.reason
    assert not lease.answered
    assert caplog.text.count("retrying until it is back") == 2


@pytest.mark.parametrize("report", [{"other": 1.0}, {"acme": -1.0}, {"acme": 1e16}, {"acme": float("nan")}])
async def test_a_wrong_report_is_refused_at_once(tmp_path, mosquitto, report):
    async with running_pool(write_config(tmp_path, broker=mosquitto.url)) as pool:
        with pytest.raises(ValueError, match=next(iter(report))):
            pool.agent("acme").report(report)
