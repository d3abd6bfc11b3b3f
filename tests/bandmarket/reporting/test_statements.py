import csv
import math
import shlex
from datetime import UTC, datetime
from decimal import Decimal

import numpy as np
import pytest
from playwright.async_api import async_playwright

from bandmarket.reporting.statements.files import bill_with_statements
from bandmarket_protocol.money import Month, per_period, rounded, time_zone
from benchmarks.statements import store
from controller.billing import itemised
from controller.config import load
from controller.ledger.store import existing_ledger
from tests.support.billing import BERLIN, bill_json, periods
from tests.support.ledgers import bandmarket
from tests.support.machine import CHROMIUM_FLAGS, program
from tests.support.pools import write_config

MARKUP = '</title><script>alert(1)</script> O\'Neil & "Söhne"'
IDS = ["zeta", "Zeta", "../zeta", "..", "/", "名前", "x" * 128, MARKUP]


@pytest.fixture
def path(tmp_path):
    """Three days of March 2025, with a change of the clocks, of the price and of the roster."""
    path = write_config(tmp_path, extra=BERLIN)
    store(path, periods(IDS[:3], "2025-03-28T23:00", 6) + periods(IDS[::-1], "2025-03-29", 144))
    dearer = per_period(0.45, periods(IDS, "2025-03-30", 1)[0][0].summary.period.length)
    store(path, periods(IDS, "2025-03-30", 144, unit_cost=dearer))
    return path


def test_each_tenant_gets_its_own_files_whose_periods_add_up_to_its_bill(path, tmp_path, monkeypatch):
    monkeypatch.setattr(itemised, "_BATCH_BYTES", 65_000)  # three tenants at a time
    folder = tmp_path / "new" / "statements"
    tenants = bill_json(path, "--month", "2025-03", "--statements", folder)["tenants"]
    assert len({file.name.casefold() for file in folder.iterdir()}) == 2 * len(IDS)
    assert list(folder.parent.iterdir()) == [folder]
    for tenant in tenants:
        page = folder / tenant["statement"]
        rows = list(csv.DictReader(page.with_suffix(".csv").read_text().splitlines()))
        assert len(rows) == tenant["periods"]
        assert sum(row["short"] == "true" for row in rows) == tenant["short_periods"]
        for column, field in (("charge", "charges"), ("credit", "credit")):
            assert float(rounded(math.fsum(float(row[column]) for row in rows), "EUR")) == tenant[field]
        assert ("zeta" in page.read_text().lower()) == ("zeta" in tenant["id"].lower())
        assert "not over" not in page.read_text()
    assert sum(row["day"] == "2025-03-30" for row in rows) == 138

    (alone,) = bill_json(path, "--month", "2025-03", "--tenant", "/", "--statements", tmp_path / "one")["tenants"]
    assert len(list((tmp_path / "one").iterdir())) == 2
    pages = [(place / alone["statement"]).read_text() for place in (folder, tmp_path / "one")]
    assert pages[0] == pages[1]


def test_a_running_month_and_a_tenant_that_was_never_measured_are_said_to_be_so(tmp_path):
    path, gap = write_config(tmp_path, extra=BERLIN), [np.nan]
    store(path, periods(["acme"], "2025-03-10", 3, demand=gap, promised=gap, delivered=gap, known=[4]))
    config, month = load(path), Month(2025, 3, time_zone("Europe/Berlin"))
    with existing_ledger(config.ledger, config) as ledger:
        bill_with_statements(ledger, config, datetime(2025, 3, 10, 0, 25, tzinfo=UTC), month, tmp_path)
    page = (tmp_path / "2025-03-acme.html").read_text()
    assert "The month is not over" in page
    assert "as of 10 Mar 2025, 01:25" in page
    assert "was not measured" in page
    assert ",unmeasured,,,,false," in (tmp_path / "2025-03-acme.csv").read_text()


@pytest.mark.system
async def test_in_a_browser_markup_stays_text_the_figures_add_up_and_it_fits_a_phone(path, tmp_path):
    (tenant,) = bill_json(path, "--month", "2025-03", "--tenant", MARKUP, "--statements", tmp_path)["tenants"]
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=program("chromium"), args=CHROMIUM_FLAGS)
        page, requests = await browser.new_page(viewport={"width": 360, "height": 700}), []
        page.on("request", lambda request: requests.append(request.url))
        await page.goto((tmp_path / tenant["statement"]).as_uri())

        async def texts(selector):
            return await page.locator(selector).all_inner_texts()

        assert (await texts("h1"), await texts("script"), requests) == ([MARKUP], [], [page.url])
        figures = [f"EUR {tenant[name]:.2f}" for name in ("charges", "monthly_fee", "credit", "amount_due")]
        assert await texts(".figure") == figures
        for table, total in (("#days", tenant["charges"]), ("#scarcity", tenant["scarcity_rent"])):
            *parts, shown = map(Decimal, await texts(f"{table} td:last-child"))
            assert sum(parts) == shown == rounded(total, "EUR") > 0
        assert await texts("#prices td") == ["29 Mar, 01:00", "0.40", "30 Mar, 01:00", "0.45"]
        assert await texts("#scarcity td:first-child") == [
            "29 Mar, 20:30 to 21:30",
            "30 Mar, 21:30 to 22:30",
            "Paid for scarcity",
        ]
        assert len(await texts("#short tbody tr")) - 1 == tenant["short_periods"] > 0
        assert (await page.locator("path.demand").first.bounding_box())["width"] > 200
        assert await page.evaluate("document.documentElement.scrollWidth") <= 360
        (command,) = await texts("code")
    listed = bandmarket(*shlex.split(command)[1:], "--json", "--config", path)
    assert len(listed.stdout.splitlines()) == tenant["periods"]
