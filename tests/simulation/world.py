"""One seed's run: a storm of faults, and then a calm in which every promise is owed again."""

import asyncio
import contextlib
import random
from collections import Counter
from datetime import UTC, datetime, timedelta
from functools import lru_cache

from msgspec import structs

from bandmarket_runtime.config import Duration
from controller.ledger import schema
from controller.model.settings import ForecastSettings
from tests.simulation import accounts, faults, pool
from tests.simulation.loop import VirtualLoop
from tests.simulation.metric_store import MetricStore, SimulatedPrometheus, period_of
from tests.simulation.network import Hub, Link
from tests.simulation.pool import AGENTS, NOISE, PERIOD
from tests.simulation.processes import AgentProcess, ControllerProcess, simulated_configuration
from tests.simulation.referee import Referee

_BEGINNING = datetime(2026, 3, 1, tzinfo=UTC)
_LONGEST_SECONDS = 60 * PERIOD
_HISTORY = Duration(seconds=40 * PERIOD)  # all of it is asked for at each start, so 28 days would be slow
_REPORT_SECONDS = 12


@lru_cache(maxsize=1)  # the clock is read many times at each instant
def _instant(seconds):
    return _BEGINNING + timedelta(seconds=seconds)


class World:
    def __init__(self, seed, disk, *, controller=ControllerProcess, agent=AgentProcess, services=True):
        """Without `services`, the source is the agents' reports, and all faults are of `faults.OF_MACHINES`."""
        self.seed, self.disk, self.random = seed, disk, random.Random(seed)
        self.config, self.truth = pool.draw(self.random)
        self.faults = faults.draw(self.random)
        self.hub = Hub(self.random)
        self.processes = {}
        self._programs = {"controller": controller} | dict.fromkeys(AGENTS, agent)
        self.links = {name: Link() for name in self._programs}

        # Faults overlap, so each of these lists those of its kind that are in force.
        self.database_away, self.disk_full, self.acknowledgements_lost, self.database_delays = [], [], [], []
        self.forecast_delays, self.enforcer_failing, self.unmeasured = [], [], []
        self.clock_steps, self.clock_errors = [self.random.uniform(0, PERIOD)], []
        self.babbling = {agent: [] for agent in AGENTS}

        self._loop = VirtualLoop(self._duration_of)
        self._stops = Counter()
        self._waiting = {}  # faults, with the steps left until they strike
        self._healed = 0

        self.store = None
        if services:
            own = random.Random(f"services {seed}")  # so that the rest of the seed's draws are the same without them
            if own.random() < 0.5:
                self.store = MetricStore(self, own)
                source, forecast = SimulatedPrometheus(store=self.store), ForecastSettings(history=_HISTORY)
                self.config = structs.replace(self.config, prometheus=source, forecast=forecast)
            self.faults += faults.draw_of_services(own, prometheus=bool(self.store))

    def run(self):
        """Returns the referee, with its verdict."""
        with self.disk.writing() as connection:
            for table in schema.metadata.sorted_tables:
                connection.execute(table.delete())
        random.seed(self.seed)  # for the jitter of retries
        with contextlib.closing(self._loop), simulated_configuration():
            self._loop.run_until_complete(self._play())
        return self.referee

    def now(self):
        return _instant(self._loop.time() + sum(self.clock_steps))

    def controller_now(self):
        return self.now() + timedelta(seconds=sum(self.clock_errors)) if self.clock_errors else self.now()

    def step(self, step):
        for fault in [fault for fault in self._waiting if fault.step == step]:
            self._waiting[fault] -= 1
            if self._waiting[fault] == 0:
                self.referee.counts[f"faults at the step {step}"] += 1
                self._strike(fault)

    @contextlib.contextmanager
    def stopped(self, name):
        self.processes[name].kill()
        self._stops[name] += 1
        yield
        self._stops[name] -= 1
        if not self._stops[name]:
            self.processes[name] = self._programs[name](self, name)

    async def _play(self):
        referee = self.referee = Referee(self)
        self._loop.set_exception_handler(lambda _, context: referee.require(False, "crash", context))
        with referee.excusing(["reserve", *AGENTS], faults.START_SECONDS):
            self.processes = {name: program(self, name) for name, program in self._programs.items()}
        for fault in self.faults:
            self._loop.call_at(fault.at, self._arm, fault)

        while not self._calm():
            await self._second()
        running = self.store and period_of(self.store.scrape() + 1)
        # A clock that ran ahead has left reservations, and only a period after those shows a new round.
        last = max([self.now(), *referee.reservations]) + timedelta(seconds=PERIOD)
        while self.now() < last + timedelta(seconds=2):
            await self._second()
        if self.store:
            await self._await_demand(running)
        accounts.check_bills(self, referee)

        for process in self.processes.values():
            process.kill()
        await asyncio.sleep(PERIOD)
        leaked = asyncio.all_tasks() - {asyncio.current_task()}
        referee.require(not leaked, "no leaked tasks", leaked)
        for task in leaked:
            task.cancel()
        await asyncio.sleep(1)

    async def _await_demand(self, until):
        """The manual promises that late data is found within half of its age."""
        demand = self.referee.demand
        if missing := demand.incomplete(until):
            patience = 1 + (until - missing[0][1]) // 2
            while (missing := demand.incomplete(until)) and self.now().timestamp() < (until + 1 + patience) * PERIOD:
                for _ in range(PERIOD // 3):
                    await self._second()
        self.referee.require(not missing, "demand is complete", missing)
        self.referee.counts["pools with Prometheus"] += 1

    async def _second(self):
        await asyncio.sleep(1)
        assert self._loop.time() < _LONGEST_SECONDS, "the calm never came"
        self.referee.look()
        if round(self._loop.time()) % _REPORT_SECONDS == 0:
            for name, tenants in AGENTS.items():
                if not any(name in agents for agents in self.unmeasured):
                    noise = self.random.uniform
                    demand = {tenant: self.truth[tenant].mbps * noise(1 - NOISE, 1 + NOISE) for tenant in tenants}
                    self.processes[name].agent.report(demand)
                    self.referee.demand.reported(demand, self.now())

    def _calm(self):
        return self._healed == len(self.faults) and all(map(self.referee.owed, ["reserve", "enforce", *AGENTS]))

    def _arm(self, fault):
        if fault.step is None:
            self._strike(fault)
        else:
            self._waiting[fault] = fault.count
            self._loop.call_later(2 * PERIOD, lambda: fault in self._waiting and self._strike(fault))

    def _strike(self, fault):
        self._waiting.pop(fault, None)
        course = fault.kind(self, self.random)
        next(course)
        self.referee.counts[fault.kind.__name__] += 1
        self._loop.call_later(fault.seconds, self._heal, course)

    def _heal(self, course):
        next(course, None)
        self._healed += 1

    def _duration_of(self, job):
        delays = self.forecast_delays if "forecast" in getattr(job, "__qualname__", "") else self.database_delays
        return self.random.uniform(0.001, 0.03) + max(delays, default=0)
