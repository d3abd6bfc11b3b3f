"""Damaged messages into the real receivers. `FUZZ=1000000` makes it a long run."""

import json
import os
import random
from collections import Counter
from datetime import UTC, datetime

import msgspec
import numpy as np
import pytest

from bandmarket_protocol.messages import Grant, MessageError, Presence, Quote, Reply, Usage, decode, encode
from controller.config import load
from controller.model.rules import PoolRules
from controller.round.machine import Round
from controller.sources.limits import SampleLimits
from controller.sources.observer import AgentReports
from controller.sources.recording import UnstoredDemand
from pricing.negotiation import Negotiation
from tenant_agent import Exponential, Logarithmic
from tenant_agent.grants import Leases
from tenant_agent.responder import Responder
from tests.support.markets import random_problem, spread
from tests.support.pools import write_config

RUNS = int(os.environ.get("FUZZ", 10_000))
NOW, TIME = datetime(2026, 3, 1, 12, tzinfo=UTC), "2026-03-01T12:00:00Z"
ASKED = {
    "round": "r",
    "sequence": 1,
    "expires_at": TIME,
    "tenants": ["acme", "bolt"],
    "mean_mbps": [9, 1],
    "sd_mbps": [2, 1],
}
COLUMNS = dict.fromkeys(("portions", "rates_mbps", "prices", "charges"), (0.5,))
SEEDS = [
    (Quote, ASKED | {"prices": [[9, 4], [2, 1]]}),
    (Quote, ASKED | {"portions": [1, 0], "max_bids": [20, 5]}),
    (Reply, {"round": "r", "sequence": 1, "tenants": ["acme"], "portions": [[0.5]], "bids": [2]}),
    (Usage, {"at": TIME, "tenants": ["acme", "bolt"], "mbps": [1.5, 0]}),
    (Presence, {"online": True, "instance": "a1", "since": TIME}),
    (
        Grant,
        {
            "period_start": TIME,
            "expires_at": "2026-03-01T12:10:00Z",
            "status": "converged",
            "fence": 1,
            "tenants": ["acme"],
            "answered": [True],
        }
        | COLUMNS,
    ),
]
ODDITIES = [
    None,
    True,
    0,
    1,
    -1,
    0.5,
    1e308,
    -1e308,
    5e-324,
    2**64,
    float("nan"),
    float("inf"),
    "",
    "acme",
    "t0",
    "\ud800",
    "x" * 300,
    "0001-01-01T00:00:00+23:59",
    "9999-12-31T23:59:59-23:59",
    "2026-03-01T12:00:00",
    [],
    [[]],
    [0.5],
    [[1]],
    {},
]


def damaged(chance, value):
    """The value with one part, somewhere, replaced, removed or repeated."""
    if not (isinstance(value, dict | list | tuple) and value) or chance.random() < 0.1:
        return chance.choice(ODDITIES)
    copy = dict(value) if isinstance(value, dict) else list(value)
    key = chance.choice(list(copy) if isinstance(copy, dict) else range(len(copy)))
    if (dice := chance.random()) < 0.1:
        del copy[key]
    elif dice < 0.2 and isinstance(copy, list):
        copy.append(copy[key])
    else:
        copy[key] = damaged(chance, copy[key])
    return copy


def payload(chance, document):
    for _ in range(chance.randint(1, 2)):
        document = damaged(chance, document)
    data = bytearray(json.dumps(document).encode())
    if chance.random() < 0.3:
        at = chance.randrange(len(data))
        data[at : at + chance.randint(0, 3)] = chance.choice(
            [chance.randbytes(2), b"", b'"x":' + b"[" * 5000, b"1e999"]
        )
    return bytes(data)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_damaged_message_is_rejected_cleanly_or_handled_soundly(tmp_path):
    chance, verdicts, config = random.Random(0), Counter(), load(write_config(tmp_path))
    unstored = UnstoredDemand(config.schedule.period)
    reports = AgentReports(
        PoolRules(config).roster, SampleLimits(config, lambda *_: None, self_reported=True), unstored
    )
    responder, leases = Responder({"acme": Exponential(), "bolt": Logarithmic(1)}), Leases()
    for _ in range(RUNS):
        kind, document = chance.choice(SEEDS)
        try:
            message = decode(payload(chance, document), kind)
        except MessageError:
            verdicts["rejected"] += 1
            continue
        verdicts[kind] += 1
        if kind is Quote:
            portions = np.array(decode(encode(responder.answer(message)), Reply).portions)
            assert np.all((portions >= 0) & (portions <= 1))
        elif kind is Usage:
            reports.record("acme", message, NOW)
        elif kind is Grant:
            leases.add(message, NOW)
            assert (lease := leases.at(NOW, "acme")) is None or lease.expires_at > NOW
    assert len(verdicts) == 6
    demands = unstored.take()
    assert demands
    assert all(np.isfinite(demand.mean).all() and demand.samples[1] == 0 for demand in demands)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("method", ["ladder", "bidding"])
def test_no_reply_that_parses_can_spoil_a_round(method):
    chance, problem = random.Random(0), random_problem(4, "linear")
    roster, used = spread(problem, 2), 0
    for _ in range(RUNS // 50):
        negotiation = Negotiation(problem.market, problem.market.upper, method)
        round_ = Round("r", negotiation, roster, online=roster.agents, now=0, deadline=3, expires_at=NOW)
        while round_.outcome is None:
            for agent, quote in round_.advance(now := round_.wake_at):
                reply = problem.responder.answer(quote)
                try:
                    reply = decode(payload(chance, msgspec.to_builtins(reply)), Reply) if agent == "a0" else reply
                except MessageError:
                    continue
                round_.receive(agent, reply, now)
        decision = round_.outcome.decision
        used += decision.answered[0]
        assert decision.answered[roster.agents["a1"]].all()
        assert decision.prices @ decision.portions == pytest.approx(0.5 * decision.reserved_mbps)
    assert used
