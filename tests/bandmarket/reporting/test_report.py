"""A report in Chromium."""

import pytest
from playwright.async_api import async_playwright

from bandmarket.reporting import report
from bandmarket.reporting.sections import Section, Table, Tile
from tests.support.machine import CHROMIUM_FLAGS, program


@pytest.mark.system
async def test_a_report_fits_a_phone_and_its_charts_follow_dark_mode(tmp_path):
    table = Table(("policy", *["a long heading"] * 4), [("a policy with a long name", *["1,000,000"] * 4)])
    section = Section("Chart", "", table, lambda figure: figure.subplots().plot([1, 2], label="demand"))
    report.write(tmp_path / "page.html", "Replay", "", [section], [Tile("Violations", "1%", "", "")] * 4)
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=program("chromium"), args=CHROMIUM_FLAGS)
        page = await browser.new_page(viewport={"width": 390, "height": 800})
        await page.goto((tmp_path / "page.html").as_uri())
        legend, colours = page.locator("svg:visible text", has_text="demand"), set()
        assert (await legend.bounding_box())["height"] >= 10
        assert await page.locator("td").last.evaluate("cell => cell.getBoundingClientRect().right") <= 390
        for scheme in ("light", "dark"):
            await page.emulate_media(color_scheme=scheme)
            colour = await legend.evaluate("text => getComputedStyle(text).fill")
            assert colour == await page.evaluate("getComputedStyle(document.body).color")
            colours.add(colour)
        assert len(colours) == 2
