"""Two more pools in a release's ledger, which use all that it can store: `single` has one link, `network` has three.

`write` takes both through the same evening, with a real agent that keeps its record:

    00:10           nobody answers, so the standing orders apply
    00:20 to 00:40  the agent answers, and video's booking is in force from 00:30
    00:50           the controller is down. It comes back with less capacity, and with `shop` renamed to `store`
    01:00 to 01:20  the link is scarce, and a shaper holds tenants back; one of them is short, and earns a credit
    from 01:30      backup has two bookings still to come

The other functions observe what that left behind, through the commands, HTTP and MQTT. The agent's and the
controller's clocks stand in that evening, so nothing depends on today's date.
"""

import json
import shutil
from datetime import timedelta

import aiohttp
import numpy as np
import pytest
from click.testing import CliRunner
from prometheus_client.parser import text_string_to_metric_families

from bandmarket_shaper.samples import Known, ShaperSample
from tenant_agent import BookingError, Fixed, Linear, Logarithmic, Spending
from tests.releases import interfaces, ledgers, messages, outputs
from tests.releases.comparing import shape
from tests.releases.folders import START, pool_at, stopped_clock
from tests.support.machine import until
from tests.support.web import web_server

POOLS = ("single", "network")
RECORD = "record.sqlite"

ROUTES = [
    "/api/v1/periods",
    "/api/v1/links",
    "/api/v1/tenants",
    "/api/v1/tenant/periods?id=store",
    "/api/v1/tenant/periods?id=video",
]
"""Those that tell only of stored periods, so that their values must stay too."""

_MONTH = "2025-03"
_LAST_START = START.replace(hour=1, minute=20)
_PERIOD = timedelta(minutes=10)

# The agent goes on using the id `shop`. The budget is also in inputs/paying-agent.toml.
_UTILITIES = {"video": Logarithmic(1.2), "shop": Linear(2.5), "backup": Fixed(0.5)}
_SPENDING = {"video": Spending(unit="month", monthly_budget=400), "shop": Spending(unit="month")}


def pool_file(release, pool, folder, **values):
    """The pool's configuration at the end of the evening."""
    final = {"capacity": {"single": 300, "network": 200}[pool], "shop": 'id = "store"\nprevious_ids = ["shop"]'}
    return release.pool_file(folder, pool, **final | values)


def stored_record(release, pool):
    return release.folder / f"agent-record-{pool}.sqlite"


async def write(release, pool, folder, url):
    """Adds the pool to the ledger at `url`, and leaves the agent's record in `folder`."""
    roomy = pool_file(release, pool, folder, ledger=url, capacity=1500, shop='id = "shop"')
    ledgers.printed(roomy, "import", release.inputs / "traffic.csv", "--unit", "Mbit/s")
    async with pool_at(START, roomy) as running:
        await running.play()
        agent = await _join(running, pool, folder)
        await agent.book("video", 400, START.replace(minute=30), START.replace(minute=50), id="final")
        for turn in range(3):
            await _play(running, agent)
            await running.report(agent, {"video": 190.0 + 95 * turn, "shop": 85.0 - 4 * turn, "backup": 41.5})

    async with pool_at(running.now + _PERIOD, pool_file(release, pool, folder, ledger=url)) as running:
        agent = await _join(running, pool, folder)
        await _play(running, agent)
        # What the controller's own shaper would have counted: video wanted 210 Mbit/s, and was let send 40.
        wanted, let_through, known = np.array([210.0]), np.array([40.0]), np.array([Known.PROBED])
        running.now += _PERIOD / 2
        running.leader.observer.take_shaper_sample(ShaperSample(("video",), 300, wanted, wanted, let_through, known))
        await running.report(agent, {"shop": 88.0, "backup": 40.0})
        for sent in (12.0, 20.0):
            await _play(running, agent)
            throttled = {"video": False, "shop": True, "backup": True}
            await running.report(agent, {"video": 185.0, "shop": sent, "backup": 38.0}, throttled=throttled)

        assert running.now == _LAST_START
        await agent.book("backup", 120, _LAST_START + _PERIOD, _LAST_START + 3 * _PERIOD, id="next")
        for name in ("tomorrow", "called-off"):
            await agent.book("backup", 300, _LAST_START + timedelta(days=1), _LAST_START + timedelta(days=2), id=name)
        await agent.cancel_booking("backup", "called-off")


async def _join(running, pool, folder):
    return await running.join("acme", _UTILITIES, pool=pool, spending=_SPENDING, state_file=folder / RECORD)


async def _play(running, agent):
    await running.play()
    await until(lambda: (lease := agent.lease("video")) and lease.period_start == running.now)


