import asyncio
import threading

import pytest
from msgspec import structs

from controller.enforcement.enforcers import Enforce
from controller.enforcement.shaping import Htb
from controller.model.period import iso
from controller.model.settings import Pool, Tenant
from controller.monitoring import documents, metrics, server
from tests.support.billing import BERLIN
from tests.support.pools import patient_config

pytestmark = pytest.mark.asyncio(loop_scope="module")

SIZES = [{"id": name, "expected_mbps": mbps} for name, mbps in {"bolt": 300, "Cask": 100, "acme": 200}.items()]
OF_THE_TOTAL = ("reserved_mbps", "forecast_mbps")
DELIVERY = ("demand_mbps", "demand_known", "promised_mbps", "delivered_mbps", "throttled", "short")


async def ids(site, query):
    return [tenant["id"] for tenant in (await site.api(f"tenants?{query}"))["tenants"]]


async def test_status_tells_of_the_pool_and_its_latest_reservation(site):
    assert (await site.api("status"))["latest"] is None
    await site.join("acme")
    summary = (await site.play()).summary
    status = await site.api("status")
    latest = status.pop("latest")
    assert status.pop("month_so_far")["periods"] == 1
    assert status == {
        "now": "2026-03-01T12:10:00Z",
        "pool": "default",
        "leading": True,
        "period_seconds": 600,
        "capacity_mbps": None,
        "currency": None,
        "list_price_per_mbps_month": 2160,
        "price_per_mbps_month": 2160,
        "month_so_far_reason": None,
        "epsilon": 0.01,
        "gap_tolerance": 1e-4,
        "enforcers": [],
        "tenants": 2,
        "agents": 2,
        "agents_online": 1,
        "problems": [],
        "warnings": [],
        "notices": [],
        "network": None,
        "shaper": None,
    }
    fields = "status reserved_mbps unpooled_mbps forecast_mbps method exchanges round_seconds gap reason"
    fields += " online_tenants heard_tenants heard_share heard_too_few"
    figures = {name: getattr(summary.total if name in OF_THE_TOTAL else summary, name) for name in fields.split()}
    assert latest == figures | {
        "period_start": "2026-03-01T12:10:00Z",
        "period_end": "2026-03-01T12:20:00Z",
        "gaps": list(summary.gaps),
    }


async def test_prices_are_open_but_the_month_so_far_needs_the_token(guarded):
    await guarded.play()
    trusted = await guarded.api("status", Authorization="Bearer sésame")
    assert trusted["month_so_far"]["amount_due"] > 0
    anyone = await guarded.api("status")
    assert (anyone["month_so_far"], anyone["list_price_per_mbps_month"]) == (None, 2160)


async def test_a_dry_run_does_not_count_as_enforcing(site):
    shapeable = {"pool": Pool(link_mbps=1000), "tenants": (Tenant(id="acme", prefixes=("192.0.2.0/24",)),)}
    for dry_run, enforcers in ((False, ["htb"]), (True, [])):
        enforce = Enforce(htb=Htb(interface="uplink", dry_run=dry_run))
        await site.disguise(config=structs.replace(site.leader.cycle.config, enforce=enforce, **shapeable))
        assert (await site.api("status"))["enforcers"] == enforcers


async def test_a_period_is_judged_once_it_is_measured_and_over(site):
    await site.play_measured(0.5)
    await site.play_measured(1.5)
    await site.play()
    await site.play_measured(1.5)
    periods = (await site.api("periods"))["periods"]
    assert [period["violated"] for period in periods] == [False, True, None, None]
    assert periods[2]["realised_mbps"] is None
    assert periods[3]["realised_mbps"] == pytest.approx(1.5 * periods[3]["reserved_mbps"])


async def test_each_period_has_the_capacity_and_the_prices_of_its_own_time(open_site):
    tenants = [{"id": "acme", "agent": False, "expected_mbps": 100, "max_price_per_mbps_month": 1}]
    site = await open_site(tenants=tenants, extra=BERLIN)
    await site.play()
    await site.controller.reload(patient_config(site.path.parent, tenants=tenants, extra=BERLIN + "capacity_mbps = 50"))
    await site.play()
    fields = ("capacity_mbps", "currency", "list_price_per_mbps_month", "price_per_mbps_month")
    roomy, full = ([period[field] for field in fields] for period in (await site.api("periods"))["periods"])
    assert roomy == pytest.approx([None, "EUR", 0.4, 0.4])
    assert full == [50, "EUR", pytest.approx(0.4), pytest.approx(1, rel=1e-2)]


