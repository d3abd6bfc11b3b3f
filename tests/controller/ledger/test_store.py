import asyncio
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from controller.ledger import store
from controller.ledger.store import Ledger
from controller.sources.recording import record_demand
from tenant_agent import Fixed
from tests.support.ledgers import FIRST, bandmarket, ledger_table, measured, stored_demand
from tests.support.pools import running_pool, write_config


async def test_reservations_read_back_exactly_over_several_pages(config_file, ledger, monkeypatch):
    monkeypatch.setattr(store, "_PAGE_PERIODS", 3)
    async with running_pool(config_file) as pool:
        committed = [(await pool.play()).to_json() for _ in range(6)]
    assert [reservation.to_json() for reservation in ledger.reservations()] == committed


async def test_the_first_reservation_of_a_period_stands(config_file, ledger):
    async with running_pool(config_file) as pool:
        first = await pool.play()
    assert ledger.commit(replace(first, portions=first.portions / 2)).to_json() == first.to_json()
    assert len(ledger.summaries()) == 1


def test_samples_of_one_period_merge_across_rosters(ledger):
    record_demand(ledger, [measured(0, acme=10, bolt=1)], peak=False)
    record_demand(ledger, [measured(0, core=7, acme=30)], peak=False)
    assert stored_demand(ledger) == [{"acme": 20, "bolt": 1, "core": 7}]
    assert stored_demand(ledger, peak=True) == [{"acme": 30, "bolt": 1, "core": 7}]


def test_writers_of_one_pool_lose_none_of_each_others_samples(ledger):
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda mbps: record_demand(ledger, [measured(0, acme=mbps)], peak=False), range(20)))
    assert stored_demand(ledger) == [{"acme": pytest.approx(9.5)}]


def test_the_latest_saved_forecaster_reads_back_in_its_own_pool_only(ledger):
    state = bytes(range(256)) * 1000
    ledger.save_forecaster(FIRST.start, b"older")
    ledger.save_forecaster(FIRST.end, state, 7)
    assert ledger.saved_forecaster() == (FIRST.end, state, 7)
    assert Ledger(ledger.database, "other").saved_forecaster() is None


async def test_an_import_replaces_its_tenants_demand_and_is_refused_beside_a_leader(tmp_path, config_file, ledger):
    record_demand(ledger, [measured(0, acme=10, bolt=1)], peak=False)
    ledger.save_forecaster(FIRST.end, b"stale")
    trace = tmp_path / "trace.csv"
    trace.write_text("time,acme\n" + "".join(f"2026-03-01T00:{row}0:00Z,{50 + row}\n" for row in range(3)))
    arguments = ("import", trace, "--unit", "Mbit/s", "--config", config_file)
    for _ in range(2):
        assert "1 of 2 tenants" in bandmarket(*arguments).output
    assert stored_demand(ledger) == [{"acme": 50, "bolt": 1}, {"acme": 51}, {"acme": 52}]
    assert ledger.saved_forecaster() is None
    async with running_pool(config_file):
        assert "already leads pool 'default'" in bandmarket(*arguments).stderr


async def test_pools_share_a_database_and_a_broker_without_meeting(tmp_path, ledger_url, mosquitto):
    def configured(name):
        extra = f'[pool]\nname = "{name}"\n{ledger_table(ledger_url)}'
        return write_config(tmp_path, tenants=["acme"], broker=mosquitto.url, extra=extra, name=f"{name}.toml")

    async with running_pool(configured("east")) as east, running_pool(configured("west")) as west:
        await east.join("acme", {"acme": Fixed(0.25)}, pool="east")
        await west.join("acme", {"acme": Fixed(0.75)}, pool="west")
        record_demand(east.leader.ledger, [measured(0, acme=10)], peak=False)
        for _ in range(2):
            await asyncio.gather(east.play(), west.play())
        portions = [[r.portions[0] for r in pool.controller.ledger.reservations()] for pool in (east, west)]
        assert portions == [[0.25, 0.25], [0.75, 0.75]]
        assert stored_demand(west.controller.ledger) == []


async def test_history_shows_the_periods_that_passed_without_a_controller(config_file):
    async with running_pool(config_file) as pool:
        await pool.play()
    async with running_pool(config_file) as pool:
        pool.now = pool.running.shifted(4).start
        await pool.play()
    lines = bandmarket("history", "--config", config_file).stdout.splitlines()[1:]
    assert [line.split()[1:3] for line in lines] == [
        ["12:10:00", "fallback"],
        ["12:20:00", "missed"],
        ["12:50:00", "fallback"],
    ]
    assert lines[1].endswith("3 periods")
