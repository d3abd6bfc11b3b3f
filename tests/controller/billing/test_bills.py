import csv
import json

import pytest

from tenant_agent import Linear
from tests.support.ledgers import bandmarket
from tests.support.pools import patient_config, running_pool

FORMULA = '=HYPERLINK("x"),<b>'


async def test_bills_add_up_with_rent_apart_and_missed_periods_unbilled(tmp_path):
    tenants = [{"id": FORMULA, "agent": "a", "expected_mbps": 100}, {"id": "bolt", "agent": "a", "expected_mbps": 100}]
    path = patient_config(tmp_path, tenants=tenants, extra="[pool]\ncapacity_mbps = 300")
    async with running_pool(path) as pool:
        await pool.join("a", {FORMULA: Linear(9.0), "bolt": Linear(4.0)})
        played = [await pool.play(), await pool.play()]
        pool.now += 3 * pool.running.length
        await pool.controller.reload(patient_config(tmp_path, tenants=tenants[:1]))
        played.append(await pool.play())
    summaries = [reservation.summary for reservation in played]

    def bill(*arguments):
        return bandmarket("bill", "--config", path, *arguments).stdout

    whole = json.loads(bill("--json"))
    assert (whole["periods"], whole["missed_periods"]) == (3, 3)
    assert whole["cost"] == pytest.approx(0.5 * sum(summary.total.reserved_mbps for summary in summaries))
    assert whole["scarcity_rent"] == pytest.approx(
        sum(s.total.scarcity_price * s.total.reserved_mbps for s in summaries)
    )
    assert whole["scarcity_rent"] > 0
    assert whole["cost_alone"] == pytest.approx(0.5 * sum(summary.unpooled_mbps for summary in summaries))
    assert [(tenant["id"], tenant["periods"]) for tenant in whole["tenants"]] == [(FORMULA, 3), ("bolt", 2)]
    assert whole["tenants"][1]["total"] == pytest.approx(played[0].charges[1] + played[1].charges[1])

    boundary = str(summaries[1].period)
    halves = [json.loads(bill(option, boundary, "--format", "json"))["total"] for option in ("--to", "--from")]
    assert sum(halves) == pytest.approx(whole["total"])
    assert [row["id"] for row in csv.DictReader(bill("--format", "csv").splitlines())] == [f"'{FORMULA}", "bolt"]
    assert f"{whole['charges']:,.2f}" in bill()
    assert "no reservations to bill" in bill("--to", "2001-01-01")
