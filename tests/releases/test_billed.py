import pytest

from tests.releases import billed, ledgers
from tests.releases.comparing import assert_none, column_breaks, metric_breaks, shape_breaks, value_breaks
from tests.releases.folders import RELEASES
from tests.releases.test_ledgers import FORECAST_TOLERANCE

# 56df473 had no money, bookings or links, so its recording has no such pools.
pytestmark = pytest.mark.parametrize(
    ("release", "pool"),
    [
        pytest.param(release, pool, id=f"{release.folder.name}-{pool}")
        for release in RELEASES
        if release.folder.name != "56df473"
        for pool in billed.POOLS
    ],
)


def test_the_ledger_has_the_same_histories_bills_statements_and_bookings(release, pool, ledger_url, tmp_path):
    old = ledgers.restore(release, ledger_url)["pools"][pool]["contents"]
    new = billed.contents(release, pool, tmp_path, ledger_url)
    assert_none(value_breaks(old, new))
    for name, rows in old["statements"].items():
        assert_none(column_breaks(list(rows[0]), list(new["statements"][name][0]), name))


async def test_a_controller_carries_on_with_the_saved_forecaster_and_bookings(release, pool, ledger_url, tmp_path):
    recorded = ledgers.restore(release, ledger_url)["pools"][pool]
    stored = recorded["contents"]["history"]
    pool_file = billed.pool_file(release, pool, tmp_path, ledger=ledger_url, history=ledgers.SHORT_HISTORY)

    forecast = await ledgers.carry_on(pool_file, stored)

    *earlier, added = ledgers.history(pool_file)
    assert_none(value_breaks(stored, earlier, "history"))
    assert added["fence"] > stored[-1]["fence"]
    assert_none(value_breaks(recorded["resumed"], forecast, "forecast", FORECAST_TOLERANCE))


async def test_the_controller_keeps_its_routes_metrics_hook_grant_and_booking_messages(
    release, pool, mosquitto, tmp_path
):
    old = release.read(f"pool-{pool}")["controller"]
    new = await billed.controller_output(release, pool, old["routes"], mosquitto, tmp_path)

    breaks = list(metric_breaks(old["metrics"], new["metrics"]))
    for part in ("hook body", "grant", "routes", "link series", "booking messages"):
        breaks += value_breaks(old[part], new[part], part)
    for name, fields in old["shapes"].items():
        breaks += shape_breaks(fields, new["shapes"][name], name)
    assert_none(breaks)
    assert bool(new["link series"]) == bool(old["link series"]), "only a pool with links has series for them"


def test_the_agents_record_gives_the_same_status_and_bill(release, pool, tmp_path):
    assert_none(value_breaks(release.read(f"pool-{pool}")["agent"], billed.agent_output(release, pool, tmp_path)))


async def test_an_agent_carries_on_from_its_record(release, pool, tmp_path):
    old, new = release.read(f"pool-{pool}")["agent"], await billed.agent_carries_on(release, pool, tmp_path)

    periods = {tenant["id"]: tenant["periods"] for tenant in new["bill"]["tenants"]}
    assert periods == {tenant["id"]: tenant["periods"] + 1 for tenant in old["bill"]["tenants"]}
    # The status has the month's charges from the running totals, which the agent must have taken over.
    for before, after in zip(old["status"]["tenants"], new["status"]["tenants"], strict=True):
        assert after["charges"] == pytest.approx(before["charges"] + after["lease"]["charge"], abs=0.01)
