"""A pool's links in the API, the metrics and `bandmarket status`."""

import pytest
from msgspec import structs

from bandmarket.operations.status import read_status
from controller.config import load
from tests.support.towers import TOWERS

pytestmark = pytest.mark.asyncio(loop_scope="module")

BYTES = 125_000  # a second, in one Mbit/s
PERIODS_A_MONTH = 4320


async def test_the_scarce_link_comes_first_with_its_worth_in_every_view(open_site):
    site = await open_site(**TOWERS)
    assert (await site.api("links"))["links"] == []
    assert (await site.api("status"))["network"]["scarce_links"] is None
    await site.join("acme")
    committed = [await site.play() for _ in range(2)]
    uplink, north, south = committed[-1].named_links
    assert north.scarcity_price > 0

    rows = (await site.api("links"))["links"]
    assert [(row["id"], row["scarce"], row["tenants"]) for row in rows] == [
        ("north", True, 1),
        ("south", False, 1),
        ("uplink", False, 2),
    ]
    assert [row["fill"] for row in rows] == [pytest.approx(1, abs=1e-3), south.reserved_mbps / 5000, None]
    assert rows[0]["scarcity_price_per_mbps_month"] == pytest.approx(north.scarcity_price * PERIODS_A_MONTH)
    assert (await site.api("status"))["network"].items() >= {"links": 3, "scarce_links": 1}.items()
    assert (await site.api("tenant/periods?id=acme"))["route"] == [
        {"link": "uplink", "share": 1},
        {"link": "north", "share": 1},
    ]

    rent = sum(each.named_links[1].scarcity_price * each.named_links[1].reserved_mbps for each in committed)
    assert site.metric("link_scarcity_rent_total", link="north") == pytest.approx(rent)
    assert site.metric("link_scarcity_price", link="north") == north.scarcity_price
    assert site.metric("link_reserved_bytes_per_second", link="uplink") == uplink.reserved_mbps * BYTES
    assert site.metric("link_capacity_bytes_per_second", link="uplink") is None

    lines = read_status(load(site.path)).describe().splitlines()
    count, first, _, last = (line[13:] for line in lines if line.startswith("link"))
    assert count == "1 of 3 scarce"
    assert first.startswith("'north': reserved 50.0 of 50.0 Mbit/s (100%); one more is worth ")
    assert last.endswith("with no limit")


async def test_each_link_is_scored_by_itself_and_a_removed_link_vanishes(open_site):
    site = await open_site(**TOWERS)
    await site.play()
    await site.play_shaped({"acme": (1000, 50), "bolt": (1, 1)})
    await site.play()
    rows = {row["id"]: row for row in (await site.api("links"))["links"]}
    assert [rows[link]["violated"] for link in ("north", "south")] == [True, False]

    latest = await site.play()
    names = ("link_periods_scored_total", "link_violations_total", "link_realised_bytes_per_second")
    assert {link: [site.metric(name, link=link) for name in names] for link in ("north", "south")} == {
        "north": [1, 1, rows["north"]["realised_mbps"] * BYTES],
        "south": [1, 0, BYTES],
    }

    config = site.controller.snapshot().config
    rerouted = tuple(structs.replace(tenant, route=("uplink", "north")) for tenant in config.tenants)
    await site.disguise(
        config=structs.replace(config, named_links=config.named_links[:2], tenants=rerouted), latest=latest
    )
    assert [row["id"] for row in (await site.api("links"))["links"]] == ["north", "uplink"]
    _, text = await site.get("/metrics")
    assert 'link="north"' in text
    assert "south" not in text


async def test_no_link_is_named_without_access_to_tenants_data(open_site):
    site = await open_site(**TOWERS | {"extra": "[pool]\nmax_scarcity = 0.01\n" + TOWERS["extra"]})
    await site.join("acme")
    await site.play()
    assert (await site.api("links"))["links"][0]["price_at_cap"]
    assert (await site.get("/api/v1/links", Host="example.org"))[0] == 403
    status, (_, metrics) = await site.api("status", Host="example.org"), await site.get("/metrics", Host="example.org")
    assert status["notices"][0]["text"].startswith("On 1 of 3 links it is 1.01 times the list price.")
    assert "north" not in f"{status}{metrics}"


async def test_a_pool_without_links_shows_none(site):
    await site.play()
    assert (await site.api("status"))["network"] is None
    assert (await site.api("links"))["links"] == []
    assert "bandmarket_link_" not in (await site.get("/metrics"))[1]