def contents(release, pool, folder, url):
    """All that the commands tell of the pool's part of the ledger."""
    file = pool_file(release, pool, folder, ledger=url)
    found = ledgers.contents(file)
    last, month = found["history"][-1], ("bill", "--month", _MONTH)
    ledgers.printed(file, *month, "--statements", folder / "statements")
    with stopped_clock(_LAST_START + _PERIOD / 2):
        status = json.loads(ledgers.printed(file, "status", "--json"))
    del status["controller"]  # it names a port
    return found | {
        "history of each tenant": {one["id"]: ledgers.history(file, "--tenant", one["id"]) for one in last["tenants"]},
        "history of each link": {one["id"]: ledgers.history(file, "--link", one["id"]) for one in last["links"]},
        "month's bill": json.loads(ledgers.printed(file, *month, "--json")),
        "month's bill as CSV": ledgers.csv_rows(ledgers.printed(file, *month, "--format", "csv")),
        "statements": {
            path.name: ledgers.csv_rows(path.read_text()) for path in sorted(folder.glob("statements/*.csv"))
        },
        "status": status,
    }


def agent_output(release, pool, folder):
    """What the agent's commands make of the release's record, in the evening's last period."""
    shutil.copy(stored_record(release, pool), folder / RECORD)
    return _read_record(release, pool, folder, _LAST_START)


async def agent_carries_on(release, pool, folder):
    """The same, after an agent has started on that record and been granted one more period."""
    ledgers.restore(release, f"sqlite:///{folder}/ledger.db")
    shutil.copy(stored_record(release, pool), folder / RECORD)
    async with pool_at(_LAST_START, pool_file(release, pool, folder)) as running:
        await _play(running, await _join(running, pool, folder))
    return _read_record(release, pool, folder, running.now)


def _read_record(release, pool, folder, now):
    path = release.fill("paying-agent.toml", folder, pool=pool)

    def printed(command):
        arguments = [command, "--json", "--config", str(path)]
        result = CliRunner().invoke(interfaces.COMMANDS["bandmarket-agent"], arguments, catch_exceptions=False)
        assert result.stdout, result.stderr
        return json.loads(result.stdout)

    with stopped_clock(now):
        return {command: printed(command) for command in ("status", "bill")}


async def controller_output(release, pool, routes, broker, folder):
    """What a controller serves and sends when it starts on the release's ledger, and after one more period."""
    ledgers.restore(release, f"sqlite:///{folder}/ledger.db")
    bodies = []

    def receive(_, body):
        bodies.append(body)
        return 200, ""

    with web_server(receive) as receiver:
        (folder / "secret").write_text("example")
        hook = f'[enforce.webhook]\nurl = "{receiver}"\nsecret_file = "secret"'
        file = pool_file(release, pool, folder, broker_url=broker.url, extra=hook)
        async with (
            messages.tapped(broker) as tap,
            pool_at(_LAST_START, file) as running,
            aiohttp.ClientSession(file.url, raise_for_status=True) as http,
        ):

            async def fetched(route):
                async with http.get(route) as response:
                    return await response.text()

            # What is in force is enforced and granted again at a start, so these have the stored period's values.
            stored = {
                "hook body": json.loads((await until(lambda: bodies))[0]),
                "routes": {route: json.loads(await fetched(route)) for route in routes},
                "link series": _link_series(await fetched("/metrics")),
            }
            agent = await _join(running, pool, folder)
            stored["grant"] = await tap.wait_for("grant")
            stored["booking messages"] = await _booking_messages(agent, tap)

            # A later version may price a new period differently, so of this one only the shapes are kept.
            await _play(running, agent)
            await until(lambda: len(bodies) > 1)
            await outputs.status_shows(file, lambda status: status["month_so_far"])
            shapes = {route: shape(json.loads(await fetched(route))) for route in ("/api/v1/status", *routes)}
            shapes["hook body"] = shape(json.loads(bodies[-1]))
            return stored | {"shapes": shapes, "metrics": outputs.metrics(await fetched("/metrics"))}


def _link_series(exposition):
    return {
        f"{sample.name} of {sample.labels['link']}": sample.value
        for family in text_string_to_metric_families(exposition)
        for sample in family.samples
        if "link" in sample.labels and not sample.name.endswith("_created")
    }


async def _booking_messages(agent, tap):
    """The requests and answers of a list, a booking, a refusal, a cancellation and another list, in that order."""
    start, end = _LAST_START + timedelta(hours=5), _LAST_START + timedelta(hours=6)
    await agent.bookings()
    await agent.book("video", 150, start, end, id="encore")
    with pytest.raises(BookingError, match="refused"):
        await agent.book("video", 150, start, end, id="final")  # the ledger remembers this id
    await agent.cancel_booking("backup", "tomorrow")
    await agent.bookings()

    def first_of_each():
        """A slow answer makes the agent repeat its request."""
        found = {}
        for message in tap.heard:
            if messages.kind(message) in ("book", "bookings"):
                found.setdefault((messages.kind(message), message["payload"]["request"]), message)
        return list(found.values())

    await until(lambda: len(first_of_each()) == 10)
    return [message | {"payload": _without_free_text(message["payload"])} for message in first_of_each()]


def _without_free_text(payload):
    """The token is random, and a refusal is worded for people."""
    free = {key: "some text" for key in ("request", "refusal") if isinstance(payload.get(key), str)}
    return payload | free
