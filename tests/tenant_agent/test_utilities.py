from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bandmarket_protocol.messages import Quote
from tenant_agent import AlphaFair, Exponential, Fixed, Linear, Logarithmic, Step, Steps
from tenant_agent.responder import Responder

scales = st.one_of(st.just(0.0), st.floats(-4, 6).map(lambda power: 10.0**power))


def best(utility, mean, sd, prices):
    with np.errstate(all="raise", under="ignore"):
        return Responder({"t": utility}).portions(np.array([0]), np.array([mean]), np.array([sd]), np.array([prices]))[
            0
        ]


@settings(max_examples=400)
@given(mean=scales, sd=scales, w2=scales, b=scales, excess=scales.filter(bool))
def test_the_exponential_answer_matches_plain_bisection(mean, sd, w2, b, excess):
    def wants_more(portion):  # U′ > price, in log space
        m, v, y = b * mean, (b * sd) ** 2, 1 - portion
        return w2 * (m + v * y) > 0 and np.log(w2 * (m + v * y)) + m * y + v * y * y / 2 > np.log(excess)

    low, high = 0.0, 1.0
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if wants_more(middle) else (low, middle)
    if excess != w2 * b * mean:  # else indifferent to within rounding
        assert best(Exponential(0, w2, b), mean, sd, [excess])[0] == pytest.approx(low, abs=1e-7)


def test_an_exponent_of_millions_does_not_overflow():
    portions = best(Exponential(), 5000.0, 8000.0, [-1.0, 0.0, 2e4, 1e300])
    assert list(portions[:2]) == [1, 1]
    assert 1 > portions[2] > portions[3] > 0.99


class Falling:
    def marginal_value(self, portion, mean_mbps, sd_mbps):
        return 2 - 2 * portion


class Broken:
    def marginal_value(self, portion, mean_mbps, sd_mbps):
        raise KeyError("no such rate")


STEPS = Steps([Step(up_to=0.8, value=1.2), Step(value=0.4)])


@pytest.mark.parametrize(
    ("utility", "portions"),
    [
        (Linear(1.0), [1, 1, 1, 0]),
        (STEPS, [1, 1, 0.8, 0]),
        (Steps([Step(up_to=0.5, value=1.0)]), [1, 0.5, 0.5, 0]),
        (Logarithmic(0.4), [1, 1, 0.5, 0.25]),
        (AlphaFair(0.4, 0.5), [1, 1, 0.25, 0.0625]),
        (Fixed(0.3), [0.3] * 4),
        (Falling(), [1, 0.85, 0.6, 0.2]),
    ],
)
def test_each_kind_buys_what_its_description_says(utility, portions):
    assert best(utility, 100.0, 20.0, [-10.0, 30.0, 80.0, 160.0]) == pytest.approx(portions)


@pytest.mark.parametrize("utility", [Exponential(0.5, 3, 0.02), STEPS, Logarithmic(0.4), AlphaFair(0.4, 2), Falling()])
def test_marginals_are_the_slopes_of_values(utility):
    responder, demand = Responder({"t": utility}), (np.array([0]), np.array([100.0]), np.array([20.0]))
    portions = np.array([[0.3, 0.6, 0.9]])
    slopes = (responder.values(*demand, portions + 1e-5) - responder.values(*demand, portions - 1e-5)) / 2e-5
    assert responder.marginals(*demand, portions) == pytest.approx(slopes, rel=1e-5)


@pytest.mark.parametrize("question", [{"prices": [[80.0] * 3]}, {"portions": [0.5] * 3, "max_bids": [500.0] * 3}])
def test_a_failing_or_unknown_tenant_is_left_out_and_the_rest_answered(question, caplog):
    responder = Responder({"broken": Broken(), "fine": Linear(1.0)})
    quote = Quote(
        round="r",
        sequence=1,
        expires_at=datetime.now(UTC),
        tenants=["broken", "stranger", "fine"],
        mean_mbps=[100.0] * 3,
        sd_mbps=[0.0] * 3,
        **question,
    )
    assert responder.answer(quote).tenants == responder.answer(quote).tenants == ["fine"]
    assert caplog.text.count("KeyError: 'no such rate'") == 1
