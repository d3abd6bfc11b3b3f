"""`limit_mbps`, in a running controller."""

import json
from datetime import timedelta

import pytest

from bandmarket_runtime.errors import UserError
from controller.config import load
from controller.enforcement.hooks import hook_body
from controller.ledger import schema
from controller.sources.recording import record_demand
from tenant_agent import BookingError, Exponential, Fixed
from tests.support.ledgers import bandmarket, count_rows, ledger_table, shaped
from tests.support.pools import patient_config, running_pool, write_config

HTB = '[pool]\nlink_mbps = 100\n[enforce.htb]\ninterface = "eth9"\ndry_run = true\n'


def plan(name, mbps, **keys):
    return {"id": name, "agent": False, "limit_mbps": mbps} | keys


async def test_a_new_tenant_pays_for_no_more_than_its_plan(tmp_path):
    tenants = [plan("unstated", 20), plan("near", 20, expected_mbps=15), plan("far", 1000, expected_mbps=10)]
    path = write_config(tmp_path, tenants=tenants)
    async with running_pool(path) as pool:
        made = await pool.play()
    assert list(made.mean_mbps) == [20, 15, 10]
    assert made.rates_mbps == pytest.approx([20, 20, 10 + 5 * made.summary.total.theta])
    assert made.charges == pytest.approx(made.summary.total.unit_cost * made.rates_mbps)
    assert made.summary.total.reserved_mbps == pytest.approx(made.rates_mbps.sum())
    assert "if 62 Mbit/s are reserved" in bandmarket("check", "--config", path).stdout


async def test_a_limit_holds_on_each_link_of_a_route(tmp_path):
    links = '[[link]]\nid = "up"\nunit_cost = 1\ncapacity_mbps = 150\n[[link]]\nid = "site"\nunit_cost = 3\n'
    tenants = [
        plan("acme", 50, expected_mbps=40, agent=True, route=["up", "site"]),
        plan("bolt", 30, route=["site"]),
        {"id": "free", "agent": False, "expected_mbps": 100, "route": ["up"]},
    ]
    async with running_pool(patient_config(tmp_path, tenants=tenants, extra=links)) as pool:
        await pool.join("acme", {"acme": Exponential()})
        made = await pool.play()
    up, site = made.named_links
    assert made.summary.status == "converged"
    assert site.reserved_mbps == pytest.approx(50 * made.portions[0] + 30)
    assert (made.rates_mbps[:2] <= [50, 30]).all()
    assert (made.rates_mbps >= made.portions * made.mean_mbps * (1 - 1e-9)).all()
    assert made.list_prices @ made.portions == pytest.approx(up.reserved_mbps + 3 * site.reserved_mbps)


async def test_reports_and_bookings_stay_within_the_limit_and_follow_a_lower_one(tmp_path, caplog):
    async with running_pool(patient_config(tmp_path, tenants=[plan("acme", 50, agent=True)])) as pool:
        agent = await pool.join("acme", {"acme": Fixed(1.0)})
        await pool.report(agent, {"acme": 90})
        start, end = pool.running.shifted(1).start, pool.running.shifted(3).end
        with pytest.raises(BookingError, match="up to 50 Mbit/s"):
            await agent.book("acme", 51, start, end)
        await agent.book("acme", 50, start, end)
        assert list((await pool.play()).rates_mbps) == [50]
        await pool.controller.reload(patient_config(tmp_path, tenants=[plan("acme", 30, agent=True, max_mbps=500)]))
        assert list((await pool.play()).rates_mbps) == [30]
        assert [booking.mbps for booking in await agent.bookings()] == [30]
    assert "capped the demand of 'acme' at 50 Mbit/s; if it is real, raise its limit_mbps" in caplog.text


async def test_demand_beyond_the_limit_is_neither_promised_nor_a_violation(tmp_path):
    async with running_pool(write_config(tmp_path, tenants=[plan("acme", 20, max_mbps=500)])) as pool:
        period, ledger = (await pool.play()).summary.period, pool.controller.ledger
        record_demand(ledger, [shaped(period, {"acme": (80, 20)})], replace=False, peak=False)
        [(made, delivery)] = ledger.deliveries()
    assert (list(delivery.demand), list(delivery.promised), list(delivery.short)) == ([80], [20], [False])
    assert (made.summary.total.realised_mbps, made.summary.short_tenants) == (20, 0)


async def test_a_hook_gets_the_plans_as_they_were_committed_and_each_set_is_stored_once(tmp_path, ledger_url):
    def configured(tenant):
        return write_config(tmp_path, tenants=[tenant, {"id": "bolt", "agent": False}], extra=ledger_table(ledger_url))

    async with running_pool(configured(plan("acme", 20, prefixes=["192.0.2.7", "2001:DB8::/32"]))) as pool:
        await pool.play()
        body = hook_body(await pool.play())
        await pool.controller.reload(configured(plan("acme2", 30, previous_ids=["acme"], prefixes=["10.0.0.0/8"])))
        assert hook_body(pool.leader.recent.latest) == body
    async with running_pool(pool.path, pool.now) as successor:
        assert hook_body(successor.leader.recent.latest) == body
        *_, last = [await successor.play() for _ in range(3)]
        ledger = successor.controller.ledger
        assert count_rows(ledger.database, schema.plans) == 2
        ledger.prune(last.summary.period, timedelta(days=30), timedelta(minutes=30))
        assert count_rows(ledger.database, schema.plans) == 1

    def plans(body):
        return [(each["id"], each["limit_mbps"], each["prefixes"]) for each in json.loads(body)["tenants"]]

    assert plans(body) == [("acme", 20, ["192.0.2.7/32", "2001:db8::/32"]), ("bolt", None, [])]
    assert plans(hook_body(last))[0] == ("acme2", 30, ["10.0.0.0/8"])


@pytest.mark.parametrize("key", ["expected_mbps", "max_booking_mbps"])
def test_a_key_above_the_limit_is_refused_with_its_place(tmp_path, key):
    cause = f"{key} is 200, but limit_mbps lets the tenant use only 50"
    with pytest.raises(UserError, match=cause):
        load(write_config(tmp_path, tenants=[plan("acme", 50, **{key: 200})]))
    (tmp_path / "list.csv").write_text(f"id,{key},Limit Mbit/s\nacme,50,50 Mbit/s\nbolt,200,50\ncask,200,\n")
    with pytest.raises(UserError, match=rf"has 1 error:\n  line 3, column B \({key}\): {cause}"):
        load(write_config(tmp_path, tenants=[], extra='[pool]\ntenants_file = "list.csv"'))


@pytest.mark.parametrize(("extra", "named"), [(HTB, True), ("", False)])
def test_check_names_the_shaped_tenants_that_have_no_limit(tmp_path, extra, named):
    tenants = [plan("acme", 50, prefixes=["10.0.0.0/24"]), {"id": "bolt", "prefixes": ["10.0.1.0/24"]}]
    said = bandmarket("check", "--config", write_config(tmp_path, tenants=tenants, extra=extra)).stderr
    assert ("limit_mbps is left out for 'bolt'." in said) == named
