"""A replay scores only what was measured, and says how sure it is."""

import json
from datetime import timedelta

import numpy as np
import pytest

from bandmarket.offline.replay import run, scores
from bandmarket.offline.replay.findings import Findings
from bandmarket.offline.replay.fluid import FluidLink
from bandmarket.offline.replay.history import History
from bandmarket.offline.replay.scores import coverage, simple_policies, violation_interval
from bandmarket.traces.trace import Trace
from controller.model.reservation import violated
from controller.model.settings import ForecastSettings, Pool
from tests.support.ledgers import FIRST, bandmarket


def steady(periods, *levels):
    return np.array(levels) * np.random.default_rng(0).uniform(0.95, 1.05, (periods, len(levels)))


def replayed(mbps, buying=(1.0,), flooded=False):
    trace = Trace(tuple(f"s{column}" for column in range(mbps.shape[1])), FIRST.start.timestamp(), 600, mbps)
    history = History.of(trace)
    link = FluidLink(trace, history, timedelta(minutes=10)) if flooded else None
    config = run.config_for(history.trace, Pool(), ForecastSettings())
    return scores.score(history, list(run.replay(history, config, buying, link)), 0.01)


def printed(folder, samples, *options):
    lines = [f"{FIRST.shifted(period)},{mbps}" for period, mbps in samples]
    (folder / "trace.csv").write_text("\n".join(["time,acme", *lines]))
    return bandmarket("replay", folder / "trace.csv", "--unit", "Mbit/s", "--guarantee-all", *options).stdout


@pytest.mark.parametrize(("demand", "expected"), [(100, False), (100.00001, False), (100.001, True)])
def test_demand_that_is_above_the_reservation_only_by_rounding_is_no_violation(demand, expected):
    assert violated(np.array([demand]), np.array([100.0])).tolist() == [expected]


@pytest.mark.parametrize("options", [{}, {"flooded": True}, {"buying": "linear"}])
def test_series_that_take_over_from_each_other_do_not_pile_up(options):
    mbps = np.full((48, 12), np.nan)
    mbps[np.arange(48), np.arange(48) // 4] = 100
    result = replayed(mbps, **options)
    assert result.demand_mbps.max() == pytest.approx(100)
    assert max(score.reserved_mbps[result.scored].max() for score in result.scores) < 400
    assert [score.violations for score in result.simple_policies[:2]] == [0, 0]
    assert (coverage(result).series_begun, coverage(result).series_ended) == (6, 6)
    if "flooded" in options:
        last = result.periods[-1].fluid
        assert last.truth.demand.sum() == pytest.approx(100)
        assert np.isnan(last.measured.mbps(peak=False)[:-1]).all()


def test_every_policy_lets_an_ended_series_go_after_one_period():
    mbps = steady(80, 10, 1000)
    mbps[60:, 1] = np.nan
    result = replayed(mbps)
    assert result.demand_mbps[59:] == pytest.approx(mbps[60:, 0])
    for score in result.scores:
        assert score.reserved_mbps[59] > 900, score.policy
        assert score.reserved_mbps[60:].max() < 120, score.policy


def test_the_pooled_percentile_keeps_its_history_where_series_come_and_go():
    mbps = np.full((400, 400), np.nan)
    for column, start in enumerate(np.random.default_rng(0).integers(400, size=400)):
        mbps[start : start + 20, column] = 10
    history = History.of(Trace(tuple(map(str, range(400))), 0, 600, mbps))
    pooled = simple_policies(history, np.ones(history.mbps.shape), 0.01)["pooled p99 of 7 days"]
    assert pooled[-1] == pytest.approx(np.quantile(np.nansum(mbps, axis=1), 0.99), rel=0.02)


def test_a_short_gap_is_reserved_for_but_not_scored_and_a_long_one_is_an_end():
    mbps = steady(80, 10, 1000)
    mbps[45:51, 1] = mbps[60:67, 1] = np.nan
    result = replayed(mbps)
    assert result.demand_mbps == pytest.approx(np.nansum(mbps, axis=1)[1:])
    assert all(score.reserved_mbps[44:51].min() > 900 for score in result.scores)
    assert result.ours.reserved_mbps[60:67].max() < 120
    assert coverage(result).violations_as_series_began == 1
    assert "Short gaps hide about 18% of the traffic" in " ".join(Findings(result, (1.0,)).cautions)


@pytest.mark.parametrize("stray", [-50_000, -120, 3000])
def test_a_stray_time_changes_no_figure(tmp_path, stray):
    samples = list(enumerate(steady(40, 50)[:, 0]))
    clean, strayed = (json.loads(printed(tmp_path, rows, "--json")) for rows in (samples, [*samples, (stray, 1)]))
    assert strayed == clean


def test_an_outage_is_neither_scored_nor_counted_as_warm_up(tmp_path):
    samples = [(period, 50) for period in (*range(10), *range(2000, 2030))]
    result = json.loads(printed(tmp_path, samples, "--json", "--congested", "--flood-hours", 0.1))
    assert (result["scored_periods"], result["scored_from"]) == (20, str(FIRST.shifted(2010)))
    assert (result["coverage"]["empty_periods"], result["judgement"]) == (1990, "too_short")
    words = " ".join(printed(tmp_path, samples).split())
    assert "measured in 40 periods (6.7 hours)" in words
    assert "too short to tell" in words


@pytest.mark.parametrize(("periods", "mean_run"), [(200, 1), (1000, 1), (1000, 3), (2000, 8), (8000, 8)])
def test_the_interval_holds_the_true_rate_when_violations_come_in_runs(periods, mean_run):
    random, held = np.random.default_rng(0), 0
    for _ in range(400):
        violated = np.zeros(periods)
        for start in np.flatnonzero(random.random(periods) < 0.01 / mean_run):
            violated[start : start + random.geometric(1 / mean_run)] = 1
        interval = violation_interval(violated)
        held += interval.low <= 0.01 <= interval.high
    assert held >= 0.93 * 400


@pytest.mark.parametrize(
    ("periods", "violations", "judgement"),
    [
        (100, [], "too_short"),
        (1000, [], "consistent"),
        (3000, [], "met"),
        (1000, range(0, 1000, 100), "consistent"),
        (1000, range(0, 1000, 25), "missed"),
        (1000, range(40), "too_short"),  # as many as in the row above, but all in one event
    ],
)
def test_the_judgement_follows_the_evidence(periods, violations, judgement):
    assert violation_interval(np.isin(np.arange(periods), violations)).against(0.01) == judgement
