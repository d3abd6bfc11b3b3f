"""Observes what others read: what the commands print, and what a running controller serves and sends."""

import asyncio
import base64
import contextlib
import csv
import hmac
import json
import shutil
import sqlite3

import aiohttp
from prometheus_client.parser import text_string_to_metric_families

from tests.releases import ledgers
from tests.releases.comparing import shape
from tests.releases.folders import pool_at
from tests.support.ledgers import bandmarket
from tests.support.machine import command, until, wait_for
from tests.support.pools import FAST, run_controller, write_config
from tests.support.web import web_server

COMMAND_LINES = [
    "bandmarket-agent status --json --config recorded-agent.toml",
    "bandmarket-agent bill --month 2026-03 --json --config recorded-agent.toml",
    "demo --json --tenants 4 --agents 1 --periods 3",
    "status --json --config pool.toml",
    "history --json --config pool.toml",
    "history --tenant video --json --config pool.toml",
    "bill --json --config pool.toml",
    "bill --format json --config pool.toml",
    "bill --format csv --config pool.toml",
    "bill --month 2025-03 --json --config pool.toml",
    "bill --month 2025-03 --tenant video --statements statements --format csv --config pool.toml",
    "replay traffic.csv --unit Mbit/s --guarantee-all --price 0.4 --currency EUR --json",
    "solve problem.json --json",
    "replay traffic.csv --unit Mbit/s --guarantee-all --json --out out.csv",
    "compare problem.json --json",
]

ROUTES = [
    "/",
    "/healthz",
    "/readyz",
    "/metrics",
    "/api/v1/status",
    "/api/v1/periods",
    "/api/v1/periods?last=5000",
    "/api/v1/periods?last=0",
    "/api/v1/links",
    "/api/v1/tenants",
    "/api/v1/tenant/periods?id=video&last=5000",
    "/api/v1/tenant/periods?id=nobody",
    "/api/v1/tenants?sort=short&order=desc",
    "/api/v1/tenants?search=o&order=desc&offset=1&limit=1000",
    *(
        f"/api/v1/tenants?order=asc&sort={field}"
        for field in ("id", "agent", "agent_online", "portion", "rate_mbps", "price", "charge", "answered", "basis")
    ),
]

_SECRET = "example"


def command_output(release, line, folder):
    """The exit code, the shape of the JSON and the columns of the CSV, on the release's inputs and ledger."""
    shutil.copytree(release.inputs, folder, dirs_exist_ok=True)
    ledgers.restore(release, f"sqlite:///{folder}/ledger.db")
    release.pool_file(folder)
    code, printed, errors = run_line(line, folder)
    assert printed, errors
    lines = printed.splitlines()
    if "--format csv" in line:
        return {"exit code": code, "json": {}, "columns": next(csv.reader(lines))}
    columns = next(csv.reader((folder / "out.csv").read_text().splitlines())) if "--out" in line else []
    return {"exit code": code, "json": shape(*map(json.loads, lines)), "columns": columns}


def run_line(line, folder):
    """Commands that only read the ledger run in this process, for speed. The others change a process's settings."""
    if line.startswith("bandmarket-agent "):
        with contextlib.closing(sqlite3.connect(folder / "recorded-agent.db")) as record:
            record.executescript((folder / "recorded-agent.sql").read_text())
        run = command(*line.split(), cwd=folder)
        return run.returncode, run.stdout, run.stderr
    if "--config" in line:
        with contextlib.chdir(folder):
            result = bandmarket(*line.split())
        return result.exit_code, result.stdout, result.stderr
    run = command("bandmarket", *line.split(), cwd=folder)
    return run.returncode, run.stdout, run.stderr


def cycle_log(folder):
    """The shape of the line that `run --log-format json` logs for a cycle."""
    with run_controller(write_config(folder, extra=FAST), "--log-format", "json") as controller:
        wait_for(lambda: "reserved_mbps" in controller.output)
    return shape(json.loads(next(line for line in controller.output.splitlines() if "reserved_mbps" in line)))


