import numpy as np
import pytest

from bandmarket_shaper.shaper import Counters, reading


def counters(at, sent, packets, drops, backlog=0, minor=0x10):
    """One tenant, beside a best effort that sends 1 Mbit/s."""
    columns = np.array([[sent, packets, drops, backlog], [125_000 * at, 100 * at, 0, 0]], dtype=float).T
    return Counters(at, [minor, 3], *columns)


@pytest.mark.parametrize("start", [0, 2**32 - 50])
def test_drops_count_at_the_mean_packet_size_even_across_a_wrap(start):
    before = counters(10, 10**13, start, start)
    found = reading(before, counters(12, 10**13 + 500_000, (start + 1000) % 2**32, (start + 250) % 2**32))
    assert (found.seconds, *found.sent, *found.dropped, *found.best_effort_sent) == (2, 2, 0.5, 1)
    assert found.backlogged.tolist() == [True]


@pytest.mark.parametrize(
    "after",
    [
        counters(12, 5000, 5, 0),
        counters(12, 2_000_000, 900, 40),
        counters(12, 2_000_000, 2000, 90, minor=0x7),
    ],
    ids=["a new class", "a new class with larger packets", "another class"],
)
def test_counters_that_started_anew_give_no_reading(after):
    assert reading(counters(10, 1_000_000, 1000, 40), after) is None


@pytest.mark.parametrize("backlog", [0, 1514])
def test_a_tenant_that_sends_nothing_is_backlogged_only_if_packets_wait(backlog):
    found = reading(counters(10, 7000, 7, 0), counters(11, 7000, 7, 0, backlog))
    assert (*found.sent, *found.dropped, *found.backlogged) == (0, 0, bool(backlog))


def test_a_new_leaf_counts_its_drops_from_zero_and_spoils_no_reading():
    found = reading(counters(10, 1_000_000, 1000, 40), counters(11, 2_000_000, 2000, 3))
    assert (*found.sent, *found.dropped) == (8, 0.024)
