"""`replay --config`, on a real ledger and a real Prometheus."""

import json
from datetime import timedelta

import pytest

from controller.ledger.store import Ledger
from controller.model.period import Period, utc_now
from controller.sources.recording import import_demand
from tests.releases import ledgers
from tests.releases.folders import each_release
from tests.support.ledgers import FIRST, bandmarket, measured, only_sqlite
from tests.support.pools import running_pool, write_config
from tests.support.prometheus import prometheus_with


def replay(path, *options):
    result = bandmarket("replay", "--config", path, "--guarantee-all", "--json", *options)
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


async def test_the_ledger_of_a_running_controller_is_replayed_with_the_pools_settings(tmp_path):
    pool_table = '[pool]\nepsilon = 0.05\nprice_per_mbps_month = 2\ncurrency = "EUR"\n[forecast]\ntheta = "gaussian"'
    path = write_config(tmp_path, extra=pool_table)
    async with running_pool(path) as pool:
        assert "has no demand" in bandmarket("replay", "--config", path).stderr
        ledger = Ledger(pool.controller.ledger.database, "default")
        import_demand(ledger, [measured(period, acme=10 + period % 2, gone=500) for period in range(40)])
        result = replay(path)
        changed = replay(path, "--epsilon", 0.01, "--theta", "calibrated", "--history", "4h", "--period", "20m")
        assert "is the input" in bandmarket("replay", "--config", path, "--out", ledger.database.file).stderr
        assert (await pool.play()).summary.total.reserved_mbps > 0

    assert (result["tenants"], result["mean_demand_mbps"], result["epsilon"]) == (1, 10.5, 0.05)
    assert result["scored_from"] == str(FIRST.shifted(20))
    assert result["mean_reserved_mbps"] == pytest.approx(result["alternatives"][0]["mean_reserved_mbps"])
    assert (result["currency"], result["price_per_mbps_month"]) == ("EUR", 2)
    assert "left out: 'bolt'" in result["cautions"][0]
    assert (changed["epsilon"], changed["coverage"]["measured_periods"]) == (0.01, 12)
    assert changed["mean_reserved_mbps"] != pytest.approx(changed["alternatives"][0]["mean_reserved_mbps"])


@each_release
@only_sqlite
def test_a_released_ledger_is_replayed_and_left_as_it_is(release, ledger_url, tmp_path):
    ledgers.restore(release, ledger_url)
    path = release.pool_file(tmp_path, ledger=ledger_url).path
    before = {file: file.read_bytes() for file in tmp_path.glob("*.db*")}
    assert replay(path)["mean_demand_mbps"] > 0
    assert before
    assert {file: file.read_bytes() for file in tmp_path.glob("*.db*")} == before


def test_prometheus_is_read_in_ranges_that_it_accepts_and_no_ledger_is_made(tmp_path):
    end = int(Period.containing(utc_now(), timedelta(minutes=10)).start.timestamp())
    times = range(end - 12 * 600 + 60, end - 600 + 1, 60)
    lines = [
        f'sent{{tenant="acme",router="{router}"}} {1e6 if time % 120 else 2e6} {time}'
        for router in "ab"
        for time in times
    ]
    prometheus = prometheus_with(tmp_path, lines)

    def configured(query):
        table = f"[prometheus]\nurl = '{prometheus.url}'\nunit = 'bytes/s'\nquery = '{query}'"
        return write_config(tmp_path, extra=table)

    prometheus.start("--query.max-samples=70", "--query.lookback-delta=30s")
    try:
        mean, peak = (replay(configured("sent"), "--history", "3h", "--demand", kind) for kind in ("mean", "peak"))
        for query, message in (("sent(", "refused the query"), ("other", "no demand of any tenant")):
            assert message in bandmarket("replay", "--config", configured(query)).stderr
    finally:
        prometheus.stop()
    assert (mean["mean_demand_mbps"], peak["mean_demand_mbps"]) == pytest.approx((24, 32))
    assert mean["coverage"]["measured_periods"] == 11
    assert not list(tmp_path.glob("*.db*"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "give a TRACE file, or --config"),
        (["trace.csv", "--history", "1d"], "does not go with a TRACE"),
        (["--config", "POOL", "--unit", "B/s"], "--unit says how to read a file"),
        (["--config", "POOL", "--history", "10m"], "shorter than two periods"),
        (["--config", "POOL", "--currency", "USD"], "needs --price"),
        (["--config", "POOL"], "there is no ledger"),
    ],
)
def test_a_source_that_does_not_fit_is_refused(tmp_path, options, message):
    path = write_config(tmp_path)
    assert message in bandmarket("replay", *(path if option == "POOL" else option for option in options)).stderr
