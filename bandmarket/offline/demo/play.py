"""Play traffic through the real controller and real agents.

The clock jumps from one cycle to the next. Only the rounds run in real time, under their real deadline. The warm-up is
imported into a temporary ledger, and then each period goes:

1. Set the clock to the start of the period's cycle, and wait until the last grants are out.
2. Have the agents report the demand of the running period, and wait until the controller has it all.
3. Run the cycle, and show its reservation beside the demand that then came.
"""

import asyncio
import contextlib
import itertools
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from bandmarket.offline.demo import fleet
from bandmarket.offline.demo.scene import Scene, sizes
from bandmarket.offline.traffic import Traffic, first_period
from bandmarket_protocol.broker import check_broker
from bandmarket_runtime.arrays import Array
from bandmarket_runtime.config import Duration
from bandmarket_runtime.errors import UserError
from controller import daemon
from controller.config import Config, ControllerBroker, Http
from controller.leader import Leader
from controller.ledger.settings import LedgerSettings
from controller.model.demand import Demand
from controller.model.reservation import Reservation
from controller.model.settings import MAX_MBPS, RoundSettings, Schedule, Tenant
from controller.sources.recording import import_demand

_PATIENCE_SECONDS = 60
# Real agents report at scattered times. All at once, they would overflow the 1,000 messages that Mosquitto queues.
_REPORTS_AT_ONCE = 500
_USUAL = Schedule()


@dataclass(frozen=True, kw_only=True)
class Options:
    agents: int
    round: RoundSettings
    broker: ControllerBroker
    periods: int
    """0 plays until stopped, starting the traffic over when it ends."""
    pause: float
    """Real seconds between periods."""
    deadline: Duration = _USUAL.deadline
    fleet: Sequence[str] = fleet.COMMAND
    """Starts the agents' process."""


class Watcher(Protocol):
    """`play` calls `begin`, then `period` for each one, then `end`."""

    def begin(self, scene: Scene, controller: daemon.Controller, agents: int) -> None: ...

    def period(self, reservation: Reservation) -> None: ...

    def end(self) -> None: ...


class _Playback:
    """The traffic with the demo's clock, which stands still between cycles."""

    def __init__(self, traffic: Traffic) -> None:
        self.traffic = traffic
        self.first = first_period(traffic.trace)
        self.now = self.first.shifted(traffic.warm_up).start

    def demand(self, row: int) -> Array:
        trace, warm_up = self.traffic.trace, self.traffic.warm_up
        mbps: Array = trace.mbps[row if row < warm_up else warm_up + (row - warm_up) % (len(trace.mbps) - warm_up)]
        return mbps

    def history(self) -> Iterator[Demand]:
        """All of the warm-up but its last period, which the agents report."""
        for row in range(self.traffic.warm_up - 1):
            yield Demand.measured(self.first.shifted(row), self.traffic.trace.names, *[self.demand(row)] * 2)


async def play(scene: Scene, options: Options, display: Watcher) -> None:
    if options.broker.url:
        await check_broker(options.broker)
    traffic, utilities = scene.traffic, scene.utilities
    playback = _Playback(traffic)
    async with contextlib.AsyncExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="bandmarket-demo-")))
        config = _config(scene, options, folder)
        controller = await stack.enter_async_context(daemon.started(config, lambda: playback.now))
        leader = await stack.enter_async_context(controller.leading())
        roster = leader.cycle.rules.roster
        hosted = {agent: {roster.tenants[i]: utilities[i] for i in rows} for agent, rows in roster.agents.items()}
        agents = await stack.enter_async_context(
            fleet.launched(str(controller.broker.url), config.pool.name, hosted, options.fleet)
        )
        display.begin(scene, controller, len(hosted))
        await asyncio.to_thread(import_demand, leader.ledger, playback.history())
        await leader.cycle.resume(playback.first.shifted(traffic.warm_up - 1))
        await _count_up(lambda: len(leader.gateway.online), len(hosted), "connect")

        stack.callback(display.end)
        for row in itertools.islice(itertools.count(traffic.warm_up), options.periods or None):
            await _play_period(row, playback, leader, agents, display)
            await asyncio.sleep(options.pause)


async def _play_period(row: int, playback: _Playback, leader: Leader, agents: fleet.Fleet, display: Watcher) -> None:
    period, roster = playback.first.shifted(row), leader.cycle.rules.roster
    playback.now = period.start - leader.cycle.config.schedule.lead
    running = playback.demand(row - 1)
    grants = leader.gateway.grants
    await _count_up(lambda: len(roster.agents) - grants.waiting, len(roster.agents), "be sent their grants")
    reporting, reports = list(roster.by_agent(~np.isnan(running))), leader.observer.reports
    for start in range(0, max(len(reporting), 1), _REPORTS_AT_ONCE):  # with no reports, the clock must still move
        usage = {
            agent: dict(zip(roster.names(rows), running[rows].tolist(), strict=True))
            for agent, rows in reporting[start : start + _REPORTS_AT_ONCE]
        }
        expected = reports.count + len(usage)
        await agents.tick(playback.now, usage)
        await _count_up(lambda: reports.count, expected, "report")
    reservation = await leader.cycle.run(period)
    assert reservation is not None  # on a clock that stands still, a commit is retried until it works
    demand = Demand.measured(period, roster.tenants, playback.demand(row), playback.demand(row))
    display.period(reservation.with_realised(demand))


async def _count_up(count: Callable[[], int], goal: int, verb: str) -> None:
    """Wait for as long as the count keeps rising, since many agents on a slow machine can take minutes."""
    clock, highest = asyncio.get_running_loop().time, count()
    risen_at = clock()
    while (current := count()) < goal:
        if current > highest:
            highest, risen_at = current, clock()
        elif clock() - risen_at > _PATIENCE_SECONDS:
            raise UserError(
                f"waited {_PATIENCE_SECONDS} s for {goal - current:,} more of the agents to {verb};"
                " check the broker's limits on open files and on queued messages"
            )
        await asyncio.sleep(0.002)


def _config(scene: Scene, options: Options, folder: Path) -> Config:
    traffic = scene.traffic
    lead = Duration(seconds=(_USUAL.lead - _USUAL.deadline + options.deadline).total_seconds())
    config = Config(
        pool=scene.pool,
        schedule=Schedule(period=Duration(seconds=traffic.trace.step), lead=lead, deadline=options.deadline),
        round=options.round,
        broker=options.broker,
        ledger=LedgerSettings(url=f"sqlite:///{folder / 'demo.db'}"),
        http=Http(listen="127.0.0.1:0"),
        tenants=tuple(
            Tenant(id=name, agent=f"agent-{index % options.agents + 1}", expected_mbps=float(size), max_mbps=MAX_MBPS)
            for index, (name, size) in enumerate(zip(traffic.trace.names, sizes(traffic), strict=True))
        ),
    )
    return scene.topology.laid_on(config) if scene.topology else config
