import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bandmarket_shaper.samples import Known
from tests.support.demands import TENANTS, figures, sampled, shaped, shaper_sample, together


@st.composite
def pieces(draw):
    """One sample from a source or the shaper, of some of the tenants in some order."""
    tenants = tuple(draw(st.lists(st.sampled_from(TENANTS), min_size=1, unique=True)))

    def column(values):
        return [draw(values) for _ in tenants]

    mbps = st.integers(0, 1000)
    if draw(st.booleans()):
        return sampled(tenants, column(mbps), column(st.booleans()))
    return shaped(shaper_sample(tenants, column(mbps), column(mbps), column(st.integers(0, 3))))


@settings(max_examples=50)
@given(st.lists(pieces(), min_size=2, max_size=5), st.data())
def test_joining_does_not_depend_on_order_or_grouping_and_changes_no_piece(parts, data):
    before = [figures(part) for part in parts]
    first, *rest = data.draw(st.permutations(parts))
    assert figures(first.joined(together(rest), replace=False)) == pytest.approx(figures(together(parts)))
    assert np.array_equal([figures(part) for part in parts], before)


def test_the_shaper_counts_for_a_throttled_tenant_and_fills_gaps():
    source = sampled(("acme", "bolt"), [10, 5])
    shaper = shaped(shaper_sample(TENANTS[:3], [11, 40, 7], [11, 6, 7], [Known.MEASURED, Known.PROBED, Known.MEASURED]))
    demand = together([source, shaper]).onto(TENANTS)
    for peak in (False, True):
        np.testing.assert_equal(demand.mbps(peak=peak), [10, 40, 7, np.nan])
    np.testing.assert_equal(demand.delivered, [11, 6, 7, np.nan])
    assert list(demand.known) == [Known.MEASURED, Known.PROBED, Known.MEASURED, Known.UNMEASURED]
    assert list(demand.throttled) == [False, True, False, False]


def test_replacing_the_samples_keeps_the_shapers_totals_and_the_other_tenants():
    shaper = shaped(shaper_sample(("cask",), [40], [6], [Known.COUNTED]))
    demand = together([sampled(("acme", "bolt"), [10, 5], [True, True]), shaper])
    for _ in range(2):  # Prometheus is asked for each period more than once
        demand = demand.joined(sampled(("acme", "cask"), [8, 6]), replace=True)
    demand = demand.onto(TENANTS[:3])
    assert list(demand.mbps(peak=True)) == [8, 5, 40]
    assert list(demand.known) == [Known.MEASURED, Known.LOWER_BOUND, Known.COUNTED]
    assert demand.shaper.seconds.sum() == 2


def test_only_the_throttled_samples_are_raised_to_the_forecast():
    demand = together([sampled(TENANTS[:3], [4, 4, 30], [True, False, True]), sampled(TENANTS[:3], [6, 6, 6])])
    forecast = np.full(3, 20.0)
    assert list(demand.estimated_mbps(forecast, peak=False)) == [13, 5, 18]
    assert list(demand.estimated_mbps(forecast, peak=True)) == [20, 6, 30]


def test_the_shapers_samples_are_weighted_by_their_length():
    totals = shaped(
        shaper_sample(("acme",), [10], [10], [Known.MEASURED], seconds=3),
        shaper_sample(("acme",), [50], [30], [Known.PROBED], seconds=1),
    ).shaper
    assert (totals.demand(peak=False), totals.demand(peak=True), totals.delivered) == (20, 50, 15)
    assert (totals.known, totals.throttled) == (Known.MEASURED, True)
