"""The status page in Chromium, against a real controller."""

import dataclasses
import re

import pytest
import pytest_asyncio
from msgspec import structs
from playwright.async_api import async_playwright, expect

from bandmarket_shaper.samples import Known
from controller.model.settings import Link
from tests.support.billing import BERLIN, bill_json
from tests.support.ledgers import full_link
from tests.support.machine import CHROMIUM_FLAGS, program
from tests.support.pools import patient_config
from tests.support.towers import TOWERS

pytestmark = [pytest.mark.system, pytest.mark.asyncio(loop_scope="module")]

MARKUP = ["<img src=x onerror=alert(1)>", "</td><script>alert(2)</script>", "a&amp;b \"c\" 'd' #?=%+"]
NAMES = "#rows td:first-child"

expect.set_options(timeout=20_000)


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def browser():
    async with async_playwright() as playwright:
        yield await playwright.chromium.launch(executable_path=program("chromium"), args=CHROMIUM_FLAGS)


@pytest_asyncio.fixture(loop_scope="module")
async def page(browser):
    """Fails its test on an exception, a dialog, or a complaint of the browser's other than a failed request."""
    faults = []
    async with await browser.new_page() as page:
        page.on("pageerror", lambda error: faults.append(error))
        page.on("dialog", lambda dialog: faults.append(dialog))
        page.on("console", lambda line: "Failed to load resource" in line.text or faults.append(line.text))
        yield page
    assert not faults


async def come_back(page):
    """As on returning to the tab, which refreshes at once."""
    await page.evaluate("document.dispatchEvent(new Event('visibilitychange'))")


async def test_a_new_pool_explains_itself_and_refreshes_without_disturbing_a_search(site, page):
    await page.goto(site.url)
    await expect(page.locator("#state")).to_have_text("StartingAdvising only")
    await expect(page.locator("#notices")).to_contain_text("No reservation yet")
    await expect(page.locator("#history-chart")).to_contain_text("The chart begins with the first one")
    await page.locator("#search").press_sequentially("ac")
    await expect(page.locator(NAMES)).to_have_text(["acme"])

    await site.join("acme")
    summary = (await site.play()).summary
    await expect(page.locator("#state")).to_contain_text("Healthy")
    await expect(page.locator("#reserved .figure")).to_have_text(f"{summary.total.reserved_mbps:.0f} Mbit/s")
    await expect(page.locator("#agents .figure")).to_have_text("1 of 2")
    await expect(page.locator("#clock")).to_have_text("1 Mar, 12:10 UTC")
    await expect(page.locator("#history-note")).to_contain_text("No demand measured yet")
    await expect(page.locator("#round circle")).to_have_count(len(summary.gaps))
    await expect(page.locator("#rows tr")).to_contain_text(["yesno historyacme online"])
    await expect(page.locator("#search")).to_be_focused()
    await expect(page.locator("#search")).to_have_value("ac")


async def test_money_is_in_the_pools_currency_and_the_month_agrees_with_the_bill(open_site, page):
    tenants = [{"id": "acme", "expected_mbps": 10, "monthly_fee": 1200}]
    site = await open_site(tenants=tenants, extra=BERLIN + "capacity_mbps = 2000")
    await site.play()
    charge = (await site.play()).charges[0]
    await page.goto(site.url)
    due = bill_json(site.path, "--month", "2026-03")["amount_due"]
    await expect(page.locator("#month")).to_contain_text(f"March so farEUR {due:,.2f} due")
    await expect(page.locator("#capacity .figure")).to_have_text("2 Gbit/s")
    await expect(page.locator("#price .figure")).to_have_text("EUR 0.40")
    await expect(page.locator("#rows")).to_contain_text(f"EUR {charge:.3g}")


async def levels(page, line):
    """How far each period's step of a line is above the foot of its chart's axis, in pixels."""
    path = page.locator(f"path.{line}")
    foot = float(await path.locator("xpath=../*/*[@class='grid']").first.get_attribute("y1"))
    return [foot - float(y) for y in re.findall(r",([^H]+)H", await path.get_attribute("d"))]


