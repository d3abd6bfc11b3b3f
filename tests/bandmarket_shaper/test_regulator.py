"""The regulator in a closed loop, with senders that queue, drop or never have enough."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bandmarket.offline.replay.fluid import lent
from bandmarket_shaper.commitment import Commitment
from bandmarket_shaper.links import one_link
from bandmarket_shaper.regulator import Reading, Regulator
from bandmarket_shaper.samples import Known
from bandmarket_shaper.sharing import divide
from controller.model.demand import ShaperTotals


class Link:
    """A 100 Mbit/s link. Each tenant is forecast at 20 Mbit/s, and its rate has a margin of 10%."""

    def __init__(self, portions, *, mbps=100.0, max_mbps=np.inf, limits=np.inf, backs_off=True, buffer=0.0):
        portions, forecast = np.array(portions, dtype=float), np.full(len(portions), 20.0)
        self.commitment = Commitment(
            tenants=tuple(map(str, range(len(portions)))),
            links=one_link(mbps, len(portions)),
            floors=np.array([0.1 * mbps]),
            portions=portions,
            rates=1.1 * portions * forecast,
            forecast=forecast,
            expected=forecast,
            max_mbps=np.minimum(np.full(len(portions), max_mbps), limits),
            limits=limits,
        )
        self.regulator = Regulator(self.commitment)
        self.taken = []
        """By probes, as a share of what K leaves of the link, in each interval."""
        self.best_effort = []
        self._backs_off, self._buffer, self._queued = backs_off, buffer, 0 * forecast

    def play(self, demand, intervals=240, *, flood=True, bursts=None):
        """`bursts` is a random generator. Demand then swings widely, and every reading finds a queue."""
        link, reserved = self.commitment.links.mbps[0], self.commitment.rates.sum()
        totals = ShaperTotals.empty(len(demand))
        for _ in range(intervals):
            shares, offered = self.regulator.in_force, demand * (bursts.uniform(0.5, 1.5, len(demand)) if bursts else 1)
            wanted = np.minimum(offered + self._queued, self.commitment.limits)
            over_the_limit = offered + self._queued - wanted
            assert shares.rates.sum() + shares.best_effort.sum() <= link * (1 + 1e-9)
            assert (shares.rates <= self.commitment.limits).all()
            sent = lent(shares, wanted, link)
            if not flood:
                sent += divide(wanted - sent, shares.weights, max(link - sent.sum(), 0))
            refused = np.where(wanted - sent > 1e-9, wanted - sent, 0)
            self._queued = np.minimum(refused, self._buffer)
            reading = Reading(
                seconds=5,
                sent=sent,
                dropped=0 * sent if self._backs_off else refused - self._queued + over_the_limit,
                backlogged=(refused > 0) | (bursts is not None),
                best_effort_sent=np.array([link - sent.sum() if flood else 0]),
            )
            totals.add(self.regulator.step(reading))
            self.taken.append(self.regulator.probe_mbps / max(link - reserved, 1e-9))
            self.best_effort.append(reading.best_effort_sent[0])
        return totals


@pytest.mark.parametrize("seed", range(3))
def test_bursts_on_a_full_link_are_not_taken_for_throttling(seed):
    link, demand, bursts = Link([1, 1, 0.5], buffer=15), np.full(3, 20.0), np.random.default_rng(seed)
    link.play(demand, 24, flood=False, bursts=bursts)
    totals = link.play(demand, 600, bursts=bursts)
    assert not totals.throttled[:2].any()
    assert totals.demand(peak=False)[:2] == pytest.approx(totals.delivered[:2])
    assert totals.demand(peak=False) == pytest.approx(demand, rel=0.1)
    assert (totals.delivered >= [19, 19, 10]).all()


@pytest.mark.parametrize("neighbour", [20, 1e4])
@pytest.mark.parametrize("portion", [1, 0.5])
def test_a_tenant_that_wakes_on_a_flooded_link_has_its_promise_within_two_readings(portion, neighbour):
    link = Link([portion, 1])
    link.commitment = replace(link.commitment, rates=np.array([0, 22.0]), forecast=np.array([0, 20.0]))
    link.regulator = Regulator(link.commitment)
    link.play(np.array([0, neighbour]), 30)
    link.play(np.array([20, neighbour]), 0 if portion == 1 and neighbour == 20 else 2)
    assert all(link.play(np.array([20, neighbour]), 1).delivered[0] >= 0.99 * 20 * portion for _ in range(60))


def test_a_download_gets_the_limit_of_its_plan_and_is_not_short():
    link = Link([1, 1], limits=np.array([45, np.inf]))
    totals = link.play(np.array([1e4, 20]))
    assert totals.delivered == pytest.approx([45, 20])
    assert totals.demand(peak=False) == pytest.approx([45, 20])
    assert not totals.throttled.any()


def test_a_flood_far_above_its_limit_is_not_probed_for_ever():
    link = Link([0.1, 0.5], limits=np.array([50, np.inf]), backs_off=False)
    link.play(np.array([120, 20.0]), 60)
    assert link.play(np.array([120, 20.0])).delivered[0] < 15
    assert np.mean(link.taken[60:]) <= 0.1


def test_probes_go_on_after_the_link_sells_out_while_they_are_in_debt():
    link = Link([0.5, 0.5, 1])
    for _ in range(30):
        link.play(np.array([30, 30, 20.0]), 1)
        if link.taken[-1] > 0.1:
            break
    assert link.taken[-1] > 0.1
    link.commitment = replace(link.commitment, rates=np.array([15, 15, 70.0]))
    link.regulator.commit(link.commitment)
    link.play(np.array([30, 30, 54.0]), 60)
    link.play(np.array([24, 24, 54.0]), 60)
    assert link.play(np.array([24, 24, 54.0])).demand(peak=False)[:2] == pytest.approx([24, 24], rel=0.05)


def test_best_effort_keeps_its_floor_beside_guaranteed_traffic_that_would_fill_the_link():
    link = Link([1, 1], limits=100.0)
    link.play(np.array([1e4, 1e4]), 30)
    assert link.best_effort == pytest.approx([10] * 30)


@pytest.mark.parametrize("portion", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("change", [0.6, 1.05])
@pytest.mark.parametrize("buffer", [0, 15])
def test_a_throttled_tenant_is_measured_at_its_demand_whatever_its_backlog(portion, change, buffer):
    link, demand = Link([1, portion], buffer=buffer), np.array([20, 20 * change])
    link.play(np.array([20.0, 20.0]), 60)
    link.play(demand, 60)
    totals = link.play(demand)
    assert totals.demand(peak=False) == pytest.approx(demand, rel=0.03)
    assert (totals.delivered >= 0.99 * np.array([1, portion]) * demand).all()


@pytest.mark.parametrize("max_mbps", [np.inf, 30])
def test_a_booked_tenant_gets_its_booking_from_a_greedy_neighbour_when_its_traffic_arrives(max_mbps):
    link = Link([1, 1], mbps=1000.0)
    link.play(np.array([20.0, 20.0]), 10)
    link.commitment = replace(
        link.commitment,
        rates=np.array([602.0, 22.0]),
        forecast=np.array([600.0, 20.0]),
        max_mbps=np.array([max_mbps, np.inf]),
        booked=np.array([600.0, 0.0]),
    )
    link.regulator.commit(link.commitment)
    link.play(np.array([20.0, 400.0]), 60)  # the neighbour grows into what the booking leaves unused
    link.play(np.array([600.0, 400.0]), 1)
    totals = link.play(np.array([600.0, 400.0]), 120)
    assert totals.delivered[0] >= 0.99 * 600
    assert totals.credible(peak=False)[0] == pytest.approx(600, rel=0.01)


def test_senders_that_do_not_back_off_are_counted_even_where_nothing_can_be_probed():
    link = Link([0.5, 0.5], mbps=22, backs_off=False)
    totals = link.play(np.array([26.0, 18.0]))
    assert totals.demand(peak=False) == pytest.approx([26, 18], rel=0.01)
    assert totals.known.tolist() == [Known.COUNTED] * 2


def test_where_no_probe_fits_a_throttled_tenant_keeps_its_forecast_as_a_lower_bound():
    link = Link([0.5, 0.5], mbps=22)
    link.play(np.array([20.0, 20.0]), 1)  # one throttled interval only delays TCP
    totals = link.play(np.array([20.0, 20.0]))
    assert totals.demand(peak=False) == pytest.approx([20, 20])
    assert totals.known.tolist() == [Known.LOWER_BOUND] * 2


def test_a_link_that_is_all_reserved_is_probed_out_of_its_margin():
    link, demand = Link([0.9] * 10, mbps=198), np.linspace(18.5, 21.5, 10)
    link.play(demand, 60)
    assert link.play(demand).demand(peak=False) == pytest.approx(demand, rel=0.01)


def test_the_margin_goes_to_a_promise_before_anyones_unguaranteed_traffic():
    link = Link([1, 0.5, 0.5])
    link.play(np.array([20.0, 20.0, 20.0]), 60)
    at_once = link.play(np.array([23.5, 20.0, 20.0]), 1)
    assert at_once.delivered[0] == pytest.approx(23.5)


@pytest.mark.parametrize("backs_off", [True, False])
@pytest.mark.parametrize("portion", [1, 0.5])
def test_a_greedy_tenant_takes_no_promise_and_only_a_bounded_demand_of_its_is_learnt(portion, backs_off):
    link, demand = Link([portion, 1, 0.5], backs_off=backs_off), np.array([1e4, 21, 20])
    link.play(np.array([20.0, 20.0, 20.0]), 60)
    link.play(demand, 60)
    totals = link.play(demand)
    assert (totals.delivered[1:] >= 0.99 * np.array([21, 10])).all()
    assert totals.credible(peak=False)[0] <= 1.5 * 20
    assert totals.demand(peak=False)[0] >= totals.delivered[0]
    assert totals.known[0] in (Known.LOWER_BOUND, Known.COUNTED)  # the record does not hide that it wanted more

    for _ in range(8):  # the forecast follows what is learnt
        learnt = link.play(demand, 30).credible(peak=False)
        link.regulator.commit(replace(link.commitment, forecast=learnt))
    assert learnt[0] == pytest.approx(2 * 20)


def test_no_estimate_exceeds_max_mbps():
    link = Link([0.5, 0.5], max_mbps=23, backs_off=False)
    link.play(np.array([90.0, 20.0]), 1)
    totals = link.play(np.array([90.0, 20.0]))
    assert totals.demand(peak=False)[0] == totals.credible(peak=False)[0] == 23


def test_nothing_runs_on_a_link_that_is_not_full():
    link = Link([1, 0.5])
    link.play(np.array([20.0, 20.0]), 21)
    link.play(np.array([20.0, 45.0]), 3, flood=False)
    totals = link.play(np.array([20.0, 45.0]), flood=False)
    assert link.regulator.shares is None
    assert link.regulator.probe_mbps == 0
    assert totals.known.tolist() == [Known.MEASURED] * 2


def test_what_was_learnt_survives_a_change_of_tenants():
    link = Link([0.5, 0.5])
    link.play(np.array([14.0, 26.0]), 90)
    link.commitment = replace(link.commitment, tenants=("1", "new"))
    link.regulator.commit(link.commitment)
    assert link.play(np.array([26.0, 5.0]), 1).demand(peak=False)[0] == pytest.approx(26)


def test_a_renamed_tenant_keeps_what_was_learnt_of_it():
    link = Link([0.5, 0.5])
    link.play(np.array([14.0, 26.0]), 90)
    link.commitment = replace(link.commitment, tenants=("new", "renamed"), previous_ids={"renamed": ["0", "1"]})
    link.regulator.commit(link.commitment)
    assert link.play(np.array([5.0, 26.0]), 1).demand(peak=False)[1] == pytest.approx(26)


@settings(max_examples=15)
@given(st.lists(st.tuples(st.floats(0.05, 1), st.floats(0, 200)), min_size=1, max_size=4), st.floats(90, 400))
def test_probes_cost_best_effort_at_most_a_tenth_of_its_share(tenants, mbps):
    portions, demand = np.array(tenants).T
    link = Link(portions, mbps=mbps)
    link.play(demand, 300)
    assert np.mean(link.taken) <= 0.1