async def test_periods_are_missed_from_the_first_reservation_until_now(site):
    async def missed(last):
        return [stretch["periods"] for stretch in (await site.api(f"periods?last={last}"))["missed"]]

    assert await missed(100) == []
    await site.play()
    site.miss(3)
    await site.play()
    assert await missed(100) == [3]
    site.miss(2)
    assert [await missed(last) for last in (100, 4, 1)] == [[3, 2], [1, 2], [1]]
    stretch = {"start": iso(site.running.start), "end": iso(site.running.end), "periods": 1}
    assert await site.api("periods?last=1") == {"periods": [], "missed": [stretch]}


async def test_tenants_are_searched_sorted_and_paged(open_site):
    site = await open_site(tenants=SIZES)
    await site.join("bolt")
    reservation = await site.play()
    assert await ids(site, "") == ["acme", "bolt", "Cask"]
    assert await ids(site, "sort=agent&order=desc") == ["Cask", "bolt", "acme"]
    assert await ids(site, "sort=rate_mbps") == ["Cask", "acme", "bolt"]
    assert await ids(site, "sort=agent_online&order=desc") == ["bolt", "acme", "Cask"]
    assert await ids(site, "sort=answered") == ["acme", "Cask", "bolt"]
    assert await ids(site, "search=c&offset=1&limit=1") == ["Cask"]
    assert await ids(site, "search=.*") == await ids(site, "offset=3") == []

    committed = reservation.to_json()["tenants"][0]
    figures = {name: committed[name] for name in ("id", "portion", "rate_mbps", "price", "charge", "answered", "basis")}
    assert await site.api("tenants?search=BOL") == {
        "currency": None,
        "period_start": "2026-03-01T12:10:00Z",
        "delivery_period_start": None,
        "total": 3,
        "matching": 1,
        "tenants": [figures | {"agent": "bolt", "agent_online": True} | dict.fromkeys(DELIVERY)],
    }


async def test_a_tenant_added_since_the_last_round_has_no_figures_and_sorts_last(open_site, tmp_path):
    site = await open_site(tenants=SIZES)
    await site.play()
    await site.controller.reload(patient_config(tmp_path, tenants=["added", *SIZES[1:]]))
    assert await ids(site, "sort=rate_mbps") == ["Cask", "acme", "added"]
    assert await ids(site, "sort=rate_mbps&order=desc") == ["acme", "Cask", "added"]
    [added] = (await site.api("tenants?search=added"))["tenants"]
    assert added["portion"] is added["answered"] is added["basis"] is None


async def test_a_bad_parameter_is_a_400_with_the_reason(site):
    for route, reason in {
        "status?verbose=1": "unknown parameter 'verbose'",
        "periods?last=0": "last must be a whole number from 1 to 5000",
        "periods?last=1&last=2": "more than once",
        f"periods?last={'9' * 5000}": "last must be",
        "tenant/periods": "id must name a tenant",
        "tenant/periods?id=acme&last=0": "last must be",
        "tenants?limit=1001": "from 1 to 1000",
        "tenants?offset=-1": "offset must be",
        "tenants?offset=²": "offset must be",
        "tenants?sort=size": "sort must be one of id, ",
        "tenants?order=": "asc, desc",
    }.items():
        status, body = await site.get(f"/api/v1/{route}")
        assert status == 400
        assert reason in body["error"]


async def test_a_hanging_ledger_holds_up_only_the_history(site, monkeypatch):
    released = threading.Event()
    with monkeypatch.context() as patch:
        patch.setattr(server, "_LEDGER_SECONDS", 0.2)
        patch.setattr(server, "_DELIVERY_SECONDS", 0.2)
        patch.setattr(documents, "_MONTH_SECONDS", 0.2)
        patch.setattr(site.controller.ledger, "summaries", lambda *_, **__: released.wait(30) and [])
        answers = await asyncio.gather(*(site.get(f"/api/v1/{route}") for route in ("periods", "status", "tenants")))
        released.set()
    assert [status for status, _ in answers] == [503, 200, 200]
    assert answers[0][1] == {"error": "reading the ledger took over 0.2 s"}
    assert await site.api("periods") == {"periods": [], "missed": []}


async def test_it_is_read_only_and_forbids_outside_assets(site):
    async with site.session.post(f"{site.url}/api/v1/status") as response:
        assert response.status == 405
    async with site.session.get(site.url) as response:
        assert response.headers["Content-Security-Policy"].startswith("default-src 'none'; script-src 'self';")


async def test_the_controller_goes_on_while_a_scrape_is_written_out(site, monkeypatch):
    threads = set()

    def generate_latest(_):
        threads.add(threading.current_thread())
        return b""

    monkeypatch.setattr(metrics, "generate_latest", generate_latest)
    await site.get("/metrics")
    assert threads
    assert threading.current_thread() not in threads
