"""The controller and the agents as processes. One that is killed does no more I/O, not even to clean up."""

import asyncio
import contextlib
import sqlite3
from typing import Any
from unittest import mock

import sqlalchemy as sa
from msgspec import structs

from bandmarket_protocol.messages import Grant, Reply, Usage, encode
from bandmarket_runtime.errors import UserError
from controller import cycle, daemon
from controller.enforcement.enforcers import Enforce
from controller.enforcement.hooks import CommandHook
from controller.ledger.database import Database, LedgerError
from controller.model.rules import RoundSetup
from tenant_agent import Agent
from tests.simulation.network import SimulatedBroker
from tests.simulation.pool import AGENT_OF, AGENTS


class Process:
    def __init__(self, world, name):
        self.world, self.name, self.link = world, name, world.links[name]
        self.alive = True
        self.task = asyncio.create_task(self._run(self.build()), name=name)

    def kill(self):
        if self.alive:
            self.alive = False
            self.task.cancel()

    async def _run(self, program):
        try:
            await program.run()
        except Exception as error:
            self.world.referee.require(not self.alive, "crash", f"{self.name}: {error!r}")


class ControllerProcess(Process):
    def build(self):
        self._reloads = []
        self.controller = daemon.Controller(self.load(), SimulatedBroker(process=self), _Database(self), self.now)
        return self.controller

    def load(self):
        return structs.replace(self.world.config, enforce=Enforce(command=_Hook(("enforce",), process=self)))

    def reload(self):
        async def reload(earlier):
            await asyncio.gather(*earlier)  # the daemon takes one SIGHUP at a time
            refusal = await self.controller.reload(self)
            self.world.referee.require(not refusal, "crash", refusal)

        if self.alive:
            self._reloads.append(asyncio.create_task(reload(list(self._reloads))))

    def kill(self):
        super().kill()
        for reload in self._reloads:
            reload.cancel()

    def now(self):
        return self.world.controller_now()

    def survives(self, step):
        """Called at each step of I/O, where a fault may be waiting."""
        if self.alive:
            self.world.step(step)
        return self.alive

    def payload(self, outgoing):
        if not self.survives(type(outgoing.message).__name__.lower()):
            return None
        if isinstance(outgoing.message, Grant):
            self.world.referee.announced(outgoing.topic.split("/")[-2], outgoing.message)
        return encode(outgoing.message)

    def propose(self, reservation, forecast):
        self.world.referee.proposed(self, reservation, forecast)
        return reservation

    def before_commit(self, connection):
        """Where a broken variant can meddle with a transaction."""


@contextlib.contextmanager
def simulated_configuration():
    """In this context a controller's configuration file is its process, and its rounds are watched."""
    with mock.patch.object(daemon, "load", ControllerProcess.load), mock.patch.object(cycle, "RoundSetup", _RoundSetup):
        yield


class AgentProcess(Process):
    def build(self):
        utilities = {tenant: self.world.truth[tenant].utility for tenant in AGENTS[self.name]}
        self.agent = Agent(self.name, utilities, broker=SimulatedBroker(process=self), now=self.now)
        return self.agent

    def now(self):
        return self.world.now()

    def payload(self, outgoing):
        message = outgoing.message
        if not self.alive:
            return None
        if self.world.babbling[self.name] and isinstance(message, Reply | Usage):
            return self._rubbish(message)
        self.world.referee.said(self.name, message)
        return encode(message)

    def _rubbish(self, message):
        random, honest = self.world.random, encode(message)
        others = [tenant for tenant, agent in AGENT_OF.items() if agent != self.name][: len(message.tenants)]
        if isinstance(message, Usage):
            forged = [{"tenants": others, "mbps": [0.0] * len(others)}, {"mbps": [-1.0] * len(others)}]
        else:
            rungs = len(message.portions)
            rows = ([float("nan")] * rungs, [7.0] * rungs, [rung % 2 for rung in range(rungs)], [0.5] * (rungs + 1))
            forged = [
                {"tenants": others},
                {"round": "old"},
                *({"portions": [[portion] * len(message.tenants) for portion in row]} for row in rows),
            ]
        garbled = [honest[:-3], random.randbytes(20), b"[" * 5000, b" " * 100_000 + honest]
        return random.choice(garbled + 2 * [encode(structs.replace(message, **fields)) for fields in forged])


class Disk(Database):
    """The file that outlives the controllers. One serves many runs, since its compiled queries are worth keeping."""

    def __init__(self, settings):
        super().__init__(settings)
        sa.event.listen(self._engine, "connect", lambda connection, _: connection.execute("PRAGMA synchronous = OFF"))
        self.upgrade()
        self._onlooker = sqlite3.connect(self.file, isolation_level=None)

    def rows(self, query):
        """What is committed, as a connection of the referee's own sees it."""
        return set(self._onlooker.execute(query))

    def close(self):
        self._onlooker.close()
        super().close()


class _Database(Database):
    def __init__(self, process):
        self._process, self._world = process, process.world
        self.file = self._world.disk.file

    @contextlib.contextmanager
    def reading(self):
        self._step("read")
        with self._world.disk.reading() as connection:
            yield connection

    @contextlib.contextmanager
    def writing(self, *arguments):
        began = self._world.controller_now()
        self._step("begin")
        with self._world.disk.writing(*arguments) as connection:
            yield connection
            self._step("commit", self._world.disk_full)
            self._process.before_commit(connection)
        reserved = self._world.referee.written(began)
        self._step("reserved" if reserved else "written", self._world.acknowledgements_lost)

    def _step(self, step, faults=()):
        if not self._process.survives(step) or self._world.database_away or faults:
            raise LedgerError(f"failed at the step {step!r}")


class _Hook(CommandHook, frozen=True, kw_only=True):
    process: Any

    async def apply(self, reservation):
        world = self.process.world
        if self.process.survives("enforce"):
            world.referee.require_durable(reservation)
        await asyncio.sleep(world.random.uniform(0.01, 0.2))
        if world.enforcer_failing or not self.process.survives("enforced"):
            raise UserError("the command failed")
        world.referee.enforced = reservation.summary.period


class _RoundSetup(RoundSetup):
    """Shows the referee each forecast, because the ledger does not keep Σ."""

    def reservation(self, *arguments, **options):
        process = self._rules.settings.enforce.command.process
        return process.propose(super().reservation(*arguments, **options), self._forecast)
