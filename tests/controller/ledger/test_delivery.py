"""The record of delivery in the ledger, as `history` reads it back."""

import dataclasses
import json
from datetime import timedelta

import pytest

from controller.billing.history import tenant_periods
from controller.ledger import schema
from controller.model.period import Period, utc_now
from controller.sources.recording import record_demand
from tests.releases import ledgers
from tests.releases.folders import each_release
from tests.support.ledgers import bandmarket, count_rows, ledger_table, shaped
from tests.support.pools import running_pool, write_config

RECEIVED = ("demand_mbps", "demand_known", "promised_mbps", "delivered_mbps", "short")


@pytest.fixture
async def first(tmp_path, ledger_url):
    """A committed reservation, in which acme has bought half of its demand."""
    tenants = [{"id": "acme", "default_portion": 0.5}, "bolt", "idle"]
    async with running_pool(write_config(tmp_path, tenants=tenants, extra=ledger_table(ledger_url))) as pool:
        return await pool.play()


@pytest.fixture
def history(tmp_path):
    return lambda *arguments: bandmarket("history", "--config", tmp_path / "bandmarket.toml", *arguments)


def lines(result):
    assert result.exit_code == 0, result.output
    return [json.loads(line) for line in result.stdout.splitlines()]


def received(history, tenant):
    return [tuple(line[field] for field in RECEIVED) for line in lines(history("--tenant", tenant, "--json"))]


def moved(reservation, period, **changes):
    return dataclasses.replace(reservation, summary=dataclasses.replace(reservation.summary, period=period), **changes)


def test_the_record_reads_back_and_outlives_pruned_demand(first, ledger, history):
    record_demand(ledger, [shaped(first.summary.period, {"acme": (100, 40), "bolt": (70, 70)})], peak=False)
    ledger.prune(first.summary.period, keep_demand=timedelta(0), keep_reservations=None)
    assert count_rows(ledger.database, schema.demand) == 0
    assert received(history, "acme") == [(100, "probed", 50, 40, True)]
    assert received(history, "bolt") == [(70, "measured", 70, 70, False)]
    assert received(history, "idle") == [(None, "unmeasured", None, None, None)]

    rate, charge = f"{first.rates_mbps[0]:,.2f}", f"{first.charges[0]:,.6f}"
    row = history("--tenant", "acme").stdout.splitlines()[-1].split()
    assert row[1:] == ["12:10:00", "probed", "50%", rate, charge, "100.00", "50.00", "40.00", "yes"]
    assert history().stdout.endswith(" 1 short\n")


def test_the_record_follows_late_demand(first, ledger, history):
    record_demand(ledger, [shaped(first.summary.period, {"acme": (100, 40)})], peak=False)
    assert ledger.summaries()[0].short_tenants == 1
    record_demand(ledger, [shaped(first.summary.period, {"acme": (100, 80)})], peak=False)
    assert received(history, "acme") == [(100, "probed", 50, 60, False)]
    assert ledger.summaries()[0].short_tenants == 0


def test_a_period_that_is_not_over_is_not_judged(first, ledger, history):
    now = utc_now().replace(microsecond=0)
    running = Period(now, now + timedelta(hours=1))
    ledger.commit(moved(first, running))
    record_demand(ledger, [shaped(running, {"acme": (100, 10)})], peak=False)
    assert (100, "probed", 50, 10, None) in received(history, "acme")
    assert "short" not in history().stdout


def test_a_tenant_that_moved_in_the_roster_and_left_keeps_its_own_periods(first, ledger, history):
    periods = [first.summary.period.shifted(count) for count in range(1, 41)]
    for count, period in enumerate(periods):
        tenants = ("gone", "bolt", "x") if count < 20 else ("bolt", "gone", "x") if count < 36 else first.tenants
        ledger.commit(moved(first, period, tenants=tenants))
    own = lines(history("--tenant", "gone", "--json"))
    assert [line["portion"] for line in own] == [0.5] * 20 + [1] * 16
    assert lines(history("--tenant", "gone", "--json", "--last", 3)) == own[-3:]
    span = ("--from", periods[5], "--to", periods[9])
    assert lines(history("--tenant", "gone", "--json", *span)) == own[5:9]
    assert lines(history("--tenant", "gone", "--json", "--last", 2, *span)) == own[7:9]
    assert "has no such periods" in history("--tenant", "gone", "--last", 1, "--from", periods[36]).stderr
    assert [period.to_json() for period in tenant_periods(ledger, "gone", utc_now())] == own

    unknown = history("--tenant", "Gonne")
    assert unknown.exit_code != 0
    assert "has no tenant 'Gonne' in its configuration or its ledger; did you mean 'gone'?" in unknown.stderr


@each_release
def test_a_released_period_shows_its_demand_and_the_rate_that_it_was_billed_by(release, ledger_url, tmp_path):
    recorded = ledgers.restore(release, ledger_url)["contents"]["history"]
    printed = ledgers.printed(release.pool_file(tmp_path, ledger=ledger_url), "history", "--tenant", "video", "--json")
    periods = [json.loads(line) for line in printed.splitlines()]
    rates = [tenant["rate_mbps"] for period in recorded for tenant in period["tenants"] if tenant["id"] == "video"]
    assert [period["rate_mbps"] for period in periods] == pytest.approx(rates)
    assert [period["demand_mbps"] for period in periods[-3:]] == [190, 199, 208]  # as `ledgers.write` reported
    assert {(period["demand_known"], period["short"]) for period in periods[-3:]} == {("measured", False)}
