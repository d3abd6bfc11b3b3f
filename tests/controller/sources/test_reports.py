from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from bandmarket_protocol.messages import Usage
from controller.config import load
from controller.model.rules import PoolRules
from controller.sources.limits import SampleLimits
from controller.sources.reports import AgentReports
from tests.support.pools import write_config

NOW = datetime(2026, 3, 1, 12, 5, tzinfo=UTC)


@pytest.fixture
def meter(tmp_path):
    config = load(write_config(tmp_path))
    return AgentReports(PoolRules(config).roster, SampleLimits(config, lambda *_: None), config.schedule.period)


def report(meter, mbps, seconds=0, tenant="acme", now=NOW):
    return meter.record("acme", Usage(at=now + timedelta(seconds=seconds), tenants=[tenant], mbps=[mbps]), now)


def test_a_period_has_the_mean_and_the_peak_of_its_samples_each_counted_once(meter):
    assert [report(meter, 10, -20), report(meter, 30, -10), report(meter, 30, -10)] == [None, None, "late"]
    [demand] = meter.take()
    assert (demand.mean[0], demand.peak[0], demand.samples[0]) == (20, 30, 2)
    assert np.isnan(demand.mbps(peak=False)[1])


def test_an_agent_cannot_report_for_others_or_far_from_now(meter):
    assert report(meter, 1, tenant="bolt") == report(meter, 1, tenant="nobody") == "foreign_tenant"
    assert report(meter, 1, 3600) == report(meter, 1, -(10**6)) == "bad_time"
    assert meter.take() == []


def test_a_false_report_is_capped_at_twenty_times_the_expected_demand(meter, caplog):
    for second in range(3):
        report(meter, 1e8, second)
    assert meter.take()[0].mean[0] == 2000
    assert caplog.text.count("raise its max_mbps") == 1


def test_reports_count_again_after_the_clock_is_set_back(meter):
    report(meter, 1, now=NOW + timedelta(days=1))
    assert report(meter, 1) is None
