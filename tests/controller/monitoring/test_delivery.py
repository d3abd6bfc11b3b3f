"""The record of delivery and the shaper's counters, in the API and the metrics."""

from urllib.parse import urlencode

import pytest

from tests.support.ledgers import full_link
from tests.support.pools import patient_config

pytestmark = pytest.mark.asyncio(loop_scope="module")

BYTES = 125_000  # a second, in one Mbit/s


async def test_a_tenant_is_judged_short_only_once_its_period_is_over(site):
    await site.play_shaped({"acme": (100, 60), "bolt": (50, 50)})
    await site.play_shaped({"acme": (100, 30)})
    over, running = (await site.api("tenant/periods?id=acme"))["periods"]
    received = {"demand_mbps": 100, "demand_known": "probed", "promised_mbps": 100, "delivered_mbps": 60, "short": True}
    assert over.items() >= received.items()
    assert (running["delivered_mbps"], running["short"]) == (30, None)
    assert (await site.api("tenant/periods?id=acme&last=1"))["periods"] == [running]

    periods = (await site.api("periods"))["periods"]
    assert [(each["short_tenants"], each["undelivered_mbps"]) for each in periods] == [(1, 40), (None, None)]

    listed = await site.api("tenants?sort=short")
    bolt, acme = listed["tenants"]
    assert listed["delivery_period_start"] == over["period_start"]
    assert acme.items() >= received.items()
    assert (bolt["demand_known"], bolt["short"]) == ("measured", False)
    with site.broken_ledger():
        assert [tenant["short"] for tenant in (await site.api("tenants"))["tenants"]] == [None, None]
        assert (await site.get("/api/v1/tenant/periods?id=acme"))[0] == 503


async def test_any_id_can_be_asked_for_and_an_unknown_one_gets_a_near_match(open_site):
    names = ["eu/acme", "..", "a&b=c #?%+", "café"]
    site = await open_site(tenants=[{"id": name, "agent": "one"} for name in names])
    await site.play_shaped({name: (mbps, mbps) for mbps, name in enumerate(names)})
    for mbps, name in enumerate(names):
        document = await site.api(f"tenant/periods?{urlencode({'id': name})}")
        assert (document["id"], document["periods"][0]["demand_mbps"]) == (name, mbps)
    status, body = await site.get("/api/v1/tenant/periods?id=EU/acne")
    assert status == 404
    assert body["error"].endswith("did you mean 'eu/acme'?")


async def test_the_cap_hides_large_tenants_before_short_ones(open_site, tmp_path):
    tenants = [{"id": name, "expected_mbps": mbps} for name, mbps in {"mid": 100, "big": 900, "tiny": 5}.items()]
    extra = '[http]\nlisten = "127.0.0.1:0"\nmax_tenant_series = 2\n'
    site = await open_site(tenants=tenants, extra=extra)
    await site.play_shaped({"big": (900, 900), "mid": (100, 100), "tiny": (5, 2)})
    await site.play()
    assert site.metric("short_periods_total") == 0
    await site.play()
    assert [site.metric("tenant_short", tenant=name) for name in ("tiny", "big", "mid")] == [1, 0, None]
    for name, mbps in {"demand": 5, "promised": 5, "delivered": 2}.items():
        assert site.metric(f"tenant_{name}_bytes_per_second", tenant="tiny") == mbps * BYTES
    assert site.metric("short_tenants") == site.metric("short_periods_total") == 1
    assert site.metric("undelivered_bytes_per_second") == 3 * BYTES
    assert site.metric("undelivered_bytes_total") == 3 * BYTES * 600

    await site.controller.reload(patient_config(tmp_path, tenants=tenants[:2], extra=extra))
    assert [site.metric("tenant_short", tenant=name) for name in ("tiny", "mid")] == [None, 0]
    await site.play()  # scores a period that was not measured
    assert (site.metric("short_tenants"), site.metric("short_periods_total")) == (None, 1)


async def test_each_class_s_counters_are_shown_and_only_their_sum_is_public(site):
    await site.play()
    await site.disguise(shaper=full_link("bolt", "acme"))
    assert (await site.api("status", Host="elsewhere.example"))["shaper"] == {
        "link_full": True,
        "unmatched_mbps": 40,
        "probe_mbps": 2,
        "tenants": {"sent_bytes": 3e6, "dropped_packets": 30, "backlog_bytes": 3000},
        "unmatched": {"sent_bytes": 5e9, "dropped_packets": 700, "backlog_bytes": 9000},
    }
    own = (await site.api("tenant/periods?id=acme"))["shaper"]
    assert own == {"sent_bytes": 2e6, "dropped_packets": 20, "backlog_bytes": 2000}

    private = (await site.get("/metrics"))[1]
    public = (await site.get("/metrics", Host="elsewhere.example"))[1]
    assert 'bandmarket_shaper_dropped_packets_total{pool="default",tenant="acme"} 20.0' in private
    assert 'bandmarket_shaper_unmatched_dropped_packets_total{pool="default"} 700.0' in public
    assert "acme" not in public
