"""A tenant that is no longer measured, in a real controller: what is reserved, billed and shown."""

import asyncio
import io
import json
import logging
from datetime import timedelta

import numpy as np
import pytest

from bandmarket_runtime.errors import UserError
from bandmarket_shaper.regulator import Reading, Regulator
from controller.config import load
from controller.enforcement.shaping import Htb, ShapedInterface
from controller.forecasts import LedgerForecaster, count_missed
from controller.sources.recording import import_demand, record_demand
from forecasting.forecast import Basis
from tenant_agent import Fixed
from tests.support.billing import alone_mbps
from tests.support.ledgers import bandmarket, measured_in
from tests.support.machine import free_port
from tests.support.pools import patient_config, running_pool, write_config

BOTH = {"acme": 100, "bolt": 300}
ONLY_ACME = {"acme": 100}
LIMIT = 6  # periods in the hour of `configured`


def configured(folder, forecast="", tenants=BOTH, bolt=None, **options):
    tables = [{"id": tenant, "agent": False, "expected_mbps": 50} for tenant in tenants]
    tables[1] |= bolt or {}
    extra = f'[pool]\nlink_mbps = 1000\n[forecast]\nlet_go_after = "1h"\n{forecast}'
    return patient_config(folder, tenants=tables, extra=extra, **options)


async def play(pool, periods, mbps):
    """Play periods in which `mbps` is measured. Returns their reservations."""
    reservations = []
    for _ in range(periods):
        reservations.append(await pool.play())
        if mbps:
            record_demand(pool.leader.ledger, [measured_in(pool.running, mbps)], peak=False)
    return reservations


async def lose_bolt(pool):
    """Returns the first reservation in which bolt should be let go."""
    await play(pool, 1, BOTH)
    return (await play(pool, LIMIT + 1, ONLY_ACME))[-1]


def row(reservation, tenant="bolt"):
    return reservation.to_json()["tenants"][reservation.position[tenant]]


def logged(caplog):
    return [record.message.split(".")[0] for record in caplog.records if "let go" in record.message]


