import asyncio
import json
import os
import signal
from pathlib import Path

import pytest

from controller.round.driver import RoundDriver
from tests.support.ledgers import bandmarket
from tests.support.machine import SCRIPTS, Process, shared, wait_for
from tests.support.manual import page

# A round ends as soon as everyone has answered, so a far deadline costs nothing, and no machine is too slow for it.
PATIENT = ("--deadline", "2m")
# A round does not wait long for the slower of several agents. Only with one does it take the same path every time.
ONE_AGENT = ("--agents", 1)


@pytest.fixture
def demo(capfd):
    """Runs it in this process, and gives its reservations and its words. The agents' process writes to `capfd`."""

    def run(*arguments):
        result = bandmarket("demo", "--json", *PATIENT, *arguments)
        assert result.exit_code == 0, result.stderr
        assert "Traceback" not in result.stderr + capfd.readouterr().err
        return [json.loads(line) for line in result.stdout.splitlines()], result.stderr

    return run


def check(reservations, periods, tenants):
    assert len(reservations) == periods
    for reservation in reservations:
        assert (reservation["status"], len(reservation["tenants"])) == ("converged", tenants), reservation["reason"]
        assert reservation["gap"] <= 1e-4
        assert all(tenant["answered"] for tenant in reservation["tenants"])
        assert [reservation[key] for key in ("online_tenants", "heard_tenants", "heard_share")] == [tenants, tenants, 1]
        charges = sum(tenant["charge"] for tenant in reservation["tenants"])
        assert charges == pytest.approx(0.5 * reservation["reserved_mbps"])


def test_the_default_traffic_is_seeded_and_says_that_it_is_synthetic(demo):
    (first, words), (second, _) = (demo("--periods", 3, *ONE_AGENT) for _ in range(2))
    check(first, 3, 100)
    assert "synthetic" in words
    assert [r["reserved_mbps"] for r in first] == pytest.approx([r["reserved_mbps"] for r in second], rel=1e-3)


def test_many_agents_answer_for_tenants_of_mixed_utilities(demo):
    reservations, words = demo("--periods", 3, "--tenants", 32, "--utility", "mixed")
    check(reservations, 3, 32)
    assert "on 16 agents" in words


@pytest.mark.slow
@pytest.mark.parametrize(
    ("embedded", "method", "utility"),
    [(False, "ladder", "mixed"), (True, "pricing", "paper"), (False, "bidding", "linear")],
)
def test_geant_converges_in_81_periods_at_its_own_step(demo, mosquitto, embedded, method, utility):
    options = ["--method", method, "--utility", utility] + ([] if embedded else ["--broker", mosquitto.url])
    reservations, _ = demo("--trace", shared("traces/geant.csv.gz"), "--periods", 81, *options)
    check(reservations, 81, 529)
    assert [reservations[0][key] for key in ("period_start", "period_end")] == [
        "2005-04-04T00:00:00Z",
        "2005-04-04T00:15:00Z",
    ]


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_an_endless_demo_leaves_nothing_running(tmp_path, ending):
    arguments = (SCRIPTS / "bandmarket", "demo", "--periods", 0, "--tenants", 4, "--pause", 0.05, *PATIENT)
    with Process(tmp_path / "log", *arguments, env=os.environ | {"TMPDIR": str(tmp_path)}) as running:
        wait_for(lambda: running.output.count("converged") >= 2)
        pid = running.child.pid
        [child] = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        running.child.send_signal(ending)
        running.child.wait()
    command_line = Path(f"/proc/{child}/cmdline")
    wait_for(lambda: not command_line.exists() or not command_line.read_bytes())
    if ending == signal.SIGINT:
        assert "rounds converged" in running.output
        assert [path.name for path in tmp_path.iterdir()] == ["log"]


def test_a_deadline_too_short_to_hear_the_agents_is_shown_with_advice(demo, monkeypatch):
    receive = RoundDriver.receive

    def receive_late(*arguments):  # by the event loop's own timers, so always after the deadline
        asyncio.get_running_loop().call_later(0.1, receive, *arguments)

    monkeypatch.setattr(RoundDriver, "receive", receive_late)
    [reservation], words = demo("--periods", 1, "--deadline", "1ms")
    assert reservation["status"] != "converged"
    assert reservation["heard_tenants"] < reservation["online_tenants"] == 100
    assert "1 of 1 rounds heard too few of the tenants; lengthen --deadline." in words


@pytest.mark.slow
def test_the_market_shows_the_price_rise_the_cheapest_give_way_and_the_guarantee_hold():
    printed = bandmarket("demo", "--market", "--pause", 0, *PATIENT, *ONE_AGENT).stdout
    heading, *lines = [line.split() for line in printed.splitlines() if line[:4] == "time" or line[2:3] == ":"]
    rows = [dict(zip(heading, line, strict=True)) for line in lines]
    by_value = ("backup", "mirror", "video", "games", "office", "clinic")
    for row in rows:
        portions = [int(row[tenant].removesuffix("%")) for tenant in by_value]
        assert portions == sorted(portions)
        assert portions[3:] == [100] * 3
        assert (row["reserved"] == "1,000") == (float(row["price"]) > 0.4) == (portions[0] < 100)
    assert [rows[0]["price"], rows[-1]["price"]] == ["0.40", "0.40"]
    assert max(float(row["price"]) for row in rows) > 0.8

    closing_words = " ".join(printed.split())
    held = sum(row["fits"] == "yes" for row in rows)
    assert held == len(rows) - 1, "docs/demo.md says that this evening has one violation"
    assert f"The guarantee held in {held} of 54 periods" in closing_words
    assert "Gave way: video, mirror, backup. Kept everything: clinic, office, games." in closing_words
    shown = [line.split() for line in page("demo").splitlines() if line[2:3] == ":"]
    assert len(shown) == 4
    assert [line for line in shown if line not in lines] == []


@pytest.mark.parametrize("option", [["--utility", "paper"], ["--tenants", "3"], ["--network"], ["--links", "a.csv"]])
def test_the_market_refuses_the_options_that_it_would_ignore(option):
    result = bandmarket("demo", "--market", *option)
    assert result.exit_code == 2
    assert f"does not go with {option[0]}" in result.output
