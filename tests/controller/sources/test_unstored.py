from datetime import timedelta

import numpy as np
import pytest

from bandmarket_shaper.samples import Known
from controller.sources.recording import MOST_PERIODS, UnstoredDemand
from tests.support.demands import TENANTS, figures, sampled, shaped, shaper_sample, together
from tests.support.ledgers import FIRST

MIDDLE = FIRST.start + FIRST.length / 2


@pytest.mark.parametrize("seed", range(10))
def test_reloads_and_stores_in_mid_period_lose_nothing(seed):
    random, unstored, given, taken = np.random.default_rng(seed), UnstoredDemand(FIRST.length), [], []
    for _ in range(40):
        tenants = tuple(random.permutation(TENANTS)[: random.integers(1, 5)].tolist())  # as after a reload
        mbps, known = random.uniform(0, 100, len(tenants)), random.integers(0, 4, len(tenants))
        action = random.choice(["report", "shaper", "take"])
        if action == "report":
            unstored.at(MIDDLE, tenants).add(np.arange(len(tenants)), mbps, known > 1)
            given.append(sampled(tenants, mbps, known > 1))
        elif action == "shaper":
            sample = shaper_sample(tenants, mbps, mbps / 2, known)
            unstored.add_shaper_sample(sample, MIDDLE)
            given.append(shaped(sample))
        else:
            taken += unstored.take()
    assert figures(together(taken + unstored.take())) == pytest.approx(figures(together(given)))
    assert unstored.take() == []


@pytest.mark.parametrize(("seconds_past", "period"), [(0, FIRST), (0.9, FIRST), (1.1, FIRST.shifted(1))])
def test_a_shapers_sample_counts_in_the_period_that_holds_most_of_it(seconds_past, period):
    unstored = UnstoredDemand(FIRST.length)
    sample = shaper_sample(("acme",), [1], [1], [Known.MEASURED], seconds=2)
    unstored.add_shaper_sample(sample, FIRST.end + timedelta(seconds=seconds_past))
    assert [demand.period for demand in unstored.take()] == [period]


def test_a_long_outage_of_the_ledger_keeps_the_newest_periods():
    unstored, periods = UnstoredDemand(FIRST.length), [FIRST.shifted(n) for n in range(MOST_PERIODS + 5)]
    for period in reversed(periods):
        unstored.at(period.start, TENANTS)
    assert sorted(demand.period for demand in unstored.take()) == periods[5:]
