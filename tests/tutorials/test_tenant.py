"""docs/tutorial-tenant.md, as written but for its pip install: see reader.py."""

import json
import re

import pytest

from tests.support.machine import wait_for
from tests.support.months import month_well_under_way
from tests.tutorials.reader import NUMBER, figures, missing_line, reading

TIME = r"\d{4}-\d\d-\d\dT[\d:]+Z"


def amount(label, output):
    return float(re.search(rf"(?m)^{label} .*EUR ({NUMBER})$", output)[1])


def set_the_pools_time_zone(reader, zone):
    script = reader.clone / "examples/tutorial/trial-pool.sh"
    assert "[pool]\n" in script.read_text()
    script.write_text(script.read_text().replace("[pool]\n", f'[pool]\ntimezone = "{zone.key}"\n'))


@pytest.mark.system
def test_the_tenant_gets_from_a_folder_to_a_bill(tmp_path):
    # In a user namespace, the shell has no privilege over the machine, whoever runs the test.
    with reading("tutorial-tenant", tmp_path, "--map-root-user") as reader:
        # The page shows a month that is under way. In its first hour, `status` has no earlier days to assume. In its
        # last hours, what the first steps spent above the budget's pace lowers the portion that is left to buy.
        month = month_well_under_way()
        set_the_pools_time_zone(reader, month.zone)

        # Nothing is measured in the trial pool, so these steps print the page's very figures.
        for step in ("check --connect", "bandmarket-agent run", "json.tool", "monthly_budget = 4500"):
            reader.follow(step, varying=TIME)

        rate = float(re.search(rf"({NUMBER}) Mbit/s", reader.follow("kill -HUP"))[1].replace(",", ""))
        days = (month.end - month.start).days
        assert rate * 0.40 * days / 30 + 25 == pytest.approx(4500, rel=0.01)

        reader.follow("bandmarket-agent book", varying=TIME)
        # On a quick machine too few periods have passed for the cents of the bill to tell anything.
        wait_for(lambda: amount("charges", reader.type("bandmarket-agent bill")) >= 0.02)
        bill = reader.follow("bandmarket-agent bill")
        assert amount("total", bill) == pytest.approx(amount("charges", bill) + 25)

        # The operator's ledger has the same charges for the periods that the agent counted: from its first grant on.
        first = re.search(rf"grant until ({TIME})", (reader.work / "acme/agent.log").read_text())[1]
        history = reader.type("bandmarket history --config ../pool/bandmarket.toml --tenant acme --json")
        periods = [row for row in map(json.loads, history.splitlines()) if row["period_end"] >= first]
        counted = periods[: int(re.search(r"(?m)^charges +(\d+)", bill)[1])]
        assert amount("charges", bill) == pytest.approx(sum(row["charge"] for row in counted), abs=0.0051)

        reader.follow("rm -r")
        assert reader.steps == []
        assert reader.work is None
        assert reader.processes_left() == []


@pytest.mark.parametrize(
    ("shown", "missing"),
    [
        ("...\nrate 1.5 Mbit/s\n... is over", None),
        ("rate 1.5 Gbit/s", "rate 1.5 Gbit/s"),
        ("rate 1.5", "rate 1.5"),
        ("the month is over\nrate ...", "rate ..."),
    ],
)
def test_a_page_may_differ_from_the_output_only_where_it_is_trimmed_or_varies(shown, missing):
    assert missing_line(shown, "rate   1,020.25 Mbit/s\nthe month is over\n", NUMBER) == missing


def test_each_figure_of_a_page_is_set_beside_the_one_that_was_printed():
    shown, output = "...\nrate 1.5 of 2,000 ...\nin 3 days", "day 7\nrate 1,020.25 of 9 or 8\nin 4 days\n"
    assert figures(shown, output) == [[1.5, 2000, 3], [1020.25, 9, 4]]
