import csv
import json
from datetime import UTC, datetime, timedelta

import pytest

from benchmarks import congestion
from tests.forecasting.test_forecaster import traffic
from tests.releases.comparing import value_breaks
from tests.support.ledgers import bandmarket
from tests.support.machine import shared
from tests.support.pools import running_pool, write_config


def write_trace(path, periods, names=("acme", "bolt", "cask"), end=datetime(2026, 3, 1, 12, 10, tzinfo=UTC)):
    demand = traffic(400, len(names))
    with path.open("w", newline="") as file:
        rows = [((end - timedelta(minutes=10 * (400 - row))).isoformat(), *demand[row]) for row in range(periods)]
        csv.writer(file).writerows([("timestamp", *names), *rows])
    return path


def replay(*arguments):
    result = bandmarket("replay", "--json", *arguments)
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trace", "limit", "published"),
    [
        ("abilene", 1.10, [6.34, 3.73, 1.20]),
        ("geant", 1.22, [7.98, 6.31, 1.49]),
        ("bitbrains_tx", 33.5, [75.9, 49.4, 35.8]),
        ("bitbrains_rx", 21.3, [72.7, 42.3, 21.3]),
    ],
)
def test_the_promise_is_kept_on_real_traffic_at_less_loss_than_the_alternatives(trace, limit, published):
    result = replay(shared(f"traces/{trace}.csv.gz"), "--guarantee-all")
    assert result["violations"] <= 0.014
    assert result["pinball_per_mille"] <= limit
    assert [other["pinball_per_mille"] for other in result["alternatives"][1:]] == pytest.approx(published, rel=0.02)


@pytest.mark.slow
def test_the_promise_is_kept_while_portions_move():
    result = replay(shared("traces/abilene.csv.gz"), "--utility", "mixed")
    assert result["violations"] <= 0.014
    assert result["converged_periods"] == result["periods"]


@pytest.mark.parametrize("options", [["--guarantee-all"], ["--utility", "mixed"]])
def test_cutting_off_the_end_changes_no_earlier_reservation(tmp_path, options):
    for periods in (400, 150):
        replay(write_trace(tmp_path / "trace.csv", periods), "--out", tmp_path / f"{periods}.csv", *options)
    short, long = ((tmp_path / f"{periods}.csv").read_text().splitlines() for periods in (150, 400))
    assert short[0].startswith("period_start,reserved_mbps,")
    assert len(short) == 150
    assert long[:150] == short


def test_a_price_adds_money_and_changes_nothing_else(tmp_path):
    arguments = write_trace(tmp_path / "trace.csv", 100), "--utility", "mixed"
    plain, priced = replay(*arguments), replay(*arguments, "--price", "0.4", "--currency", "EUR")
    assert not list(value_breaks(plain, priced))
    assert "cost_per_month" not in plain
    for policy in (priced, *priced["alternatives"]):
        assert policy["cost_per_month"] == pytest.approx(0.4 * policy["mean_reserved_mbps"], abs=0.005)
    separate = priced["alternatives"][1]
    assert priced["saving_per_month"] == pytest.approx(separate["cost_per_month"] - priced["cost_per_month"])
    assert "needs --price" in bandmarket("replay", *arguments, "--currency", "EUR").stderr
    assert "three capital letters" in bandmarket("replay", *arguments, "--price", 1, "--currency", "€").stderr


def test_the_report_is_one_page_that_needs_nothing_else(tmp_path):
    replay(write_trace(tmp_path / "<b>.csv", 300), "--report", tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert page.count("<svg") == 2 * 3  # wide, and for a phone
    assert "Replay of &lt;b&gt;.csv" in page
    assert "src=" not in page


def test_the_input_is_never_written_over(tmp_path):
    before = (trace := write_trace(tmp_path / "trace.csv", 20)).read_text()
    assert "is the input" in bandmarket("replay", trace, "--out", trace).stderr
    assert trace.read_text() == before


async def test_an_import_can_be_repeated_and_a_new_controller_forecasts_as_the_replay_does(tmp_path):
    path, trace = write_config(tmp_path, tenants=["acme", "bolt", "cask"]), write_trace(tmp_path / "trace.csv", 399)
    for _ in range(2):
        assert "3 of 3 tenants" in bandmarket("import", trace, "--config", path).stdout
    replay(write_trace(tmp_path / "all.csv", 400), "--guarantee-all", "--out", tmp_path / "out.csv")
    *_, last = csv.DictReader((tmp_path / "out.csv").read_text().splitlines())

    async with running_pool(path) as pool:
        pool.now -= timedelta(minutes=10)
        reservation = await pool.play()
        assert "already leads" in bandmarket("import", trace, "--config", path).stderr
    assert str(reservation.summary.period) == last["period_start"]
    assert reservation.summary.total.reserved_mbps == pytest.approx(float(last["reserved_mbps"]), rel=1e-5)


def test_an_import_says_which_series_are_not_tenants(tmp_path):
    def run(names, *options):
        trace = write_trace(tmp_path / "trace.csv", 5, names)
        result = bandmarket("import", trace, "--config", write_config(tmp_path), *options)
        return result.stdout + result.stderr

    assert "not tenants of the pool: 'other'.\nNot in these files: 'bolt'." in run(["acme", "other"])
    assert "none of its series ('other') is a tenant" in run(["other"])
    assert "1 of 2 tenants" in run(["other"], "--tenant", "bolt")


def test_on_a_flooded_link_tenants_receive_their_promise_and_the_report_says_so(tmp_path):
    trace, page = write_trace(tmp_path / "trace.csv", 120), tmp_path / "report.html"
    calm = replay(trace, "--portions", "1,0.2")
    result = replay(trace, "--portions", "1,0.2", "--congested", "--report", page)
    flooded = result["congested"]
    assert flooded["flooded_periods"] == result["scored_periods"]
    assert flooded["undelivered"] <= 0.01
    assert flooded["true_violations"] == result["violations"]
    assert 0 < flooded["best_effort_lost_to_probes"] <= 0.1
    assert result["mean_reserved_mbps"] == pytest.approx(calm["mean_reserved_mbps"], rel=0.05)
    assert "What the tenants received" in page.read_text()


def test_real_traffic_keeps_its_promise_through_a_daily_flood():
    shared("traces/abilene.csv.gz")
    result = congestion.flood(congestion.largest_series("abilene", days=2), (1, 0.5), hours=4)
    assert result.flooded_periods == 48
    assert result.undelivered <= 0.01
    assert result.short_at_portion_1 <= 0.01
    assert result.reserved_over_promised <= 1.15


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--portions", "1,1.5"], "1.5 is not in the range"),
        (["--portions", "1", "--guarantee-all"], "not both"),
        (["--flood-hours", "4"], "needs --congested"),
        (["--congested", "--demand", "peak"], "does not go with --demand peak"),
    ],
)
def test_options_of_a_flood_that_do_not_fit_are_refused(options, message):
    assert message in bandmarket("replay", "unread.csv", *options).stderr


def test_on_a_link_that_is_too_small_the_shortfall_is_shown(tmp_path):
    trace = write_trace(tmp_path / "trace.csv", 30)
    half = replay(trace, "--guarantee-all")["mean_demand_mbps"] / 2
    flooded = replay(trace, "--guarantee-all", "--congested", "--link", half)["congested"]
    assert flooded["undelivered"] == pytest.approx(0.5, abs=0.02)
