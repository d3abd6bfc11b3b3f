"""docs/tutorial-operator.md, as written but for its pip install: see reader.py."""

import csv
import json
import os
import pwd
import re

import pytest

from tests.support.machine import program, wait_for
from tests.support.months import stay_within_one_month
from tests.tutorials.reader import NUMBER, figures, reading, table

pytestmark = pytest.mark.system

FEES = {"acme": 25, "bolt": 10, "cora": 10}
PRICE_OF_A_PERIOD = 4000 * 3 / (30 * 86_400)
LONGEST_RUN_SECONDS = 240


@pytest.fixture
def reader(tmp_path):
    if os.geteuid():
        pytest.skip("needs root, to make network namespaces")
    for name in ("mosquitto", "mosquitto_passwd", "tc"):
        program(name)
    if "mosquitto" not in {user.pw_name for user in pwd.getpwall()}:
        pytest.skip("needs the user mosquitto")
    with reading("tutorial-operator", tmp_path) as reader:
        # The practice link's namespaces have fixed names, so this shell gets a folder of names to itself.
        reader.type("mkdir -p /run/netns && mount -t tmpfs none /run/netns")
        yield reader


def shares_that_arrived(output):
    rows = table(output)
    # A busy machine may hold the senders up, but the link must still have been flooded.
    assert sum(sent for sent, _ in rows.values()) > 60
    return {name: arrived / sent for name, (sent, arrived) in rows.items()}


def check_replay(shown, output, report):
    """The made-up export is the same at each run. What rests on the forecaster need only be near the page's figure."""
    assert re.search(r"(?m)^ +total .*", shown)[0] in output
    on_the_page, printed = figures(shown, output)
    assert printed == pytest.approx(on_the_page, rel=0.1, abs=0.5)  # 0.5% is five violations more or fewer
    _, cost, saving = re.findall(f"EUR {NUMBER}", output)
    assert cost in report.read_text()
    assert saving in report.read_text()


def is_measured_after_the_flood(reader):
    lines = reader.type('bandmarket history --tenant bolt --from "$to" --json').splitlines()
    return any(json.loads(line)["demand_mbps"] for line in lines)


def periods_of(statement):
    with statement.with_suffix(".csv").open() as file:
        return list(csv.DictReader(file))


def check_statements(bill, folder):
    """Each amount follows from the periods that the customer is sent, and each period's charges from its rates."""
    pages = {name: next(folder.glob(f"*-{name}.html")) for name in FEES}
    periods = {name: periods_of(page) for name, page in pages.items()}
    for name, page in pages.items():
        count, charges, fee, credit, due, *_ = bill[name]
        assert count == len(periods[name]) >= 4
        assert charges == pytest.approx(sum(float(row["charge"]) for row in periods[name]), abs=0.0051)
        assert (fee, credit) == (FEES[name], 0)
        assert due == pytest.approx(charges + fee)
        assert due > fee
        assert f"{due:.2f}" in page.read_text()
    for rows in zip(*periods.values(), strict=True):
        reserved = sum(float(row["rate_mbps"]) for row in rows)
        assert sum(float(row["charge"]) for row in rows) == pytest.approx(reserved * PRICE_OF_A_PERIOD, rel=1e-3)
    # Without the imported history, the first reservation would fill the capacity of 45.
    assert 22 < sum(float(rows[0]["rate_mbps"]) for rows in periods.values()) < 40


@pytest.mark.timeout(2 * LONGEST_RUN_SECONDS)
def test_the_operator_gets_from_an_export_to_a_dispute(reader):
    stay_within_one_month(LONGEST_RUN_SECONDS)  # the page bills only the running month

    shown = reader.shown("bandmarket replay")
    check_replay(shown, reader.follow("bandmarket replay"), reader.work / "report.html")

    unshaped = shares_that_arrived(reader.follow("flood 2"))
    assert max(unshaped[name] for name in FEES) < 0.9

    flood = reader.follow("flood 7")
    shaped = shares_that_arrived(flood)
    assert min(shaped["acme"], shaped["cora"]) > 0.98
    assert 0.5 <= shaped["bolt"] < 0.9
    assert shaped["flood"] < 0.6

    wait_for(lambda: is_measured_after_the_flood(reader))  # the page's `sleep` allows no time for a slow machine
    check_statements(table(reader.follow("bandmarket bill")), reader.work / "statements")

    # A period that the flood fills only in part, or in which Bolt is probed, has another word for its demand.
    dispute = reader.follow("bandmarket history", varying=f"{NUMBER}|counted|measured|probed")
    rows = [list(map(float, row)) for row in re.findall(rf"(?m)({NUMBER}) +({NUMBER}) +({NUMBER}) +no$", dispute)]
    assert "yes" not in dispute
    sent, _ = table(flood)["bolt"]  # less than its 16 Mbit/s, if the machine held the sender up
    assert max(demand for demand, _, _ in rows) == pytest.approx(sent, rel=0.25)
    assert any(delivered < 0.8 * demand for demand, _, delivered in rows)
    for demand, promised, delivered in rows:
        assert promised == pytest.approx(demand / 2, abs=0.01)
        assert delivered >= promised

    reader.follow("exit")
    assert reader.steps == []
    assert reader.work is None
    assert reader.type("ip netns list") == ""
    assert reader.processes_left() == []


def test_the_practice_link_is_not_built_beside_a_real_network(reader):
    """The mistake of a reader who leaves out `unshare`."""
    reader.type("ip address add 10.0.0.1/24 dev lo")
    output = reader.type("examples/tutorial/link.sh up || echo refused; ip netns list")
    assert output == "This shell has a network already. Start one that has none: unshare --net bash\nrefused\n"
    assert "There is no practice link" in reader.type(
        ". .venv/bin/activate; ! python examples/tutorial/traffic.py flood"
    )
