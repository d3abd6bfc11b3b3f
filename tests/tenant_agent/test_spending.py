"""Units and limits in single answers. test_budgets.py plays whole months."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bandmarket_protocol.messages import Billing, Grant, MessageError, Quote
from tenant_agent import AlphaFair, Exponential, Fixed, Linear, Logarithmic, Spending, Step, Steps
from tenant_agent.responder import Responder
from tenant_agent.spending import Budgets

START, PERIOD = datetime(2026, 3, 1, tzinfo=UTC), timedelta(hours=6)
BILLING = Billing(period_start=START, period_seconds=PERIOD.total_seconds(), list_price=0.25)


class Own:
    def __init__(self, value):
        self.value = value

    def marginal_value(self, portion, mean_mbps, sd_mbps):
        return self.value * (2 - portion)


KINDS = [
    Linear,
    Logarithmic,
    Own,
    lambda value: AlphaFair(value, 2),
    lambda value: Exponential(value, value, 0.02),
    lambda value: Steps([Step(up_to=0.5, value=2 * value), Step(value=value)]),
    lambda _: Fixed(0.7),
]


class Answering:
    def __init__(self, utility, **spending):
        self.budgets, self._responder = Budgets(count_all=False), Responder({"t": utility})
        self.budgets.configure({"t": utility}, {"t": Spending(**spending)})

    def ask(self, prices=None, *, name="r", billing=BILLING, **bidding):
        quote = Quote(
            round=name, sequence=1, expires_at=START, tenants=["t"], mean_mbps=[100.0], sd_mbps=[20.0],
            prices=prices and [[float(price)] for price in prices], billing=billing, **bidding,
        )  # fmt: skip
        return self._responder.answer(quote, self.budgets.limits(quote, START - timedelta(seconds=30)))

    def portions(self, prices, **options):
        return np.ravel(self.ask(prices, **options).portions).tolist()

    def grant(self, start, charge, fence=1, fee=0.0):
        grant = Grant(
            period_start=start, expires_at=start + PERIOD, status="converged", fence=fence, tenants=["t"],
            portions=[1], rates_mbps=[1], prices=[charge], charges=[charge], answered=[True], monthly_fees=[fee],
        )  # fmt: skip
        self.budgets.granted(grant, start)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("unit", "value"), [("month", 120), ("list_price", 4)])
def test_a_value_means_the_same_in_every_unit(kind, unit, value):
    plain, converted, prices = Answering(kind(1)), Answering(kind(value), unit=unit), [500, 170, 110, 60, -5]
    assert converted.portions(prices) == pytest.approx(plain.portions(prices))
    bidding = {"portions": [0.6], "max_bids": [900.0]}
    assert converted.ask(**bidding).bids == pytest.approx(plain.ask(**bidding).bids)


def test_the_highest_price_is_per_month_and_mbps_of_mean_demand():
    assert Answering(Fixed(0.7), max_price_per_mbps_month=120).portions([100.01, 99.99]) == [0, 0.7]


@given(
    st.sampled_from(KINDS),
    st.none() | st.floats(0, 500),
    st.none() | st.floats(0, 30_000),
    st.lists(st.floats(0, 1), min_size=1, max_size=6),
)
def test_bids_and_portions_lie_on_one_falling_curve(kind, highest, budget, named):
    tenant = Answering(kind(4), unit="list_price", max_price_per_mbps_month=highest, monthly_budget=budget)
    replies = [tenant.ask(portions=[portion], max_bids=[300.0]) for portion in named]
    tenant.grant(START - PERIOD, 5, fee=1000)  # in mid-round, which must not move the curve
    prices = np.linspace(-50, 400, 40).tolist()
    points = [(reply.bids[0], reply.portions[0][0]) for reply in replies]
    points += zip(prices, tenant.portions(prices), strict=True)
    for price, portion in points:
        assert all(other <= portion + 1e-6 for higher, other in points if higher > price + 1e-9)
        assert budget is None or price * portion <= budget / 124 + 1e-9


def test_a_repeated_grant_counts_once_and_the_higher_fence_wins():
    tenant = Answering(Fixed(1), monthly_budget=1000)
    for charge, fence in [(5, 2), (5, 2), (9, 1), (7, 3)]:
        tenant.grant(START, charge, fence)
    assert tenant.budgets.books.accounts["t"].months["2026-03"].charged == 7


def test_a_grant_from_a_wrong_clock_does_not_stop_the_counting():
    tenant = Answering(Fixed(1), monthly_budget=1000)
    for start in (START, START + timedelta(days=400), START + PERIOD, START + 2 * PERIOD):
        tenant.grant(start, 5)
    assert tenant.budgets.books.accounts["t"].months["2026-03"].charged == 15


def test_nothing_is_promised_for_later_periods_until_the_fee_is_known():
    tenant = Answering(Fixed(1), monthly_budget=1000)
    assert tenant.ask([1]).max_charges == [0]
    tenant.grant(START - PERIOD, 5, fee=400)
    assert 590 < 124 * tenant.ask([1], name="next").max_charges[0] < 600


def test_with_an_old_controller_a_tenant_is_held_until_enough_is_known(caplog):
    relative, monthly = (
        Answering(Linear(4), unit="list_price"),
        Answering(Linear(120), unit="month", monthly_budget=1e6),
    )
    for name in "ab":
        assert relative.ask([99], name=name, billing=None).tenants == []
        assert monthly.ask([99], name=name, billing=None).tenants == []
    for tenant in (relative, monthly):
        tenant.grant(START - PERIOD, 5)
    for name in "cd":
        assert relative.ask([99], name=name, billing=None).tenants == []
        assert monthly.portions([101, 99], name=name, billing=None) == [0, 1]
    for words in ("tell its list price", "tell its period", "may overspend"):
        assert caplog.text.count(words) == 1


@pytest.mark.parametrize("wrong", [{"timezone": "Mars/Olympus"}, {"period_seconds": 1e-9}])
def test_impossible_billing_is_a_bad_message(wrong):
    billing = Billing(**{"period_start": START, "period_seconds": 600, "list_price": 1} | wrong)
    with pytest.raises(MessageError, match="cannot tell the month"):
        Answering(Fixed(1), monthly_budget=1).ask([1], billing=billing)
