import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bandmarket_shaper.sharing import divide, share

mbps = st.one_of(st.just(0.0), st.floats(1e-3, 1e4))
pools = st.lists(st.tuples(mbps, mbps, st.floats(0, 1)), min_size=1, max_size=12).map(np.array)


def share_one_link(committed, measured, estimated):
    return share(committed, measured, estimated, [np.arange(len(committed))], committed.sum(keepdims=True))


@pytest.mark.parametrize("seed", range(5))
def test_dividing_agrees_with_an_independent_solver(seed):
    """On one resource, weighted max-min fairness maximises the weighted sum of logarithms."""
    random = np.random.default_rng(seed)
    wants, weights = random.uniform(1, 10, (2, 8))
    total, rates = random.uniform(0.2, 0.9) * wants.sum(), cp.Variable(8)
    cp.Problem(cp.Maximize(weights @ cp.log(rates)), [rates <= wants, cp.sum(rates) <= total]).solve(cp.CLARABEL)
    assert divide(wants, weights, total) == pytest.approx(rates.value, rel=2e-3)


@given(pools)
def test_promises_are_kept_as_far_as_the_reservation_allows_and_nothing_more_is_handed_out(pool):
    committed, estimated, measured_share = pool.T
    rates, rounding = share_one_link(committed, measured_share * estimated, estimated), 1e-9 * committed.sum() + 1e-12
    assert (rates <= estimated + rounding).all()
    assert (rates >= np.minimum(estimated, committed) - rounding).all()
    assert rates.sum() == pytest.approx(min(committed.sum(), estimated.sum()), abs=rounding)


@given(pools, st.floats(1, 1e6))
def test_an_unmeasured_claim_takes_nothing_from_a_measured_promise(pool, greed):
    committed, promised, _ = pool.T
    committed, promised = np.append(committed, 10), np.append(promised, 10)
    claimed = np.append(promised[:-1], 10 * greed)
    before, after = share_one_link(committed, promised, promised), share_one_link(committed, promised, claimed)
    assert after[:-1] == pytest.approx(before[:-1], abs=1e-9 * committed.sum())
