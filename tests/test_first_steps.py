"""What a newcomer reads first, against the product: the README's trial, and the example of two tenants."""

import json
import re
import time
from statistics import NormalDist

import pytest

from bandmarket.offline.problem import read_problem
from bandmarket.offline.solve import solve
from tests.support.ledgers import bandmarket
from tests.support.machine import ROOT, SCRIPTS, Process, command, free_port, wait_for
from tests.support.manual import page

CONCEPTS = page("concepts")
PROBLEM = json.loads((ROOT / "examples/two_tenants.json").read_text())


def test_the_readmes_trial_measures_demand_sells_to_it_and_bills_it(tmp_path):
    """The main job with nothing else installed. The files differ only in their ports; `sleep` is a wait for results."""
    starts = re.findall(r"(?m)^(bandmarket\S*) (init.*)", (ROOT / "README.md").read_text())
    for program, arguments in starts:
        assert command(program, *arguments.split(), cwd=tmp_path).returncode == 0
    broker = f"127.0.0.1:{free_port()}"
    for name, old, new in (
        ("agent.toml", "127.0.0.1:1883", broker),
        ("bandmarket.toml", "[broker]", f'[broker]\nlisten = "{broker}"'),
        ("bandmarket.toml", "127.0.0.1:9810", "127.0.0.1:0"),
    ):
        text = (tmp_path / name).read_text()
        assert old in text
        (tmp_path / name).write_text(text.replace(old, new))

    def asked(*arguments):
        result = bandmarket(*arguments, "--json", "--config", tmp_path / "bandmarket.toml")
        assert result.exit_code == 0, result.output
        return [json.loads(line) for line in result.stdout.splitlines()]

    def bought_and_measured():
        time.sleep(0.5)  # periods last 10 s, and each look opens the ledger
        answered = {period["period_start"] for period in asked("history") if period["tenants"][0]["answered"]}
        periods = asked("history", "--tenant", "acme")
        return next((each for each in periods if each["period_start"] in answered and each["demand_mbps"]), None)

    with (
        Process(tmp_path / "controller.log", SCRIPTS / "bandmarket", "run", cwd=tmp_path) as controller,
        Process(tmp_path / "agent.log", SCRIPTS / "bandmarket-agent", "run", cwd=tmp_path),
    ):
        wait_for(lambda: "converged" in controller.output)
        period = wait_for(bought_and_measured)
    assert 180 <= period["demand_mbps"] <= 220
    assert period["portion"] >= 0.8
    assert period["charge"] > 0
    [bill] = asked("bill", "--from", period["period_start"], "--to", period["period_end"])
    assert [(each["id"], each["total"]) for each in bill["tenants"]] == [("acme", pytest.approx(period["charge"]))]


def table(heading):
    """The numbers in the table whose first heading this is, as they are printed."""
    rows = re.search(rf"(?m)^\| {heading} \|.*\n.*\n((?:\|.*\n)+)", CONCEPTS)[1].splitlines()
    return [[cell.strip() for cell in row.split("|")[2:-1]] for row in rows]


def whole(*numbers):
    return [f"{number:.0f}" for number in numbers]


def solved(folder, **changes):
    (file := folder / "problem.json").write_text(json.dumps(PROBLEM | changes))
    return solve(read_problem(file), "ladder", 0.5).to_json()


def test_the_example_with_room_on_the_link_has_the_products_figures(tmp_path):
    result, price = solved(tmp_path, capacity_mbps=None), PROBLEM["unit_cost"]
    theta = NormalDist().inv_cdf(0.99)
    sizes, bills = [], []
    for tenant in result["tenants"]:
        mean, deviation, charge = tenant["mean_mbps"], tenant["sd_mbps"], tenant["charge"]
        alone = mean + theta * deviation
        sizes.append(whole(mean, deviation, alone - mean, alone))
        bills.append([f"{tenant['portion']:.2f}", *whole(charge / price, charge, alone * price)])
    margin = result["reserved_mbps"] - 700
    assert table("Mbit/s") == [*sizes, whole(700, margin / theta, margin, result["reserved_mbps"])]
    assert table("with room on the link") == bills


def test_the_example_on_a_small_link_has_the_products_figures(tmp_path):
    result = solved(tmp_path)
    tenants = result["tenants"]
    expected = [tenant["portion"] * tenant["mean_mbps"] for tenant in tenants]
    spreads = [tenant["portion"] * tenant["sd_mbps"] for tenant in tenants]
    margin = result["reserved_mbps"] - sum(expected)
    assert table("on a link of 650 Mbit/s") == [
        [f"{tenant['portion']:.2f}", *whole(mean + margin * spread / sum(spreads), tenant["charge"])]
        for tenant, mean, spread in zip(tenants, expected, spreads, strict=True)
    ]
    scarcity = result["scarcity_price"]
    explanation = re.search(r"(?s)\| on a link of 650 .*?\n\n(.*?)\n\n", CONCEPTS)[1]  # the paragraph under the table
    figures = {f"{scarcity:.2f}", *whole(scarcity * 650), f"{PROBLEM['unit_cost'] + scarcity:.2f}"}
    assert set(re.findall(r"\d+(?:\.\d+)?", explanation)) == figures
    assert tenants[1]["price"] / tenants[1]["mean_mbps"] == pytest.approx(0.80, abs=0.001)