async def test_the_price_rises_where_the_reservation_meets_the_capacity_and_a_tenant_gives_way(open_site, page):
    tenants = [
        {"id": "bank", "agent": False, "expected_mbps": 100, "max_price_per_mbps_month": 2},
        {"id": "backup", "agent": False, "expected_mbps": 100, "max_price_per_mbps_month": 0.8},
    ]
    site = await open_site(tenants=tenants, extra=BERLIN + "capacity_mbps = 5000")
    await site.play()
    await page.goto(site.url)
    await expect(page.locator("#price-chart")).to_contain_text("EUR per Mbit/s and month")
    await expect(page.locator("path.capacity")).to_have_count(0)  # so far away that it would flatten the chart
    await expect(page.locator("#capacity-key")).to_be_hidden()
    await expect(page.locator(NAMES)).to_have_count(2)
    await expect(page.locator(".gives-way")).to_have_count(0)

    site.miss(200)  # which takes that period out of the time shown
    for capacity in (500, 280):
        await site.controller.reload(
            patient_config(site.path.parent, tenants=tenants, extra=f"{BERLIN}capacity_mbps = {capacity}")
        )
        await site.play()
    await come_back(page)
    await expect(page.locator("#history-note")).to_contain_text("2 periods reserved")
    await expect(page.locator("#capacity-key")).to_be_visible()
    capacity, reserved = await levels(page, "capacity"), await levels(page, "reserved")
    assert reserved[0] < capacity[0]
    assert reserved[1] == pytest.approx(capacity[1], rel=1e-3)
    listed = (await levels(page, "list-price"))[0]
    assert await levels(page, "price") == pytest.approx([listed, 2 * listed], rel=1e-2)
    await expect(page.locator("#rows tr", has=page.locator(".gives-way"))).to_contain_text(["backup"])
    chart = await page.locator("#price-chart").bounding_box()
    await page.locator("#price-chart").hover(position={"x": chart["width"] - 6, "y": 50})
    await expect(page.locator("#price-readout")).to_contain_text("Capacity280 Mbit/s")
    await expect(page.locator("#price-readout")).to_contain_text("PriceEUR 0.80List priceEUR 0.40")


async def test_a_rate_that_rounds_up_to_the_next_unit_is_written_in_it(open_site, page):
    site = await open_site(extra="[pool]\ncapacity_mbps = 999.99")
    await page.goto(site.url)
    await expect(page.locator("#capacity .figure")).to_have_text("1 Gbit/s")


async def test_prices_in_an_earlier_currency_are_left_off_the_chart(open_site, page):
    site = await open_site(extra=BERLIN.replace("EUR", "JPY"))
    await site.play()
    await site.controller.reload(patient_config(site.path.parent, extra=BERLIN))
    await site.play()
    await page.goto(site.url)
    await expect(page.locator("#price-chart")).to_contain_text("EUR per Mbit/s and month")
    assert (len(await levels(page, "reserved")), len(await levels(page, "price"))) == (2, 1)
    await page.locator("#price-chart").hover(position={"x": 60, "y": 50})
    await expect(page.locator("#price-readout")).to_contain_text("in another currency")


async def test_missed_periods_are_gaps_and_violations_are_counted(site, page):
    await site.play_measured(0.5)
    await site.play_measured(1.2)
    site.miss(40)
    await site.play_measured(0.5)
    await site.play()
    await page.goto(site.url)
    await expect(page.locator("#history-note")).to_have_text("4 periods reserved, 40 periods missed.")
    await expect(page.locator("#violations")).to_contain_text("33% against a target of 1%")
    await expect(page.locator("#violations")).to_contain_text("exceeded the reservation in 1 of 3 measured periods")
    await expect(page.locator("circle.violation")).to_have_count(1)
    for line in ("reserved", "demand"):
        assert (await page.locator(f"path.{line}").get_attribute("d")).count("M") == 2
    await page.locator("#history-chart").hover()
    await expect(page.locator("#readout")).to_contain_text("Missed40 periods")
    await page.get_by_role("button", name="6 h").click()
    await expect(page.locator("#history-note")).to_have_text("2 periods reserved, 34 periods missed.")


async def test_gaps_that_are_unproven_or_zero_have_their_place(site, page):
    latest = await site.play()
    summary = dataclasses.replace(latest.summary, gaps=(None, 0.2, 3e-5, 0.0))
    await site.disguise(latest=dataclasses.replace(latest, summary=summary))
    await page.goto(site.url)
    await expect(page.locator("#round circle")).to_have_text(["nothing proven", "2.0e-1", "3.0e-5", "0"])
    heights = [float(await mark.get_attribute("cy")) for mark in await page.locator("#round circle").all()]
    assert heights == sorted(set(heights))


