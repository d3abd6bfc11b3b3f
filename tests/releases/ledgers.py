"""Writes a small ledger with a bit of everything in it, stores and restores it, and carries on from it."""

import asyncio
import contextlib
import csv
import io
import json
import re
import shutil
import sqlite3
import subprocess
from datetime import datetime, timedelta

import psycopg

from tenant_agent import Fixed, Linear, Logarithmic
from tests.releases.folders import START, pool_at
from tests.support.ledgers import bandmarket
from tests.support.postgres import postgres_program

SHORT_HISTORY = "30m"
"""With this `forecast.history`, only the saved forecaster can know the three days of traffic."""

UTILITIES = {"video": Logarithmic(0.4), "shop": Linear(0.9), "backup": Fixed(0.5)}

_SQLITE = "sqlite:///"


def printed(pool_file, *arguments):
    result = bandmarket(*arguments, "--config", pool_file.path)
    assert result.exit_code == 0, result.output
    return result.stdout


def history(pool_file, *arguments):
    return [json.loads(line) for line in printed(pool_file, "history", "--json", *arguments).splitlines()]


def contents(pool_file):
    """All that the commands tell of a ledger."""
    return {
        "history": history(pool_file),
        "bill": json.loads(printed(pool_file, "bill", "--json")),
        "bill as CSV": csv_rows(printed(pool_file, "bill", "--format", "csv")),
    }


def csv_rows(text):
    return [{column: _cell(cell) for column, cell in row.items()} for row in csv.DictReader(io.StringIO(text))]


def _cell(text):
    try:
        return float(text)
    except ValueError:
        return text


async def write(release, folder, url):
    """Periods with and without answers, a missed one, a tenant that leaves, and a capacity that comes to bind."""
    first = release.pool_file(folder, ledger=url, extra='[[tenant]]\nid = "gone"\nexpected_mbps = 30')
    printed(first, "import", release.inputs / "traffic.csv", "--unit", "Mbit/s")
    async with pool_at(START, first) as pool:
        await pool.play()
        await _play_with_agent(pool, periods=3)
    second = release.pool_file(folder, ledger=url, capacity=150)
    async with pool_at(pool.now + timedelta(minutes=10), second) as pool:
        await _play_with_agent(pool, periods=3)

    periods = history(second)
    assert {period["status"] for period in periods} == {"fallback", "converged"}
    assert any(period["scarcity_price"] for period in periods)
    assert all(period["realised_mbps"] for period in periods[1:])
    return second


async def _play_with_agent(pool, periods):
    agent = await pool.join("acme", UTILITIES)
    for turn in range(periods):
        await pool.play()
        agent.report({"video": 190.0 + 9 * turn, "shop": 85.0 - 4 * turn, "backup": 41.5})
        await asyncio.sleep(0.3)  # for the report to arrive; `write` checks that it did


def store(release, url):
    if url.startswith(_SQLITE):
        shutil.copy(url.removeprefix(_SQLITE), release.folder / "ledger.db")
    else:
        dump = _run("pg_dump", "--no-owner", "--no-privileges", url)
        # A recent pg_dump adds these two commands, which an older psql refuses.
        (release.folder / "ledger.sql").write_text(re.sub(r"(?m)^\\(un)?restrict .*\n", "", dump))


def restore(release, url):
    """Put the release's ledger into the empty database at `url`, and return what was recorded of it."""
    if url.startswith(_SQLITE):
        shutil.copy(release.folder / "ledger.db", url.removeprefix(_SQLITE))
        return release.read("ledger-sqlite")
    _run("psql", "--no-psqlrc", "--set", "ON_ERROR_STOP=1", "--file", release.folder / "ledger.sql", url)
    # The last leader's term ended by the recording machine's clock, which may be ahead of this one's.
    _execute(url, "UPDATE leaders SET expires_at = 0")
    return release.read("ledger-postgresql")


def drop_saved_forecaster(url, pool="default"):
    """Only before today's code opens the ledger: the table's name is the release's."""
    assert _execute(url, f"DELETE FROM forecasters WHERE pool = '{pool}'") == 1


def last_start(periods):
    """The start of the last of these periods, from where a controller's next period is a new one."""
    return datetime.fromisoformat(periods[-1]["period_start"])


async def carry_on(pool_file, periods):
    """Have a controller commit the period after `periods`, and return what it forecast for that."""
    async with pool_at(last_start(periods), pool_file) as pool:
        await pool.play()
    latest = history(pool_file)[-1]
    tenants = {row["id"]: {key: row[key] for key in ("mean_mbps", "sd_mbps", "basis")} for row in latest["tenants"]}
    links = {link["id"]: {"theta": link["theta"]} for link in latest["links"]}
    return {"period_start": latest["period_start"], "theta": latest["theta"], "tenants": tenants, "links": links}


def _run(program, *arguments):
    return subprocess.run([postgres_program(program), *arguments], check=True, stdout=subprocess.PIPE, text=True).stdout


def _execute(url, statement):
    """Returns the number of rows that it changed."""
    connection = sqlite3.connect(url.removeprefix(_SQLITE)) if url.startswith(_SQLITE) else psycopg.connect(url)
    with contextlib.closing(connection):
        changed = connection.execute(statement).rowcount
        connection.commit()
    return changed
