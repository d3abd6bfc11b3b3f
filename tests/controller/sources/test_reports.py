from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from bandmarket_protocol.messages import Usage
from controller.config import load
from controller.model.rules import PoolRules
from controller.sources.limits import SampleLimits
from controller.sources.observer import AgentReports
from controller.sources.recording import UnstoredDemand
from tests.support.pools import write_config

NOW = datetime(2026, 3, 1, 12, 5, tzinfo=UTC)


@pytest.fixture
def unstored():
    return UnstoredDemand(timedelta(minutes=10))


@pytest.fixture
def reports(tmp_path, unstored):
    config = load(write_config(tmp_path))
    return AgentReports(PoolRules(config).roster, SampleLimits(config, lambda *_: None, self_reported=True), unstored)


def report(reports, mbps, seconds=0, tenant="acme", now=NOW):
    return reports.record("acme", Usage(at=now + timedelta(seconds=seconds), tenants=[tenant], mbps=[mbps]), now)


def test_a_period_has_the_mean_and_the_peak_of_its_samples_each_counted_once(reports, unstored):
    assert [report(reports, 10, -20), report(reports, 30, -10), report(reports, 30, -10)] == [None, None, "late"]
    [demand] = unstored.take()
    assert (demand.mean[0], demand.peak[0], demand.samples[0]) == (20, 30, 2)
    assert np.isnan(demand.mbps(peak=False)[1])


def test_an_agent_cannot_report_for_others_or_far_from_now(reports, unstored):
    assert report(reports, 1, tenant="bolt") == report(reports, 1, tenant="nobody") == "foreign_tenant"
    assert report(reports, 1, 3600) == report(reports, 1, -(10**6)) == "bad_time"
    assert unstored.take() == []


def test_a_false_report_is_capped_at_twenty_times_the_expected_demand(reports, unstored, caplog):
    for second in range(3):
        report(reports, 1e8, second)
    assert unstored.take()[0].mean[0] == 2000
    assert caplog.text.count("raise its max_mbps") == 1


def test_reports_count_again_after_the_clock_is_set_back(reports):
    report(reports, 1, now=NOW + timedelta(days=1))
    assert report(reports, 1) is None