async def test_a_round_that_heard_too_few_has_a_notice_with_advice(site, page):
    await site.join("acme")
    latest = await site.play()
    await page.goto(site.url)
    await expect(page.locator("#round-note")).to_contain_text("Heard 1 of 1 online tenant, 100% of the cost.")
    await expect(page.locator("#state")).to_contain_text("Healthy")

    figures = {"online_tenants": 10_000, "heard_tenants": 4100, "heard_share": 0.9499}
    summary = dataclasses.replace(latest.summary, status="deadline", **figures)
    await site.disguise(latest=dataclasses.replace(latest, summary=summary))
    await page.goto(site.url)
    await expect(page.locator("#notices")).to_contain_text("4,100 of 10,000 online tenants, 94% of the cost")
    await expect(page.locator("#notices")).to_contain_text("Lengthen schedule.deadline")
    await expect(page.locator("#state")).to_contain_text("Degraded")


async def test_markup_in_names_and_reasons_is_only_text_and_fits_a_phone(open_site, page):
    site = await open_site(tenants=[{"id": name, "agent": "one"} for name in [*MARKUP, "w" * 128]])
    await site.play()
    await site.disguise(problems={"demand": MARKUP[0]})
    await page.set_viewport_size({"width": 340, "height": 700})
    await page.goto(site.url)
    await expect(page.locator(NAMES)).to_have_count(4)
    await expect(page.locator("#notices samp")).to_have_text(MARKUP[0])
    assert await page.evaluate("document.documentElement.scrollWidth") <= 340
    for name in MARKUP:
        await page.fill("#search", name)
        await expect(page.locator(NAMES)).to_have_text([name])
    await page.fill("#search", "<b>nobody")
    await expect(page.locator("#tenants-note")).to_contain_text("No id or agent contains “<b>nobody”")
    await expect(page.locator("main img, main script, main b")).to_have_count(0)


async def test_ten_thousand_tenants_come_a_page_at_a_time(open_site, page):
    site = await open_site(tenants=[{"id": f"t{n:04}", "agent": "one", "expected_mbps": n + 1} for n in range(10_000)])
    await site.play()
    await page.goto(site.url)
    await expect(page.locator("#shown")).to_have_text("1–25 of 10,000")
    await expect(page.locator(NAMES)).to_have_text([f"t{9999 - n}" for n in range(25)])
    await page.click("#next")
    await expect(page.locator(NAMES).first).to_have_text("t9974")
    await page.get_by_role("button", name="Tenant", exact=True).click()
    await expect(page.locator(NAMES).first).to_have_text("t0000")
    await page.locator("#search").press_sequentially("T432")
    await expect(page.locator(NAMES)).to_have_text([f"t432{n}" for n in range(10)])
    await expect(page.locator("#next")).to_be_disabled()


async def test_the_rest_stays_while_the_ledger_fails_and_when_the_controller_goes(site, page):
    await site.join("acme")
    await site.play()
    listener = await site.disguise()
    with site.broken_ledger():
        await page.goto(site.url)
        await expect(page.locator("#notices")).to_contain_text("The ledger is failing")
        await expect(page.locator("#history-chart")).to_contain_text("The history cannot be read")
        await expect(page.locator("#reserved")).to_contain_text("12:10 to 12:20")
        await expect(page.locator(NAMES)).to_have_count(2)
    await come_back(page)
    await expect(page.locator("#state")).to_contain_text("Healthy")

    site.miss(1)
    await come_back(page)
    await expect(page.locator("#notices")).to_contain_text("No reservation is in force")

    await listener.aclose()
    await come_back(page)
    await expect(page.locator("#notices")).to_contain_text("unreachable. This page keeps trying")
    await expect(page.locator("#notices")).to_contain_text("from 1 Mar, 12:20 UTC")
    await expect(page.locator(NAMES)).to_have_count(2)


