"""Bursty TCP beside a flood, on the real kernel: a short run of `python -m benchmarks bursts`, with wider margins."""

import pytest

from benchmarks import bursts
from tests.support.machine import program

pytestmark = pytest.mark.system


@pytest.fixture(scope="module")
def figures():
    program("ip"), program("tc")
    try:
        return bursts.measure(period=5, periods=5)
    except PermissionError:
        pytest.skip("needs root, to make network namespaces")


def test_busy_tenants_receive_their_promise(figures):
    assert min(figures.promise_received.values()) >= 0.8, figures


def test_a_burst_is_not_taken_for_demand(figures):
    assert figures.recorded_over_true[1] == pytest.approx(1, abs=0.1), figures


def test_the_ledger_says_truly_who_was_short(figures):
    assert figures.falsely_short + figures.missed_short <= 0.25 * figures.records, figures


def test_a_tenant_that_wakes_from_idle_receives_its_promise(figures):
    assert figures.woken_received >= 0.8, figures


def test_a_download_goes_as_fast_as_its_limit_and_no_faster(figures):
    assert figures.fastest_limited_mbps == pytest.approx(bursts.LIMIT_MBPS, rel=0.2), figures


def test_best_effort_keeps_its_floor_and_fills_the_link(figures):
    assert figures.best_effort_mbps >= 0.75 * bursts.FLOOR_MBPS, figures
    assert figures.link_used >= 0.7, figures
