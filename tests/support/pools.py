"""A real controller and real agents, in this process or in their own.

A round must not depend on the machine's speed, so `patient_config` gives it a far deadline. That costs nothing while
every agent answers. If one never will, `play_until` lets the test say when time is up.
"""

import asyncio
import contextlib
import json
from datetime import UTC, datetime
from unittest import mock

from prometheus_client.parser import text_string_to_metric_families

from bandmarket_runtime.tasks import background
from controller import config, daemon
from controller.model.period import Period
from controller.round.driver import RoundDriver
from tenant_agent import Agent, Exponential
from tests.support.machine import SCRIPTS, Process, command, free_port, get, until

FAST = '[schedule]\nperiod = "2s"\nlead = "1s"\ndeadline = "600ms"\n'
# A round ends as soon as everyone has answered, so a far deadline costs nothing.
PATIENT = '[schedule]\nlead = "3m"\ndeadline = "2m"\n'
START = datetime(2026, 3, 1, 12, 5, tzinfo=UTC)

_PAST_THE_DEADLINE = 3600


def write_config(folder, *, tenants=("acme", "bolt"), broker=None, port=0, extra="", name="bandmarket.toml"):
    """`tenants` are ids, or whole tables."""
    where = f'url = "{broker}"' if broker else 'listen = "127.0.0.1:0"'
    tables = [{"id": tenant, "expected_mbps": 100} if isinstance(tenant, str) else tenant for tenant in tenants]
    text = f"{extra}\n[broker]\n{where}\n" + ("" if "[http]" in extra else f'[http]\nlisten = "127.0.0.1:{port}"\n')
    for table in tables:
        text += "[[tenant]]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in table.items())
    (folder / name).write_text(text)
    return folder / name


class Pool:
    """A controller whose clock moves only when a test plays a period."""

    def __init__(self, stack, now=START):
        self._stack = stack
        self.now = now

    async def start(self, path):
        self.controller = await self._stack.enter_async_context(daemon.started(config.load(path), lambda: self.now))
        self.leader = await self._stack.enter_async_context(self.controller.leading())
        self.path = path
        await self.leader.cycle.resume(self.running)
        return self

    @property
    def running(self):
        return Period.containing(self.now, self.leader.cycle.config.schedule.period)

    @property
    def broker(self):
        return self.controller.broker.url

    def agent(self, name, utilities=None, **options):
        return Agent(
            name, utilities or {name: Exponential()}, now=lambda: self.now, **{"broker": self.broker} | options
        )

    async def join(self, name, utilities=None, **options):
        agent = self.agent(name, utilities, **options)
        await self._stack.enter_async_context(background(agent=agent.run()))
        await until(lambda: name in self.leader.gateway.online)
        return agent

    async def report(self, agent, mbps, **options):
        """Have the agent report, and wait until the controller has the sample."""
        reports = self.leader.observer.reports
        before = reports.count
        agent.report(mbps, **options)
        await until(lambda: reports.count > before)

    async def play(self):
        """Run the next period's cycle, and move the clock into that period."""
        period = self.running.shifted(1)
        self.now = period.start - self.leader.cycle.config.schedule.lead
        reservation = await self.leader.cycle.run(period)
        self.now = period.start
        return reservation

    def metric(self, name, **labels):
        families = text_string_to_metric_families(self.controller.metrics.exposition(tenants=True).decode())
        wanted = (f"bandmarket_{name}", {"pool": "default"} | labels)
        return next((s.value for family in families for s in family.samples if (s.name, s.labels) == wanted), None)


@contextlib.asynccontextmanager
async def running_pool(path, now=START):
    async with contextlib.AsyncExitStack() as stack:
        yield await Pool(stack, now).start(path)


async def fetch(controller, path):
    """The status and the text of a page. On a thread, since this loop has to serve it."""
    return await asyncio.to_thread(get, f"http://{controller.address}{path}")


def run_controller(path, *arguments, **options):
    return Process(path.with_suffix(".log"), SCRIPTS / "bandmarket", "run", "--config", path, *arguments, **options)


def run_agent(folder, name, broker, tenant="", top=""):
    path = folder / f"{name}.toml"
    path.write_text(f'id = "{name}"\n{top}\n[broker]\nurl = "{broker}"\n[[tenant]]\nid = "{name}"\n{tenant}\n')
    return Process(folder / f"{name}-{free_port()}.log", SCRIPTS / "bandmarket-agent", "run", "--config", path)


def history(path):
    return [
        json.loads(line) for line in command("bandmarket", "history", "--config", path, "--json").stdout.splitlines()
    ]


def patient_config(folder, *, extra="", **options):
    return write_config(folder, extra=f"{extra}\n{PATIENT}", **options)


async def play_until(pool, enough):
    """Play a period whose round reaches its deadline once `enough(round_)` holds."""
    drivers, run = [], RoundDriver.run

    async def noting(driver):
        drivers.append(driver)
        return await run(driver)

    with mock.patch.object(RoundDriver, "run", noting):
        async with asyncio.TaskGroup() as tasks:
            playing = tasks.create_task(pool.play())
            [driver] = await until(lambda: drivers)
            await until(lambda: enough(driver._round))
            clock = driver._clock
            driver._clock = lambda: clock() + _PAST_THE_DEADLINE
            driver._news.set()
    return playing.result()