async def test_a_standby_says_so_and_shows_the_history(open_site, page):
    site = await open_site(extra='[enforce.command]\nrun = ["true"]\n')
    await site.play()
    await site.disguise(leading=False, online=set())
    await page.goto(site.url)
    await expect(page.locator("#state")).to_have_text("StandbyEnforcing: command")
    await expect(page.locator("#notices")).to_contain_text("Another one leads the pool")
    await expect(page.locator("#agents")).to_contain_text("Agents in the last round")
    await expect(page.locator("#reserved")).to_contain_text("For 12:10")
    await expect(page.locator("#history-note")).to_contain_text("1 period reserved")


async def test_the_token_is_asked_for_kept_for_the_tab_and_forgotten(guarded, page):
    await guarded.play()
    await page.goto(guarded.url)
    await expect(page.locator("#tenants-note")).to_contain_text("needs a token")
    await page.fill("#token", "guess")
    await page.keyboard.press("Enter")
    await expect(page.locator("#tenants-note")).to_contain_text("That token is wrong")
    await expect(page.locator("#reserved")).to_contain_text("12:10 to 12:20")

    await page.fill("#token", "sésame")
    await page.keyboard.press("Enter")
    await expect(page.locator(NAMES)).to_have_count(2)
    await page.reload()
    await expect(page.locator(NAMES)).to_have_count(2)
    assert await page.evaluate("[Object.values(sessionStorage), localStorage.length]") == [["sésame"], 0]

    await page.click("#lock")
    await expect(page.locator("#unlock")).to_be_visible()
    await expect(page.locator(NAMES)).to_have_count(0)


async def test_short_tenants_are_noticed_and_each_has_a_view_that_can_be_linked_to(open_site, page):
    name = MARKUP[1] + MARKUP[2]
    site = await open_site(tenants=[{"id": each, "agent": "one"} for each in (name, "bolt")])
    await site.play_shaped({name: (80, 80), "bolt": (50, 50)})
    await site.play_shaped({name: (100, 60), "bolt": (50, 50)})
    await site.play_shaped({name: (100, 30), "bolt": (50, 50)}, known=Known.COUNTED)
    await page.set_viewport_size({"width": 340, "height": 700})
    await page.goto(site.url)
    await expect(page.locator("#notices")).to_contain_text("1 tenant was short. In the period from 1 Mar, 12:20 UTC")
    await expect(page.locator("#history rect.short")).to_have_count(1)
    await expect(page.locator("#rows td.bad")).to_have_text("by 40 Mbit/s")

    await page.get_by_role("link", name=name).click()
    await expect(page.locator("#tenant-verdict")).to_have_text("Short in 1 of 2 measured periods")
    await page.reload()
    await expect(page.locator("#tenant-name")).to_have_text(name)
    await expect(page.locator("#tenant rect.short")).to_have_count(1)
    await expect(page.locator("#tenant-known dt")).to_have_text(
        ["Measured 1 period", "Counted 1 period", "Probed 1 period"]
    )
    await page.locator("#tenant-chart").hover()
    await expect(page.locator("#tenant-readout")).to_contain_text("Promised100 Mbit/sDelivered60 Mbit/sShortyes")
    await expect(page.locator("main img, main script")).to_have_count(0)
    assert await page.evaluate("document.documentElement.scrollWidth") <= 340

    await page.get_by_role("link", name="bolt").click()
    await expect(page.locator("#tenant-verdict")).to_have_text("Never short in 2 measured periods")
    await page.goto(f"{site.url}/#tenant=bold")
    await expect(page.locator("#tenant-chart")).to_contain_text("did you mean 'bolt'?")
    await page.get_by_role("link", name="The whole pool").click()
    await expect(page.locator("#history #ranges")).to_be_visible()

    await site.play()
    await site.play()
    await come_back(page)
    await expect(page.locator("#notices")).to_contain_text("Tenants were short earlier. That was in 2 of")


async def test_a_link_to_a_tenant_asks_for_the_token(guarded, page):
    await guarded.play_shaped({"acme": (80, 80)})
    await page.goto(f"{guarded.url}/#tenant=acme")
    await expect(page.locator("#tenant-chart")).to_contain_text("needs the token")
    await page.fill("#token", "sésame")
    await page.keyboard.press("Enter")
    await expect(page.locator("#tenant-known")).to_contain_text("Measured 1 period")
    await page.click("#lock")
    await expect(page.locator("#tenant-chart")).to_contain_text("needs the token")


