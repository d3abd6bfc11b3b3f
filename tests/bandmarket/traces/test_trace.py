import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bandmarket.traces.trace import Trace

NAN = np.nan


def one_series(start, step, values):
    return Trace(("a",), start, step, np.array(values, float)[:, None])


@pytest.mark.parametrize(("peak", "expected"), [(False, [1, 3, 5, NAN]), (True, [1, 4, 5, NAN])])
def test_periods_follow_the_clock_and_ignore_gaps(peak, expected):
    periods = one_series(900, 300, [1, 2, 4, NAN, 5, NAN, NAN]).per_period(600, peak)
    assert (periods.start, periods.step) == (600, 600)
    assert_array_equal(periods.mbps[:, 0], expected)


def test_a_sample_covers_every_shorter_period_within_its_step():
    assert_array_equal(one_series(0, 900, [1, NAN, 3]).per_period(300).mbps[:, 0], [1, 1, 1, NAN, NAN, NAN, 3, 3, 3])


def test_a_period_that_does_not_divide_the_step_leaves_no_holes():
    assert_array_equal(one_series(0, 900, [1, 2, 3, 4]).per_period(600).mbps[:, 0], [1, 2, 2, 3, 4, 4])


@pytest.mark.parametrize("seed", range(10))
def test_each_period_summarises_exactly_the_samples_that_start_in_it(seed):
    random = np.random.default_rng(seed)
    trace = one_series(random.integers(10**9), random.integers(1, 601), random.random(200))
    period = (trace.start + trace.step * np.arange(200)) // 600
    groups = [trace.mbps[period == number] for number in np.unique(period)]
    assert_allclose(trace.per_period(600).mbps[:, 0], [group.mean() for group in groups])
    assert_allclose(trace.per_period(600, peak=True).mbps[:, 0], [group.max() for group in groups])
