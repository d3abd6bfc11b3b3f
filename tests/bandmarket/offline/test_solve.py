import json
import statistics

import pytest

from bandmarket.offline.solve import solve
from tests.support.ledgers import bandmarket
from tests.support.machine import shared
from tests.support.markets import shared_problem

SMALL = {
    "tenants": [{"id": "a", "mean_mbps": 100, "w1": 1, "w2": 0}, {"id": "b", "mean_mbps": 50, "w1": 0.1, "w2": 0}],
    "covariance": {"factors": [[], []], "diagonal": [0, 0]},
}


def test_the_ladder_proves_every_shared_case_in_few_exchanges():
    exchanges = []
    for path in shared("problems").glob("*.json"):
        problem, optimum, full_cost = shared_problem(path.stem)
        result = solve(problem).to_json()
        assert result["status"] == "converged"
        assert result["welfare"] == pytest.approx(optimum, abs=1e-4 * full_cost)
        assert result["quotes_per_tenant"] <= 2 or "capped" in path.stem
        exchanges.append(result["exchanges"])
    assert len(exchanges) >= 14
    assert max(exchanges) <= 6
    assert statistics.median(exchanges) <= 3


@pytest.mark.parametrize("method", ["ladder", "pricing", "bidding"])
def test_solve_prints_json(tmp_path, method):
    (tmp_path / "p.json").write_text(json.dumps(SMALL), encoding="utf-16")
    result = json.loads(bandmarket("solve", tmp_path / "p.json", "--method", method, "--json").stdout)
    assert (result["status"], result["method"], result["welfare"]) == ("converged", method, pytest.approx(50))
    assert [tenant["charge"] for tenant in result["tenants"]] == [50, 0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{", "not valid JSON"),
        (json.dumps(SMALL | {"epsilon": 5}), "epsilon: expected a number < 0.5"),
        (json.dumps(SMALL | {"covariance": {"factors": [[1]], "diagonal": [0, 0]}}), "`factors` has 1"),
        (json.dumps(SMALL).replace("100", "NaN"), "tenants #1.mean_mbps"),
    ],
)
def test_a_wrong_problem_gives_one_message(tmp_path, text, message):
    (tmp_path / "p.json").write_text(text)
    [line] = bandmarket("solve", tmp_path / "p.json").stderr.splitlines()
    assert message in line
