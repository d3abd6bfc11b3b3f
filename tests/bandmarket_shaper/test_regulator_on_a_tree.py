"""The regulator of a tree of links, in a closed loop: an interface of 200 Mbit/s above sites of 60 and 150."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bandmarket_shaper.commitment import Commitment
from bandmarket_shaper.links import Link, LinkTree
from bandmarket_shaper.regulator import Prio, Reading, Regulator
from bandmarket_shaper.samples import Known
from bandmarket_shaper.sharing import divide_nested

SITES = LinkTree(
    [Link(""), Link("east"), Link("west")],
    [(0,), (0, 1), (0, 2)],
    np.array([200.0, 60, 150]),
    np.array([1, 1, 2, 2]),
    np.array([0, 1, 2]),
)


def regulator_of(portions):
    forecast, portions = np.full(4, 20.0), np.array(portions, dtype=float)
    rates = 1.1 * portions * forecast
    commitment = Commitment(
        tenants=tuple("abcd"),
        portions=portions,
        rates=rates,
        forecast=forecast,
        expected=forecast,
        max_mbps=np.full(4, np.inf),
        links=SITES,
        floors=0.1 * SITES.mbps,
    )
    return Regulator(commitment)


def play(regulator, demand, flooded, intervals=60):
    """A flood takes all of its link that the tenants who go before it leave. Returns the samples."""
    demand, samples = np.array(demand, dtype=float), []
    for _ in range(intervals):
        shares = regulator.in_force
        floors = SITES.by_link(shares.best_effort)
        assert (SITES.load(shares.rates) + floors <= SITES.mbps + 1e-6).all()
        sent = np.minimum(demand, shares.rates)
        for prio in (Prio.GUARANTEED, Prio.PROBED, Prio.UNGUARANTEED):
            left_by_flood = SITES.load(shares.rates) if prio == Prio.UNGUARANTEED else SITES.mbps - floors
            room = np.where(np.arange(3) == flooded, left_by_flood, SITES.mbps) - SITES.load(sent)
            sent += divide_nested((demand - sent) * (shares.prios == prio), shares.weights, SITES.tenants_on, room)
        flood = np.where(np.arange(3) == flooded, SITES.mbps - SITES.load(sent), 0)
        reading = Reading(
            seconds=5,
            sent=sent,
            dropped=0 * sent,
            backlogged=demand - sent > 1e-9,
            best_effort_sent=flood,
        )
        samples.append(regulator.step(reading))
    return samples


def test_a_site_is_full_while_the_interface_is_not_and_its_tenants_are_probed():
    regulator = regulator_of([0.5, 0.5, 0.5, 0.5])
    play(regulator, [20] * 4, flooded=None, intervals=3)
    assert regulator.shares is None
    demand = np.array([25, 16, 20, 20])
    last = play(regulator, demand, flooded=1, intervals=120)[-40:]
    assert regulator.shares.congested.tolist() == [False, True, False]
    assert np.median([sample.demand for sample in last], axis=0) == pytest.approx(demand, rel=0.03)
    assert (np.min([sample.delivered for sample in last], axis=0) >= 0.99 * demand / 2).all()
    assert all((sample.known[2:] == Known.MEASURED).all() for sample in last)


@pytest.mark.parametrize("flooded", [0, 1])
def test_guaranteed_traffic_goes_before_a_flood_at_any_level_and_beyond_what_was_reserved(flooded):
    regulator = regulator_of([1, 1, 1, 1])
    samples = play(regulator, [27, 26, 5, 5], flooded, intervals=5)
    assert all(sample.delivered == pytest.approx([27, 26, 5, 5]) for sample in samples)
    assert all(sample.demand == pytest.approx(sample.delivered) for sample in samples)


@settings(max_examples=10, deadline=None)
@given(
    portions=st.lists(st.floats(0, 1), min_size=4, max_size=4),
    demand=st.lists(st.floats(0, 300), min_size=4, max_size=4),
    flooded=st.integers(0, 2),
)
def test_rates_fit_on_every_link_and_keep_the_promises_that_were_committed(portions, demand, flooded):
    regulator = regulator_of(portions)
    play(regulator, demand, flooded=None, intervals=3)
    last = play(regulator, demand, flooded, intervals=25)[-1]
    assert (last.delivered >= np.minimum(np.multiply(portions, demand), np.multiply(portions, 20)) - 1e-6).all()
