"""Several links in the ledger, and in what is read from it: history, bills, statements and the hooks' body."""

import csv
import dataclasses
import json
import re
from datetime import timedelta

import numpy as np
import pytest
from markupsafe import escape

from bandmarket_protocol.money import per_period
from benchmarks.statements import store
from controller.enforcement.hooks import hook_body
from controller.ledger import schema
from controller.ledger.store import Ledger
from controller.model.reservation import LinkReservation
from controller.sources.recording import record_demand
from pricing.crossing import EVERYONE, Crossing
from tests.support.billing import BERLIN, alone_mbps, bill_json, periods
from tests.support.ledgers import FIRST, bandmarket, count_rows, measured
from tests.support.pools import patient_config, running_pool, write_config

MARKUP = "<b>west</b>"
EAST, WEST = Crossing(np.array([0, 1]), np.array([1, 0.25])), Crossing(np.array([1]), np.array([0.75]))
NOBODY = Crossing(np.array([], dtype=np.intp), np.array([]))


def link(name, crossing, monthly=0.1, scarcity=0.0):
    prices = {"unit_cost": per_period(monthly, FIRST.length), "scarcity_price": per_period(scarcity, FIRST.length)}
    figures = {"reserved_mbps": 100.0, "theta": 2.5, "capacity_mbps": 100 if scarcity else None, "forecast_mbps": 80.0}
    return LinkReservation(id=name, crossing=crossing, **prices, **figures)


def period(number, *network, tenants=("acme", "bolt", "idle")):
    """Acme crosses EAST, bolt both EAST and WEST, and idle neither. Each has a portion of 0.5."""
    start = f"{FIRST.shifted(number).start:%Y-%m-%dT%H:%M}"
    changes = {"links": network, "scarcity_price": sum(each.scarcity_price for each in network)} if network else {}
    return periods(tenants, start, 1, portions=[0.5] * len(tenants), **changes)[0]


NETWORK = (link("up", EVERYONE, 0.2), link("east", EAST, 0.4, scarcity=2), link(MARKUP, WEST), link("new", NOBODY))


def test_links_read_back_whole_and_scored_while_the_hooks_body_stays(ledger):
    committed = ledger.commit(period(0, *NETWORK)[0])
    read = Ledger(ledger.database, "default").latest()
    assert read.to_json() == committed.to_json()
    assert read.list_prices.tolist() == committed.list_prices.tolist()
    carried = [each.crossing.carried(np.array([1.0, 100, 7])).tolist() for each in read.named_links]
    assert carried == [[1, 100, 7], [1, 25], [75], []]

    record_demand(ledger, [measured(0, acme=300)], peak=False)
    forecast = committed.mean_mbps[1]
    assert [each.realised_mbps for each in ledger.latest().named_links[1:3]] == [
        pytest.approx(150 + forecast / 8),
        None,
    ]
    record_demand(ledger, [measured(0, bolt=80, idle=20)], peak=False)
    assert [each.realised_mbps for each in ledger.latest().named_links] == [200, 160, 30, None]
    assert hook_body(ledger.latest()) == hook_body(committed)


def test_hooks_get_no_links_for_a_period_from_before_they_were_stored(ledger):
    committed = ledger.commit(period(0)[0])
    record_demand(ledger, [measured(0, acme=300)], peak=False)
    assert hook_body(ledger.latest()) == hook_body(committed)
    with ledger.database.writing("test") as connection:
        connection.execute(schema.reservations.update().values(link_count=None))
    body = json.loads(hook_body(committed))
    assert [each["id"] for each in body.pop("links")] == ["default"]
    assert json.loads(hook_body(ledger.latest())) == body


def test_routes_are_stored_once_and_pruned_with_their_last_period(ledger):
    for number, crossing in enumerate([WEST, EAST, dataclasses.replace(EAST), EAST]):
        ledger.commit(period(number, link("site", crossing))[0])
    assert count_rows(ledger.database, schema.routes) == 2
    ledger.prune(FIRST.shifted(3), timedelta(days=1), keep_reservations=2 * FIRST.length)
    assert count_rows(ledger.database, schema.routes) == 1
    assert Ledger(ledger.database, "default").latest().named_links[0].crossing.shares.tolist() == [1, 0.25]


@pytest.fixture
def path(tmp_path):
    """A period before the pool had links, two in which east is scarce, and one in which only a dearer `up` is left."""
    path = write_config(tmp_path, extra=BERLIN)
    store(path, [period(0), period(1, *NETWORK), period(2, *NETWORK), period(3, link("up", EVERYONE, 0.3))])
    return path


