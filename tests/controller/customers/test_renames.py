import json
import logging
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from bandmarket_runtime.errors import UserError
from bandmarket_runtime.tasks import background
from controller.config import load
from controller.enforcement.shaping import Htb, ShapedInterface
from controller.model.roster import Renames
from controller.model.settings import Pool, PoolSettings, Tenant
from tenant_agent import Linear
from tenant_agent.grants import without_spare_ids
from tests.support.ledgers import bandmarket
from tests.support.machine import until
from tests.support.pools import patient_config, running_pool
from tests.support.shaping import reserving

RENAMED = {"id": "acme-group", "previous_ids": ["acme"]}
FRUGAL = Linear(value=0.001)  # it wants nothing at the list price, and silence would give it everything


async def play_reported(pool, agent, tenant, periods):
    for _ in range(periods):
        await pool.report(agent, {tenant: 7})
        reservation = await pool.play()
    return reservation


def printed(path, *arguments):
    return bandmarket(*arguments, "--config", path, "--json")


def stored_reservations(folder):
    with closing(sqlite3.connect(folder / "bandmarket.db")) as database:
        query = "SELECT tenants, columns FROM reservations JOIN rosters ON roster = digest ORDER BY period_start"
        return database.execute(query).fetchall()


@pytest.mark.parametrize("agent_key", [{}, {"agent": "acme"}])
async def test_a_renamed_customer_keeps_its_forecast_its_agent_and_one_bill(tmp_path, caplog, agent_key):
    caplog.set_level(logging.INFO, "controller")
    async with running_pool(patient_config(tmp_path, tenants=["acme"])) as pool:
        agent = await pool.join("acme", {"acme": FRUGAL})
        await play_reported(pool, agent, "acme", 3)
        stored = stored_reservations(tmp_path)
        await pool.controller.reload(patient_config(tmp_path, tenants=[RENAMED | agent_key]))
        after = await play_reported(pool, agent, "acme", 2)

        assert (after.tenants, list(after.mean_mbps)) == (("acme-group",), [7])
        assert after.answered.all()
        assert after.portions[0] < 0.01
        await until(lambda: agent.lease("acme"))
        assert list(pool.controller.snapshot().notices) == ["old_id"]
        assert pool.controller.ledger.tenant_ids() == {"acme-group"}
    assert stored_reservations(tmp_path)[:3] == stored
    assert caplog.text.count("still uses a previous id: 'acme-group'") == 1
    assert caplog.text.count("has renamed 'acme' to 'acme-group'") == 1
    assert "does not host" not in caplog.text
    bill = json.loads(printed(pool.path, "bill").stdout)
    assert [(row["id"], row["periods"]) for row in bill["tenants"]] == [("acme-group", 5)]
    if not agent_key:
        history = printed(pool.path, "history", "--tenant", "acme-group", "--last", "4")
        assert [json.loads(line)["demand_mbps"] for line in history.stdout.splitlines()] == [7, 7, 7, None]
        assert "is under 'acme-group'" in printed(pool.path, "history", "--tenant", "acme").stderr


async def test_a_restart_keeps_the_saved_forecast_and_the_held_portion(tmp_path):
    async with running_pool(patient_config(tmp_path, tenants=["acme"])) as first:
        await play_reported(first, await first.join("acme", {"acme": FRUGAL}), "acme", 4)
    with closing(sqlite3.connect(tmp_path / "bandmarket.db")) as database, database:
        database.execute("DELETE FROM demand")  # so that only the saved state can know
    async with running_pool(patient_config(tmp_path, tenants=[RENAMED]), first.now) as pool:
        held = await pool.play()
    assert (list(held.mean_mbps), list(held.answered)) == ([7], [False])
    assert held.portions[0] < 0.01


@pytest.mark.parametrize("restart", [False, True])
async def test_previous_ids_that_come_late_bring_the_history_back(tmp_path, caplog, restart):
    async with running_pool(patient_config(tmp_path, tenants=["acme"])) as first:
        await play_reported(first, await first.join("acme"), "acme", 3)
        await first.controller.reload(patient_config(tmp_path, tenants=["acme-group"]))
        for _ in range(3):
            forgotten = await first.play()
        assert list(forgotten.mean_mbps) == [100]
        assert "never measured: 'acme-group'" in caplog.text
        await until(lambda: "grants nothing to 'acme'" in caplog.text)
        path = patient_config(tmp_path, tenants=[RENAMED])
        if not restart:
            await first.controller.reload(path)
            await until(lambda: first.leader.gateway.online == {"acme-group"})
            mended = await first.play()
    if restart:
        async with running_pool(path, first.now) as pool:
            mended = await pool.play()
    assert list(mended.mean_mbps) == [7]


async def test_an_agent_may_change_to_the_new_id_at_any_time(tmp_path, caplog):
    async with running_pool(patient_config(tmp_path, tenants=[RENAMED])) as pool:
        for name in ("acme", "acme-group"):
            agent = pool.agent(name)
            async with background(agent=agent.run()):
                await until(lambda: pool.leader.gateway.online)
                assert (await pool.play()).answered.all()
                await until(lambda: agent.lease(name))  # noqa: B023
            await until(lambda: not pool.leader.gateway.online)
        assert not pool.controller.snapshot().notices
        await pool.controller.reload(patient_config(tmp_path, tenants=[{"id": "c", "previous_ids": ["acme-group"]}]))
    assert "'acme' has left the previous_ids of 'c'" in caplog.text


@pytest.mark.parametrize(
    ("stored", "read"), [("a x", "c x"), ("x b", "x c"), ("a b", "a c"), ("b c", "b c"), ("x", "x")]
)
def test_of_several_ids_in_one_roster_only_the_newest_is_renamed(stored, read):
    assert Renames({"c": ["a", "b"]}).apply(tuple(stored.split())) == tuple(read.split())


@pytest.mark.parametrize(
    ("previous_ids", "message"),
    [({"a": ["a"]}, "its own id"), ({"a": ["b"], "b": []}, "another tenant"), ({"a": ["x"], "b": ["x"]}, "both")],
)
def test_an_id_that_could_mean_two_tenants_is_refused(tmp_path, previous_ids, message):
    with pytest.raises(UserError, match=message):
        load(
            patient_config(tmp_path, tenants=[{"id": name, "previous_ids": ids} for name, ids in previous_ids.items()])
        )


async def test_an_agent_counts_one_charge_of_a_grant_that_has_every_id(tmp_path):
    async with running_pool(patient_config(tmp_path, tenants=[{"id": "c", "previous_ids": ["a", "b"]}, "x"])) as pool:
        reservation = await pool.play()
        grant = pool.leader.gateway.old_ids.outward(reservation.grant(np.arange(2), "UTC"))
    assert grant.tenants == ["c", "a", "b", "x"]
    for hosted in "abc":
        kept = without_spare_ids(grant, {hosted, "x"})
        assert (kept.tenants, kept.charges) == ([hosted, "x"], list(reservation.charges))


def test_the_shaper_is_told_the_previous_ids():
    renamed = Tenant(id="b", previous_ids=("a",), prefixes=("10.0.0.1",))
    shaped = ShapedInterface(Htb("eth0"), PoolSettings(pool=Pool(link_mbps=100), tenants=(renamed,)))
    assert shaped.commitment(reserving({"b": 7})).previous_ids == {"b": ("a",)}
