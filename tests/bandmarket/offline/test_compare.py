import json
from dataclasses import replace

import numpy as np
import pytest

from bandmarket.offline.compare import results, study
from bandmarket.offline.compare.contenders import as_sharing, price_scale, sampling_rule
from bandmarket.offline.compare.study import welfare_bound
from pricing.market import Market
from pricing.sharing import Stop, admm, nonlinear_jacobi
from tests.support.ledgers import bandmarket
from tests.support.markets import random_problem, shared_problem

SHARED = [
    *(f"{t}-{u}" for t in ("abilene", "geant", "bitbrains_tx") for u in ("paper", "linear", "sensitive", "mixed")),
    "abilene-sensitive-capped",
    "geant-mixed-capped",
]


@pytest.fixture
def compare(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: bandmarket("compare", *arguments)


def write_problem(path, mean=(10.0, 3.0, 0.0), **keys):
    tenants = [{"id": f"t{index}", "mean_mbps": mbps, **keys} for index, mbps in enumerate(mean)]
    covariance = {"factors": [[0.1 * mbps] for mbps in mean], "diagonal": [0.2 * mbps for mbps in mean]}
    path.write_text(json.dumps({"tenants": tenants, "covariance": covariance}))
    return path.name


def capped(problem, share):
    market = problem.market
    return replace(
        problem,
        market=Market.on_one_link(
            market.cost, market.lower, market.upper, share * market.cost.reservation(market.upper)
        ),
    )


@pytest.mark.parametrize("name", SHARED)
def test_the_yardstick_agrees_with_the_published_optima(name):
    problem, optimum, full_cost = shared_problem(name)
    assert welfare_bound(problem) == pytest.approx(optimum, abs=1e-6 * full_cost)


@pytest.mark.parametrize("share", [np.inf, 0.3])
def test_admm_with_the_quick_inner_solve_reaches_the_optimum(share):
    problem = capped(random_problem(10, "sensitive"), share)
    run = admm(as_sharing(problem), penalty=0.5 * price_scale(problem.market.cost), stop=Stop(tolerance=1e-5))
    assert problem.welfare(run.allocation) == pytest.approx(
        welfare_bound(problem), abs=1e-4 * problem.market.cost.full_cost
    )


def test_the_quick_jacobi_step_is_the_general_one():
    quick, stop = as_sharing(random_problem(6, "sensitive")), Stop(iterations=3)
    general = nonlinear_jacobi(replace(quick, unilateral_cost=None), stop=stop)
    assert nonlinear_jacobi(quick, stop=stop).allocation == pytest.approx(general.allocation, abs=1e-5)


def test_the_sampling_rule_follows_the_utilities_and_finds_the_hessian_singular():
    concave, linear = (sampling_rule(random_problem(utility=kind, volatility=0.1)) for kind in ("paper", "linear"))
    assert (concave.algorithm, linear.algorithm) == ("pricing", "bidding")
    assert concave.inverse is None


def test_under_a_capacity_blind_methods_are_marked_and_nobody_beats_the_optimum():
    done = study.run_study([capped(random_problem(3), 0.97)], 1, "capped")
    assert all(trial.welfare <= done.optima[0] + 1e-9 for trial in done.sweep)
    assert any(trial.rationed for trial in done.sweep if not trial.contender.sees_capacity)
    marked = {row[0] for row in results.Comparison(done).tables()[0].table.rows if "†" in row[0]}
    assert marked == {"Algorithm 1 (sync) †", "Algorithm 1 (async) †", "primal gradient †", "nonlinear Jacobi †"}


def test_a_welfare_that_overflows_is_null_in_json():
    done = study.run_study([random_problem(3)], 1, "random")
    failed = replace(done.sweep[0], welfare=-np.inf, gap=np.inf)
    [trial] = results.Comparison(replace(done, sweep=[failed])).to_json()["sweep"]
    assert (trial["welfare"], trial["true_gap"]) == (None, None)


def test_a_problem_gives_the_table_the_advice_and_five_figures(compare, tmp_path):
    result = compare(write_problem(tmp_path / "<b>.json"))
    assert result.exit_code == 0
    for expected in ("true gap", "ladder", "ADMM", "Hessian is singular"):
        assert expected in result.stdout
    assert "compare.html" in result.stderr
    page = (tmp_path / "compare.html").read_text()
    assert page.count("<svg") == 2 * 5  # wide, and for a phone
    assert "&lt;b&gt;.json" in page


def test_a_short_trace_is_compared_as_far_as_it_goes_and_json_stands_alone(compare, tmp_path):
    rows = [f"2026-01-01T00:{minute}0:00Z,{10 + minute},{20 - minute % 2}" for minute in range(6)]
    (tmp_path / "trace.csv").write_text("\n".join(["timestamp,a,b", *rows]))
    result = compare("--trace", "trace.csv", "--json", "--report", "page.html")
    periods = json.loads(result.stdout)["periods"]
    assert len(periods) == 3
    assert "only 3 periods" in result.stderr
    assert all(
        period["methods"][0]["method"] == "ladder" and period["methods"][0]["true_gap"] <= 1e-4 for period in periods
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.json"], "missing.json"),
        (["--trace", "missing.csv"], "missing.csv"),
        (["idle.json"], "nothing to compare"),
        (["overflow.json"], "overflows"),
        (["idle.json", "--utility", "linear"], "does not go with a problem file"),
        (["idle.json", "--report", "nowhere/page.html"], "folder that exists"),
    ],
)
def test_bad_input_gets_one_message(compare, tmp_path, arguments, message):
    write_problem(tmp_path / "idle.json", mean=[0.0])
    write_problem(tmp_path / "overflow.json", mean=[1e6], max_portion=0.5)
    result = compare(*arguments)
    assert result.exit_code != 0
    assert message in result.stderr