def test_history_names_scarce_links_and_lists_one_links_periods(path):
    def history(*arguments):
        return bandmarket("history", "--config", path, *arguments)

    assert [row.endswith(" scarce: east") for row in history().stdout.splitlines()[1:]] == [False, True, True, False]
    (row,) = history("--link", "east", "--last", 1).stdout.splitlines()[2:]
    assert row.split() == ["2026-03-01", "00:20:00", "80.0", "-", "100.0", "100.0", "0.4000", "2.0000"]
    for name, minutes in (("up", ["10", "20", "30"]), ("default", ["00"])):
        lines = map(json.loads, history("--link", name, "--json", "--last", 9).stdout.splitlines())
        assert [(line["id"], line["period_start"][14:16]) for line in lines] == [(name, each) for each in minutes]
    assert "did you mean 'east'?" in history("--link", "eats").stderr
    assert "not both" in history("--link", "east", "--tenant", "acme").stderr


def statements(path):
    """Writes them. Returns ways to read a tenant's prices from its CSV, and a table of its page without the times."""
    bill_json(path, "--month", "2026-03", "--statements", path.parent)

    def prices(tenant):
        rows = list(csv.DictReader(path.with_name(f"2026-03-{tenant}.csv").read_text().splitlines()))
        return [[float(row[f"{kind}_price_per_mbps_month"]) for row in rows] for kind in ("list", "scarcity")]

    def cells(tenant, section):
        page = path.with_name(f"2026-03-{tenant}.html").read_text()
        rows = page.partition(f'id="{section}"')[2].partition("</section>")[0].split("<tr>")[2:]
        return [[cell for column, cell in enumerate(re.findall("<td>(.*?)</td>", row)) if column != 1] for row in rows]

    return prices, cells


def test_a_statement_has_the_prices_of_its_own_route_and_no_other_link(path):
    prices, cells = statements(path)
    assert prices("bolt") == [[0.4, 0.375, 0.375, 0.3], [0, 0.5, 0.5, 0]]
    assert prices("idle") == [[0.4, 0.2, 0.2, 0.3], [0, 0, 0, 0]]
    uplink = [["up", "100%", "0.20", "0"], ["up", "100%", "0.30", "0"]]
    assert cells("bolt", "route") == [*uplink, ["east", "25%", "0.40", "2"], [escape(MARKUP), "75%", "0.10", "0"]]
    assert cells("bolt", "scarce-links") == [["east", "2", "2.00"]]
    assert (cells("idle", "route"), cells("idle", "scarce-links")) == (uplink, [])


def test_a_statement_lists_a_link_with_the_pools_name_only_from_when_it_was_named(tmp_path):
    path = write_config(tmp_path, extra=BERLIN)
    store(path, [period(0, tenants=["acme", "gone"]), period(1), period(2, link("default", EVERYONE, 0.3))])
    prices, cells = statements(path)
    assert [prices(tenant)[0] for tenant in ("acme", "gone", "bolt")] == [[0.4, 0.4, 0.3], [0.4], [0.4, 0.3]]
    assert (cells("acme", "route"), cells("gone", "route")) == ([["default", "100%", "0.30", "0"]], [])


def test_a_route_follows_the_roster_where_the_crossings_stay_the_same(tmp_path):
    path, network = write_config(tmp_path, extra=BERLIN), (link("up", EVERYONE, 0.2), link("west", WEST, 0.4))
    store(path, [period(0, *network, tenants=["acme", "bolt"]), period(1, *network, tenants=["bolt", "acme"])])
    prices, _ = statements(path)
    assert [prices(tenant)[0] for tenant in ("acme", "bolt")] == [[0.2, 0.5], [0.5, 0.2]]


async def test_a_controllers_bill_adds_up_to_the_cost_and_rent_of_its_links(tmp_path):
    links = '[[link]]\nid = "up"\nunit_cost = 1\n[[link]]\nid = "site"\nunit_cost = 3\ncapacity_mbps = 100\n'
    routes = {"acme": ["up", "site"], "bolt": ["up"]}
    tenants = [{"id": name, "expected_mbps": 100, "route": route} for name, route in routes.items()]
    path = patient_config(tmp_path, tenants=tenants, extra=links)
    async with running_pool(path) as pool:
        await pool.join("acme")
        reservation = await pool.play()
    (up, site), bill = reservation.named_links, bill_json(path)
    acme, bolt = bill["tenants"]
    assert bill["cost"] == pytest.approx(up.reserved_mbps + 3 * site.reserved_mbps)
    assert acme["scarcity_rent"] == pytest.approx(site.scarcity_price * site.reserved_mbps)
    assert (acme["scarcity_rent"] > 0, bolt["scarcity_rent"]) == (True, 0)
    assert [acme["cost_alone"], bolt["cost_alone"]] == pytest.approx(alone_mbps(reservation) * [4, 1])