async def test_a_full_link_and_a_warning_are_shown_and_are_no_fault(open_site, page):
    site = await open_site(extra='[enforce.command]\nrun = ["true"]\n')
    await site.join("acme")
    await site.play()
    await page.goto(site.url)
    await expect(page.locator("#notices")).to_contain_text("Check the configuration. [enforce.command] is set, but")
    await expect(page.locator("#link")).to_be_hidden()
    await site.disguise(shaper=full_link("acme", "bolt"))
    await page.goto(site.url)
    await expect(page.locator("#link")).to_contain_text("Matched no tenant40 Mbit/s")
    await expect(page.locator("#link")).to_contain_text("5 GB sent, 700 packets dropped, 9 kB queued")
    await expect(page.locator("#link-state")).to_have_text("Full")
    await expect(page.locator("#state")).to_contain_text("Healthy")


async def test_customers_without_agents_are_healthy_until_one_is_billed_by_a_guess(open_site, page):
    site = await open_site(tenants=[{"id": MARKUP[0], "agent": False}])
    await site.play()
    await page.goto(site.url)
    await expect(page.locator("#state")).to_contain_text("Healthy")
    await expect(page.locator("#agents .figure")).to_have_text("– none needed")
    await expect(page.locator("#rows tr")).to_contain_text(["standing order"])
    await site.play()
    await site.play()
    await come_back(page)
    await expect(page.locator("#notices")).to_contain_text("Billed but never measured: 1 tenant.")
    await expect(page.locator("#notices samp")).to_have_text(MARKUP[0])


async def test_a_tenant_that_was_let_go_is_named_in_a_notice_and_marked_in_the_list(open_site, page):
    tenants = [{"id": tenant, "agent": False} for tenant in ("acme", "bolt")]
    site = await open_site(tenants=tenants, extra='[forecast]\nlet_go_after = "40m"')
    await site.play_shaped({"acme": (100, 100), "bolt": (300, 300)})
    for _ in range(5):
        await site.play_shaped({"acme": (100, 100)})
    await page.goto(site.url)
    await expect(page.locator("#notices")).to_contain_text("No longer measured, so let go: 1 tenant.")
    await expect(page.locator("#notices samp")).to_have_text("bolt")
    await expect(page.locator("#rows tr", has_text="bolt").locator(".warn")).to_have_text("let go")


async def test_of_200_links_the_scarce_come_first_and_fit_a_phone(open_site, page):
    site = await open_site(**TOWERS | {"extra": BERLIN + TOWERS["extra"]})
    latest = await site.play()
    calm = [dataclasses.replace(latest.named_links[2], id=f"tower-{number}") for number in range(197)]
    scarce = [
        dataclasses.replace(latest.named_links[1], id=name, scarcity_price=euros / 4320)
        for name, euros in zip(MARKUP, (3, 2, 1), strict=True)
    ]
    config = site.controller.snapshot().config
    tenants = tuple(structs.replace(tenant, route=("tower-0", "tower-1")) for tenant in config.tenants)
    config = structs.replace(config, named_links=tuple(Link(id=each.id) for each in calm + scarce), tenants=tenants)
    await site.disguise(config=config, latest=dataclasses.replace(latest, links=(*calm, *scarce)))
    await page.set_viewport_size({"width": 360, "height": 740})
    await page.goto(site.url)
    names = page.locator("#network-rows td:first-child")
    await expect(names).to_have_count(8)
    assert (await names.all_text_contents())[:3] == MARKUP
    await expect(page.locator("#network .worth")).to_have_text(["EUR 3.00", "EUR 2.00", "EUR 1.00"])
    await expect(page.locator("#capacity")).to_contain_text("Scarce links3 of 200")
    await page.get_by_role("button", name="Show all 200 links").click()
    await expect(names).to_have_count(200)
    assert await page.locator("#network-table").evaluate("table => table.scrollWidth <= table.clientWidth")
    await page.locator("#network-search").fill("ER-196")
    await expect(names).to_have_text(["tower-196"])

    await page.locator("#rows").get_by_text("acme").first.click()
    await expect(page.locator("#tenant-route")).to_have_text("Route: tower-0, tower-1")
    await expect(page.locator("#network")).to_be_hidden()
