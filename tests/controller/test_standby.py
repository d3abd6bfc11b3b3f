"""Two controllers in this process, on one PostgreSQL ledger and one settable clock."""

import asyncio
import contextlib
import json
import logging
from datetime import UTC, datetime

import pytest

from bandmarket_runtime.tasks import background
from controller import config, daemon
from controller.ledger import election
from controller.mqtt.gateway import Gateway
from tenant_agent import Agent, Exponential
from tests.support.ledgers import ledger_table, only_postgresql
from tests.support.machine import free_port, until
from tests.support.pools import PATIENT, fetch, running_pool, write_config

pytestmark = only_postgresql

HASTY = '[schedule]\nperiod = "10m"\nlead = "700ms"\ndeadline = "600ms"\n'
NOW = datetime(2026, 3, 1, 12, 5, tzinfo=UTC)
TWO_HANDOVERS_SECONDS = 2.5


@pytest.fixture
def hasty(tmp_path, ledger_url, monkeypatch, caplog):
    """Configures controllers whose lead can pass within a second. It does so by itself if the machine stalls."""
    monkeypatch.setattr(election, "_LEAST_PATIENCE_SECONDS", 0)
    caplog.set_level(logging.INFO, "controller")
    return configuring(tmp_path, HASTY + ledger_table(ledger_url, takeover="1s"))


@pytest.fixture
def steady(tmp_path, ledger_url, monkeypatch, caplog):
    """Configures controllers whose lead outlasts the test, and whose standby still looks five times a second."""
    monkeypatch.setattr(election, "_RENEWALS_PER_TERM", 1500)
    caplog.set_level(logging.INFO, "controller")
    return configuring(tmp_path, PATIENT + ledger_table(ledger_url, takeover="5m"))


def configuring(folder, extra):
    def configure(name, broker, tenants=("acme",)):
        return write_config(folder, tenants=tenants, broker=broker, extra=extra, name=f"{name}.toml")

    return configure


def dead_broker():
    return f"mqtt://127.0.0.1:{free_port()}"


@contextlib.asynccontextmanager
async def running(path, now=lambda: NOW):
    async with daemon.started(config.load(path), now) as controller, background(run=controller.run()):
        yield controller


@pytest.mark.system
async def test_a_leader_without_a_broker_hands_the_lead_to_a_standby_that_has_one(hasty, mosquitto, caplog):
    now = NOW
    agent = Agent("acme", {"acme": Exponential()}, broker=mosquitto.url, now=lambda: now)
    async with background(agent=agent.run()), running(hasty("a", dead_broker()), lambda: now) as first:
        assert (await until(lambda: first.snapshot().latest)).summary.status == "fallback"
        async with running(hasty("b", mosquitto.url), lambda: now) as second:
            await until(lambda: second.leader and second.leader.gateway.online)
            now = NOW.replace(minute=15)
            await until(lambda: len(second.ledger.summaries()) == 2)
            assert second.ledger.latest().answered.all()
            assert first.leader is None
            assert caplog.text.count("with the fencing number") == 2
        await until(lambda: first.leader)  # fallbacks are better than nothing


@pytest.mark.system
async def test_when_nobody_has_a_broker_the_leader_stays_and_the_standby_is_not_ready(hasty, caplog):
    now = NOW
    async with running(hasty("a", dead_broker()), lambda: now) as first:
        await until(lambda: first.snapshot().latest)
        async with running(hasty("b", dead_broker()), lambda: now) as second:
            now = NOW.replace(minute=15)
            await asyncio.sleep(TWO_HANDOVERS_SECONDS)
            await until(lambda: len(first.ledger.summaries()) == 2)
            assert await fetch(second, "/readyz") == (503, "the broker is failing\n")
            assert (await fetch(second, "/healthz"))[0] == 200
            assert caplog.text.count("with the fencing number") == 1


@pytest.mark.services
async def test_a_leader_stays_if_only_its_own_connection_fails(hasty, mosquitto, caplog, monkeypatch):
    """What ends that connection would end the next leader's too, so the lead would go back and forth."""
    async with running(hasty("a", mosquitto.url)) as first:
        await until(lambda: first.snapshot().latest)
        monkeypatch.setattr(Gateway, "problem", "lost the broker")
        async with running(hasty("b", mosquitto.url)) as second:
            await until(lambda: not second.snapshot().unready)
            await asyncio.sleep(TWO_HANDOVERS_SECONDS)
            assert caplog.text.count("with the fencing number") == 1


async def test_a_pool_without_agents_needs_no_broker(steady):
    tenants = [{"id": "acme", "agent": False, "expected_mbps": 100}]
    async with (
        running_pool(steady("a", dead_broker(), tenants)),
        running(steady("b", dead_broker(), tenants)) as standby,
    ):
        await until(lambda: not standby.snapshot().unready)
        assert standby.snapshot().problems == {}


async def test_a_standby_serves_the_ledger_counts_nothing_and_leaves_presence_alone(steady, mosquitto, caplog):
    tenants = ("acme", "bolt")
    async with running_pool(steady("a", mosquitto.url, tenants)) as pool:
        agent = await pool.join("acme")
        async with running(steady("b", mosquitto.url, tenants), lambda: pool.now) as standby:
            for _ in range(2):
                period = (await pool.play()).summary.period
                await until(lambda p=period: (seen := standby.snapshot().latest) and seen.summary.period == p)
            await until(lambda: not standby.snapshot().unready)
            for route, differences in (("status", {"leading": False}), ("tenants", {}), ("periods", {})):
                leaders, standbys = [(await fetch(one, f"/api/v1/{route}"))[1] for one in (pool.controller, standby)]
                assert json.loads(standbys) == json.loads(leaders) | differences
            series = (await fetch(standby, "/metrics"))[1].splitlines()
            counted = [line for line in series if line.startswith("bandmarket_") and not line.endswith(" 0.0")]
            assert counted == ['bandmarket_period_seconds{pool="default"} 600.0']
        agent.report({"acme": 10})  # it would hold this back if the standby had said that the controller is gone
        await until(lambda: pool.leader.observer.reports.count)
    assert "also leading" not in caplog.text
