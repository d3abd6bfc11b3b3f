"""What costs money while nothing fails is named, and customers with no agent are not."""

import asyncio
import contextlib

import pytest

from bandmarket.operations.status import read_status
from bandmarket_runtime.tasks import background
from controller.config import load
from controller.monitoring.documents import of_status
from tenant_agent import Exponential, Linear, mismatches
from tenant_agent.core import AgentCore
from tests.support.ledgers import bandmarket
from tests.support.machine import free_port, until
from tests.support.pools import patient_config, running_pool

STANDING = {"id": "bolt", "agent": False, "expected_mbps": 50}
PRICES = '[pool]\ncurrency = "EUR"\nprice_per_mbps_month = 0.4\nmax_scarcity = 3\n'


async def status_of(pool):
    return (await asyncio.to_thread(read_status, load(pool.path))).describe()


@contextlib.asynccontextmanager
async def changeable_agent(pool, utilities):
    agent = AgentCore("acme", utilities, broker=pool.broker, now=lambda: pool.now)
    async with background(agent=agent.run()):
        await until(lambda: pool.leader.gateway.online)
        yield agent


async def test_a_customer_that_was_never_measured_is_named_on_both_sides(tmp_path, caplog):
    (tmp_path / "token").write_text("a-long-enough-secret-token")
    http = f'[http]\nlisten = "127.0.0.1:{free_port()}"\ntoken_file = "token"\n'
    async with running_pool(patient_config(tmp_path, tenants=[{"id": "tiny"}], extra=http)) as pool:
        agent = await pool.join("tiny")
        await pool.play()
        assert pool.metric("tenants_unmeasured") == 0
        for _ in range(4):
            await pool.play()
        assert pool.metric("tenants_unmeasured") == 1
        assert "never measured: 'tiny'" in await status_of(pool)
        assert "tiny" not in str(of_status(pool.controller.snapshot(), reasons=False))

        await pool.report(agent, {"tiny": 2})
        assert list((await pool.play()).mean_mbps) == [2]
        assert pool.metric("tenants_unmeasured") == 0
    assert caplog.text.count("Billed but never measured: 'tiny'") == 1
    assert caplog.text.count("the controller has never measured 'tiny'") == 1


async def test_a_tenant_that_its_agent_does_not_know_is_named_on_both_sides(tmp_path, caplog):
    path = patient_config(tmp_path, tenants=["acme", {"id": "shop", "agent": "acme"}, "away"], port=free_port())
    async with (
        running_pool(path) as pool,
        changeable_agent(pool, {"acme": Exponential(), "shpo": Exponential()}) as agent,
    ):
        for _ in range(4):
            await pool.play()
        assert pool.metric("tenants_unknown_to_agent") == 1
        assert "Not known to its agent: 'shop'." in await status_of(pool)
        agent.set_utilities({"acme": Exponential(), "shop": Exponential()})
        await pool.play()
        assert pool.metric("tenants_unknown_to_agent") == 0
    for line in ("Not known to its agent: 'shop'", "bills 'shop' through this agent", "grants nothing to 'shpo'"):
        assert caplog.text.count(line) == 1


async def test_an_agent_that_the_controller_does_not_know_says_so(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(mismatches, "_FIRST_GRANT_SECONDS", 0.01)
    async with running_pool(patient_config(tmp_path)) as pool, background(agent=pool.agent("stranger").run()):
        await until(lambda: "grants nothing to 'stranger'" in caplog.text)


async def test_a_price_at_its_cap_is_named_once_for_each_episode(tmp_path, caplog):
    path = patient_config(tmp_path, tenants=["acme"], extra=PRICES + "capacity_mbps = 50", port=free_port())
    async with running_pool(path) as pool, changeable_agent(pool, {"acme": Exponential()}) as agent:
        for value, at_cap in ((1, 1), (1, 1), (1e-9, 0), (1, 1)):
            agent.set_utilities({"acme": Linear(value=value)})
            await pool.play()
            assert pool.metric("price_at_cap") == at_cap
        assert "at its cap. It is EUR 1.60 per Mbit/s and month, 4 times the list price" in await status_of(pool)
    assert caplog.text.count("The price is at its cap") == 2


async def test_a_pool_without_agents_is_healthy_with_no_broker(tmp_path, caplog):
    async with running_pool(patient_config(tmp_path, tenants=[STANDING], port=free_port())) as pool:
        for _ in range(4):
            assert (await pool.play()).summary.status == "converged"
        snapshot = pool.controller.snapshot()
        assert not any([snapshot.problems, snapshot.unready, snapshot.warnings, snapshot.notices, caplog.text])
        assert pool.broker is None
        assert pool.metric("tenants_without_agent") == 1
        assert "tenants      1 on a standing order, with no agent\n" in await status_of(pool)

        await pool.controller.reload(
            patient_config(tmp_path, tenants=[STANDING, "acme"], port=pool.controller.address.port)
        )
        assert "first agent needs a restart" in pool.controller.snapshot().problems["configuration"]


async def test_a_named_broker_is_first_used_for_the_first_agent(tmp_path, mosquitto):
    async with running_pool(patient_config(tmp_path, tenants=[STANDING], broker=mosquitto.url)) as pool:
        await pool.play()
        assert not pool.leader.gateway.connection.connected
        await pool.controller.reload(patient_config(tmp_path, tenants=[STANDING, "acme"], broker=mosquitto.url))
        await pool.join("acme")
        assert list((await pool.play()).answered) == [False, True]


@pytest.mark.parametrize(
    ("capacity", "pool_cost", "dearest_cost"),
    # With no history, 200 Mbit/s reserve 200 · (1 + 2.326 / 2) = 432.6, and 50 reserve 108.2.
    [("capacity_mbps = 10000", "16,010.00", "692.22"), ("", "226.32", "173.05")],
)
def test_check_says_what_a_month_could_cost(tmp_path, capacity, pool_cost, dearest_cost):
    tenants = [{"id": "tiny"}, STANDING | {"monthly_fee": 10, "max_price_per_mbps_month": 0.3}]
    result = bandmarket("check", "--config", patient_config(tmp_path, tenants=tenants, extra=PRICES + capacity))
    assert "EUR 0.40 per Mbit/s and month" in result.stdout
    assert f"the pool EUR {pool_cost}" in result.stdout
    assert f"'tiny', EUR {dearest_cost}" in result.stdout
    assert "expected_mbps is left out for 'tiny'." in result.stderr
    assert "below the list price of EUR 0.40 for 'bolt'." in result.stderr
