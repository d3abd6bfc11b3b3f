"""Thousands of periods with tenants coming and going, to show that nothing grows.

The real controller, Mosquitto and agents, on a clock that steps from one cycle to the next. Every few periods the
oldest agent leaves with its tenants, and one with names never seen before joins through a reload. The agents share
this process, so the figures cover both sides. They are taken once retention has set in, and again at the end.
"""

import asyncio
import itertools
import logging
import os
import random
import tempfile
import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from pathlib import Path

import click
import uvloop

from bandmarket_runtime import logs, process
from benchmarks.rig import mosquitto
from controller import config, daemon
from controller.leader import Leader
from controller.model.period import Period
from tenant_agent import Agent, Logarithmic

AGENTS, TENANTS_EACH, PERIODS_PER_CHANGE = 3, 5, 10
WINDOW = 100  # periods, over which each figure is the lowest seen: what is in passing is no leak
ALLOWED_GROWTH = {
    "resident MiB": 0.02,
    "tasks": 0,
    "threads": 0,
    "file descriptors": 0,
    "ledger KiB": 0.1,
    "ledger's log KiB": 0.05,
}

_SETTINGS = """
forecast = { history = "1d" }
ledger = { keep_demand = "1d", keep_reservations = "1d" }
http = { listen = "127.0.0.1:0" }
enforce.command = { run = ["true"] }
"""

Figures = dict[str, float]


class Pool:
    """The agents of the moment, and the configuration file that lists their tenants."""

    def __init__(self, folder: Path, broker: str) -> None:
        self.now = datetime(2026, 3, 1, tzinfo=UTC)
        self.config_file = folder / "bandmarket.toml"
        self.agents: deque[tuple[Agent, list[str], asyncio.Task[None]]] = deque()
        self._broker = broker
        self._names = (f"agent-{number}" for number in itertools.count())
        self._random = random.Random(0)

    def join(self) -> None:
        name = next(self._names)
        utilities = {f"{name}-{row}": Logarithmic(self._random.uniform(0.2, 1)) for row in range(TENANTS_EACH)}
        agent = Agent(name, utilities, broker=self._broker, now=lambda: self.now)
        self.agents.append((agent, list(utilities), asyncio.create_task(agent.run(), name=name)))
        tables = (
            f'[[tenant]]\nid = "{tenant}"\nagent = "{agent.id}"\n'
            for agent, tenants, _ in self.agents
            for tenant in tenants
        )
        self.config_file.write_text(f'{_SETTINGS}broker = {{ url = "{self._broker}" }}\n{"".join(tables)}')

    async def leave(self) -> None:
        *_, task = self.agents.popleft()
        task.cancel()
        await asyncio.wait([task])

    async def play(self, leader: Leader) -> str:
        """Report demand, run the next period's cycle, and step into that period. Returns how its round ended."""
        timing, reports = leader.cycle.config.schedule, leader.observer.reports.count + len(self.agents)
        for agent, tenants, _ in self.agents:
            agent.report({tenant: self._random.uniform(150, 250) for tenant in tenants})
        await until(lambda: leader.observer.reports.count >= reports)
        period = Period.containing(self.now, timing.period).shifted(1)
        self.now = period.start - timing.lead
        reservation = await leader.cycle.run(period)
        self.now = period.start
        await until(lambda: all(agent.lease(tenants[0]) for agent, tenants, _ in self.agents))
        return reservation.summary.status if reservation else "missed"


async def soak(folder: Path, broker: str, periods: int) -> tuple[Figures, Figures, Counter[str]]:
    # The default executor adds threads by chance, up to a limit. That would pass for a leak.
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(1))
    pool, statuses = Pool(folder, broker), Counter[str]()
    recent: deque[Figures] = deque(maxlen=WINDOW)
    for _ in range(AGENTS):
        pool.join()
    async with (
        daemon.started(config.load(pool.config_file), lambda: pool.now) as controller,
        controller.leading() as leader,
    ):
        for played in range(1, periods + 1):
            if played % PERIODS_PER_CHANGE == 0:
                await pool.leave()
                pool.join()
                await controller.reload(pool.config_file)
                controller.metrics.exposition(tenants=True)
            await leader.gateway.wait_for_agents(10)
            statuses[await pool.play(leader)] += 1
            recent.append(measure(folder))
            if played == periods // 5:
                early = lowest(recent)
        while pool.agents:
            await pool.leave()
    return early, lowest(recent), statuses


def measure(folder: Path) -> Figures:
    resident_pages = int(Path("/proc/self/statm").read_text().split()[1])
    return {
        "resident MiB": resident_pages * os.sysconf("SC_PAGE_SIZE") / 2**20,
        "tasks": len(asyncio.all_tasks()),
        "threads": threading.active_count(),
        "file descriptors": len(list(Path("/proc/self/fd").iterdir())),
        "ledger KiB": (folder / "bandmarket.db").stat().st_size / 2**10,
        "ledger's log KiB": (folder / "bandmarket.db-wal").stat().st_size / 2**10,
    }


def lowest(samples: deque[Figures]) -> Figures:
    return {name: min(sample[name] for sample in samples) for name in ALLOWED_GROWTH}


async def until(condition: Callable[[], bool]) -> None:
    async with asyncio.timeout(30):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.001)


@click.command(help=__doc__)
@click.option("--periods", type=click.IntRange(min=2000), default=5000, show_default=True)
def main(periods: int) -> None:
    logs.configure(level=logging.WARNING)
    process.settle_memory()
    began = time.monotonic()
    with tempfile.TemporaryDirectory() as name, mosquitto() as broker:
        early, late, statuses = uvloop.run(soak(Path(name), broker, periods))
    click.echo(f"{periods} periods in {time.monotonic() - began:.0f} s: {dict(statuses)}")
    click.echo(f"{'at period':<18}{periods // 5:>10}{periods:>10}")
    for figure in ALLOWED_GROWTH:
        click.echo(f"{figure:<18}{early[figure]:>10.5g}{late[figure]:>10.5g}")
    if grown := [figure for figure, share in ALLOWED_GROWTH.items() if late[figure] > early[figure] * (1 + share)]:
        raise click.ClickException(f"not flat: {', '.join(grown)}")


if __name__ == "__main__":
    main()