def metrics(exposition):
    """Each of our metrics with its type, and the values of each of its labels. A histogram's buckets may change."""
    found = {}
    for family in text_string_to_metric_families(exposition):
        if family.name.startswith("bandmarket_") and not family.name.endswith("_created"):
            names = sorted({name for sample in family.samples for name in sample.labels} - {"le"})
            labels = {name: sorted({sample.labels[name] for sample in family.samples}) for name in names}
            found[family.name] = {"type": family.type, "labels": labels}
    return found


async def controller_output(release, routes, folder):
    """The routes, metrics and hooks of a controller that has just added a period to the release's ledger."""
    periods = ledgers.restore(release, f"sqlite:///{folder}/ledger.db")["contents"]["history"]
    (folder / "secret").write_text(_SECRET)
    requests, piped = [], folder / "piped.json"

    def refuse(headers, body):
        """A failing webhook gives the API a problem to list."""
        requests.append((headers, body))
        return 500, ""

    with web_server(refuse) as receiver:
        extra = (
            f'token_file = "secret"\n[enforce.webhook]\nurl = "{receiver}"\nsecret_file = "secret"\n'
            f'[enforce.command]\nrun = ["tee", "{piped}"]'
        )
        pool_file = release.pool_file(folder, extra=extra)
        async with (
            pool_at(ledgers.last_start(periods), pool_file) as pool,
            aiohttp.ClientSession(pool_file.url) as http,
        ):
            # What is in force is enforced again at a start. That period is the same in every version.
            headers, body = await until(lambda: requests and requests[0])
            command_input = await until(lambda: json_in(piped))
            await pool.join("acme", ledgers.UTILITIES)
            await pool.play()
            token = {"Authorization": f"Bearer {_SECRET}"}
            await status_shows(pool_file, lambda status: status["problems"] and status["month_so_far"], token)
            answers = {route: await route_answer(http, route, token) for route in routes}
            async with http.get("/metrics", headers=token) as response:
                exposition = await response.text()
            without_token = await route_answer(http, "/api/v1/tenants", {})
    return {
        "routes": answers,
        "without a token": without_token,
        "metrics": metrics(exposition),
        "webhook headers": _webhook_headers(headers, body),
        "webhook body": shape(json.loads(body)),
        "command input": shape(command_input),
    }


async def status_shows(pool_file, condition, headers=None):
    """Wait until the condition holds of the API's status."""
    async with asyncio.timeout(20), aiohttp.ClientSession(pool_file.url) as http:
        while True:
            async with http.get("/api/v1/status", headers=headers) as response:
                if condition(await response.json()):
                    return
            await asyncio.sleep(0.02)


def json_in(path):
    """None until the file is whole."""
    try:
        return json.loads(path.read_text())
    except (FileNotFoundError, ValueError):
        return None


async def route_answer(http, route, headers):
    async with http.get(route, headers=headers) as response:
        fields = shape(await response.json()) if response.content_type == "application/json" else {}
        return {"head": {"status": response.status, "content type": response.content_type}, "json": fields}


def _webhook_headers(headers, body):
    """Those that are the same in every delivery, and whether a receiver would accept the other two."""
    signed = f"{headers['Webhook-Id']}.{headers['Webhook-Timestamp']}.".encode() + body
    signature = "v1," + base64.b64encode(hmac.digest(_SECRET.encode(), signed, "sha256")).decode()
    constant = ("Content-Type", "Idempotency-Key", "Bandmarket-Fence", "Webhook-Id")
    return {name: headers[name] for name in constant} | {
        "Webhook-Timestamp is in seconds": 10**9 < int(headers.get("Webhook-Timestamp", 0)) < 10**10,
        "Webhook-Signature verifies": signature in headers.get("Webhook-Signature", "").split(),
    }
