"""Draws the manual's pictures from real runs of the demo. It needs the `dev` extra, and Chromium on the PATH."""

import json
import re
import shutil
import subprocess
import sys
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from playwright.sync_api import sync_playwright

from bandmarket.offline.demo.scene import EVENING_CAPACITY_MBPS
from bandmarket_protocol.money import per_month

FOLDER = Path(__file__).parent
DEMO = (sys.executable, "-u", "-m", "bandmarket", "demo")
# Blues for the tenants that keep their whole guarantee, and warm colours for those that give way.
COLOURS = ("#1f4e8c", "#3d7cc9", "#8fb8e6", "#f2b65e", "#e07b39", "#b5482a")
INK, GREY = "#222222", "#d9d9d9"


def draw_market() -> None:
    printed = subprocess.run([*DEMO, "--market", "--json"], check=True, capture_output=True, text=True).stdout
    periods = [json.loads(line) for line in printed.splitlines()]
    first = datetime.fromisoformat(periods[0]["period_start"])
    length = datetime.fromisoformat(periods[0]["period_end"]) - first
    hours = [first.hour + number * length / timedelta(hours=1) for number in range(len(periods))]

    plt.rcParams.update({"font.size": 11, "axes.spines.top": False, "axes.spines.right": False})
    figure, (traffic, price) = plt.subplots(2, figsize=(10, 4.6), sharex=True, height_ratios=(3, 1), layout="tight")
    draw_traffic(traffic, hours, [period["tenants"] for period in periods])
    prices = [per_month(period["unit_cost"] + period["scarcity_price"], length) for period in periods]
    price.plot(hours, prices, color=INK)
    price.set_title("The price, in EUR per Mbit/s and month", loc="left", fontsize=11)
    price.set(ylim=(0, 1.05), yticks=(0, 0.4, 0.8), xlim=(hours[0], hours[-1]))
    price.yaxis.set_major_formatter("{x:.2f}")
    price.xaxis.set_major_formatter(lambda hour, _: f"{hour % 24:02.0f}:00")
    figure.savefig(FOLDER / "market.png", dpi=110)


def draw_traffic(axes: Any, hours: list[float], tenants_by_period: list[list[dict[str, Any]]]) -> None:
    by_tenant = list(zip(*tenants_by_period, strict=True))
    guaranteed = [[row["portion"] * row["mean_mbps"] for row in rows] for rows in by_tenant]
    the_rest = [sum((1 - row["portion"]) * row["mean_mbps"] for row in rows) for rows in tenants_by_period]
    names = [rows[0]["id"] for rows in by_tenant]
    axes.stackplot(hours, *guaranteed, the_rest, colors=[*COLOURS, GREY], labels=[*names, "not guaranteed"])
    axes.axhline(EVENING_CAPACITY_MBPS, color=INK, linestyle="--", linewidth=1)
    axes.annotate("what the link carries", (hours[0], EVENING_CAPACITY_MBPS), (4, 4), textcoords="offset points")
    axes.set_title("Each tenant's guaranteed traffic, in Mbit/s", loc="left", fontsize=11)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, reverse=True)


def photograph_status_page(until: str) -> None:
    """Plays the evening, and takes the page as it is after the row for the time `until`."""
    with (
        sync_playwright() as playwright,
        subprocess.Popen([*DEMO, "--market", "--pause", "3"], stdout=subprocess.PIPE, text=True) as demo,
    ):
        try:
            browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
            page = browser.new_page(viewport={"width": 1200, "height": 900})
            printed = ""
            while f"\n{until} " not in printed:
                printed += next(demo.stdout)
            page.goto(re.search(r"http://\S+", printed)[0], wait_until="networkidle")
            page.screenshot(path=FOLDER / "status-page.png", full_page=True)
        finally:
            demo.terminate()


if __name__ == "__main__":
    draw_market()
    photograph_status_page(until="22:20")