async def test_a_tenant_is_let_go_after_the_set_time_and_returns_with_one_sample(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    async with running_pool(configured(tmp_path)) as pool:
        await play(pool, 1, BOTH)
        *kept, gone, still_gone = await play(pool, LIMIT + 2, ONLY_ACME)
        await play(pool, 1, BOTH)
        back = await pool.play()
        assert pool.leader.cycle.notices.standing == {}

    assert row(kept[-1])["basis"] == "stale"
    assert all(row(each)["rate_mbps"] > 300 and row(each)["charge"] > 0 for each in (*kept, back))
    for each in (gone, still_gone):
        assert [row(each)[key] for key in ("basis", "rate_mbps", "charge")] == ["let_go", 0, 0]
        assert each.summary.total.reserved_mbps == pytest.approx(alone_mbps(each)[0])
        assert row(each, "acme")["charge"] == pytest.approx(
            each.summary.total.unit_cost * each.summary.total.reserved_mbps
        )
    assert row(back)["mean_mbps"] == pytest.approx(300)
    assert logged(caplog) == [
        "No longer measured, so let go: 'bolt'",
        "No longer let go, so reserved for and charged again: 'bolt'",
    ]


async def test_the_operator_sees_who_was_let_go(tmp_path):
    path = configured(tmp_path, port=free_port())
    async with running_pool(path) as pool:
        await lose_bolt(pool)
        assert pool.metric("tenants_by_basis", basis="let_go") == 1
        status = (await asyncio.to_thread(bandmarket, "status", "--config", path)).stdout
    assert "1 let_go" in status
    assert "No sample came for 1h" in status
    assert "No longer measured, so let go: 'bolt'" in status
    last = json.loads(bandmarket("history", "--config", path, "--json").stdout.splitlines()[-1])
    assert last["tenants"][1]["basis"] == "let_go"


async def test_an_outage_of_the_source_does_not_count_even_if_one_tenant_recovers_first(tmp_path):
    async with running_pool(configured(tmp_path)) as pool:
        await play(pool, 1, BOTH)
        during = await play(pool, LIMIT + 1, {})
        after = await play(pool, 2, ONLY_ACME)
    assert during[-1].tenants_by_basis()["stale"] == 2
    assert all(row(each)["rate_mbps"] > 300 for each in during + after)


async def test_imported_history_and_a_stopped_controller_do_not_count(tmp_path):
    async with running_pool(configured(tmp_path)) as pool:
        old = [measured_in(pool.running.shifted(n - 500), ONLY_ACME if n else BOTH) for n in range(2 * LIMIT)]
        import_demand(pool.leader.ledger, old)
        first = await pool.play()
        pool.now += timedelta(days=2)
        backfilled = [measured_in(pool.running.shifted(-n), ONLY_ACME) for n in range(2 * LIMIT)]
        record_demand(pool.leader.ledger, backfilled, peak=False)
        assert row(first)["basis"] == row(await pool.play())["basis"] == "stale"


async def test_a_tenant_that_was_never_measured_keeps_its_expected_demand(tmp_path):
    async with running_pool(configured(tmp_path)) as pool:
        last = (await play(pool, LIMIT + 2, ONLY_ACME))[-1]
    assert (row(last)["basis"], row(last)["mean_mbps"]) == ("no_history", 50)


async def test_letting_go_can_be_turned_off_and_takes_effect_at_once_when_turned_on(tmp_path):
    async with running_pool(configured(tmp_path, "let_go = false")) as pool:
        assert row(await lose_bolt(pool))["basis"] == "stale"
        now = pool.now
    async with running_pool(configured(tmp_path)) as pool:
        pool.now = now
        assert row(await pool.play())["basis"] == "let_go"


def test_a_time_of_zero_is_refused_with_the_way_to_turn_it_off(tmp_path):
    with pytest.raises(UserError, match="set let_go = false"):
        load(write_config(tmp_path, extra='[forecast]\nlet_go_after = "0s"'))


async def test_a_restart_gives_the_same_forecasts_and_does_not_log_again(tmp_path, caplog):
    path = configured(tmp_path, 'history = "20m"')  # so short that only the saved state can match
    async with running_pool(path) as pool:
        for mbps in [BOTH] + [ONLY_ACME] * (LIMIT + 1):
            unbroken = await pool.play()
            restarted = LedgerForecaster(pool.leader.ledger, pool.controller.rules).forecast(pool.running)
            np.testing.assert_equal((restarted.basis, restarted.mean), (unbroken.basis, unbroken.mean_mbps))
            record_demand(pool.leader.ledger, [measured_in(pool.running, mbps)], peak=False)
        now = pool.now
    async with running_pool(path) as pool:
        pool.now = now
        assert row(await pool.play())["basis"] == "let_go"
        assert pool.leader.cycle.notices.standing["let_go"].tenants == ("bolt",)
    assert len(logged(caplog)) == 1


@pytest.mark.parametrize("history", ["28d", "20m"], ids=["with its last sample", "without any sample of it"])
async def test_a_tenant_stays_let_go_when_history_is_learnt_anew(tmp_path, history):
    async with running_pool(configured(tmp_path, f'history = "{history}"')) as pool:
        await lose_bolt(pool)
        record_demand(pool.leader.ledger, [measured_in(pool.running.shifted(-2), {"acme": 900})], peak=False)
        assert row((await play(pool, 1, BOTH))[0])["basis"] == "let_go"
        assert row(await pool.play())["mean_mbps"] == pytest.approx(300)


async def test_samples_that_arrive_late_bring_a_tenant_back(tmp_path):
    async with running_pool(configured(tmp_path)) as pool:
        await lose_bolt(pool)
        record_demand(pool.leader.ledger, [measured_in(pool.running.shifted(-4), {"bolt": 300})], peak=False)
        assert row(await pool.play())["basis"] == "stale"


async def test_a_state_that_was_saved_without_the_count_is_restored_and_counts_from_there(tmp_path):
    async with running_pool(configured(tmp_path)) as pool:
        await lose_bolt(pool)
        until, packed, revision = pool.leader.ledger.saved_forecaster()
        released = io.BytesIO()
        with np.load(io.BytesIO(packed)) as saved:
            np.savez(released, **{key: saved[key] for key in saved if key != "tenants.missed"})
        pool.leader.ledger.save_forecaster(until, released.getvalue(), revision)
        forecast = LedgerForecaster(pool.leader.ledger, pool.controller.rules).forecast(pool.running.shifted(1))
    assert (forecast.basis[1], forecast.mean[1]) == (Basis.STALE, 300)  # one that was refused would be learnt anew


async def test_a_booking_holds_and_its_samples_keep_a_tenant(tmp_path, mosquitto):
    async with running_pool(configured(tmp_path, bolt={"agent": "bolt"}, broker=mosquitto.url)) as pool:
        agent = await pool.join("bolt", {"bolt": Fixed(1.0)})
        gone = await lose_bolt(pool)
        await agent.book("bolt", 500, pool.running.shifted(1).start, pool.running.shifted(1).end)
        await agent.book("bolt", 500, pool.running.shifted(3).start, pool.running.shifted(3).end)
        booked, between = await play(pool, 2, ONLY_ACME)
        await play(pool, 1, BOTH)
        after = await pool.play()
    assert [row(each)["basis"] for each in (gone, booked, between, after)] == ["let_go", "booked", "let_go", "stale"]
    assert (row(gone)["answered"], row(gone)["charge"], gone.summary.status) == (True, 0, "converged")
    assert row(booked)["rate_mbps"] >= 500
    assert row(booked)["charge"] == pytest.approx(500 * booked.summary.total.unit_cost)


async def test_htb_measures_a_tenant_that_was_let_go_and_wakes_on_a_full_link(tmp_path):
    async with running_pool(configured(tmp_path)) as pool:
        interface = ShapedInterface(Htb(interface="eth0"), pool.controller.rules.settings)
        reservations = [await lose_bolt(pool)]
        regulator = Regulator(interface.commitment(reservations[0]))
        sent, dropped = np.array([100.0, 300.0]), np.array([0.0, 5.0])
        woken = Reading(
            seconds=5, sent=sent, dropped=dropped, backlogged=dropped > 0, best_effort_sent=np.array([600.0])
        )
        for _ in range(3):
            pool.now += timedelta(minutes=1)
            pool.leader.observer.take_shaper_sample(regulator.step(woken))
            assert regulator.shares.rates[1] > 0  # at once, before any commit
            reservations.append(await pool.play())
            regulator.commit(interface.commitment(reservations[-1]))
    assert [row(each)["basis"] == "let_go" for each in reservations] == [True, False, False, False]
    assert row(reservations[-1])["mean_mbps"] == pytest.approx(300, rel=0.1)


@pytest.mark.parametrize(("measured", "counts"), [(0, 0), (1, 0.2), (5, 1), (9, 1)])
def test_a_period_counts_for_less_when_most_tenants_are_missing(measured, counts):
    """Of ten tenants. Twenty more, that were let go or never measured, say nothing about the source."""
    basis = np.repeat([Basis.STALE, Basis.LET_GO, Basis.NO_HISTORY], 10).astype(float)
    missed = count_missed(np.zeros(30), np.arange(30) < measured, basis == Basis.NO_HISTORY, basis)
    assert missed[9] == pytest.approx(counts)
