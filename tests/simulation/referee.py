"""Watches a run from outside, and notes every promise that is broken.

Safety is checked at each write, grant and enforcement, whatever the faults. Progress is checked every second,
unless a fault excuses it:

    promise        what it says
    "reserve"      the running period has its reservation; the others depend on this one
    "enforce"      the enforcer was last given that reservation, or the next
    an agent's id  it holds the running period's lease, its answers count in each round, and its reports are stored
"""

import asyncio
import contextlib
import math
from collections import Counter, defaultdict

import numpy as np

from bandmarket_protocol.messages import Reply, Usage
from controller.ledger.store import Ledger
from controller.model.period import Period, from_ms
from forecasting.forecast import Basis
from tests.simulation import invariants
from tests.simulation.accounts import DemandAccount
from tests.simulation.pool import AGENT_OF, AGENTS

_ROWS = "SELECT period_start, period_end, reserved_mbps, fence, committed_at, columns FROM reservations"
_DEMAND_ROWS = "SELECT period_start, roster, columns FROM demand"


class Referee:
    def __init__(self, world):
        self.broken = {}
        """The first breach of each promise."""
        self.counts = Counter()
        self.reservations = {}
        """What is durable, by the start of its period."""
        self.enforced = None
        self._world = world
        self._clock = asyncio.get_running_loop().time
        self.ledger = Ledger(world.disk, world.config.pool.name)
        self.demand = DemandAccount(world, self, self._clock)
        self._rows = set()
        self._proposals, self._last_proposal = {}, None
        self._replied_at = defaultdict(lambda: -math.inf)
        self._excuses = Counter()
        self._excused_until = defaultdict(float)

    def require(self, holds, promise, detail):
        if not holds:
            self.broken.setdefault(promise, f"at {self._clock():.2f} s: {detail}")

    @contextlib.contextmanager
    def excusing(self, promises, recovery_seconds):
        self._excuses.update(list(promises))
        yield
        self._excuses.subtract(list(promises))
        for promise in promises:
            self._excused_until[promise] = max(self._excused_until[promise], self._clock() + recovery_seconds)

    def owed(self, promise, since=None):
        return not self._excuses[promise] and self._excused_until[promise] < (since or self._clock())

    def said(self, agent, message):
        if isinstance(message, Reply):
            self._replied_at[agent] = self._clock()
        elif isinstance(message, Usage) and not self._world.store:
            self.demand.measured.update(AGENTS[agent])

    def proposed(self, process, reservation, forecast):
        period, unknown = reservation.summary.period, reservation.basis == Basis.NO_HISTORY
        if self._last_proposal:
            proposer, earlier, unknown_then = self._last_proposal
            if proposer is process and earlier < period:
                self.require(unknown_then[unknown].all(), "what was learnt is kept", period)
        self._last_proposal = process, period, unknown
        began = self._clock() - reservation.summary.round_seconds
        self._proposals[reservation.summary.period.start] = {
            "forecast": forecast,
            "replied": np.array([self._replied_at[agent] >= began for agent in AGENT_OF.values()]),
            "undisturbed": np.array([self.owed(agent, began) for agent in AGENT_OF.values()]),
            "reported": np.array([tenant in self.demand.measured for tenant in AGENT_OF]),
        }

    def written(self, began):
        """Read back what a transaction has left. Returns whether it reserved a period."""
        before, self._rows = self._rows, self._world.disk.rows(_ROWS)
        self.demand.written(self._world.disk.rows(_DEMAND_ROWS))
        self.require(before <= self._rows, "one reservation a period", "a reservation was changed or lost")
        for start, end, *_ in self._rows - before:
            self._judge(Period(from_ms(start), from_ms(end)), began)
            self.demand.reserved()
        return self._rows != before

    def announced(self, agent, grant):
        stored = self.reservations.get(grant.period_start)
        self.require(stored, "durable first", f"announced {grant.period_start}")
        if stored:
            rows = [stored.position[tenant] for tenant in AGENTS[agent]]
            told = grant.tenants, grant.portions, grant.prices, grant.expires_at
            due = list(AGENTS[agent]), list(stored.portions[rows]), list(stored.prices[rows]), stored.summary.period.end
            self.require(told == due, "durable first", f"announced {told} for {due}")

    def require_durable(self, reservation):
        stored = self.reservations.get(reservation.summary.period.start)
        same = stored and np.array_equal(stored.portions, reservation.portions)
        self.require(same, "durable first", f"enforced {reservation.summary.period}")

    def look(self):
        """The checks of every second."""
        world, length = self._world, self._world.config.schedule.period
        if reserving := self.owed("reserve"):
            running = Period.containing(world.controller_now(), length)
            self.require(running.start in self.reservations, "reserved in time", running)
            if self.owed("enforce"):
                current = self.enforced in (running, running.shifted(1))
                self.require(current, "enforced in time", f"{self.enforced} in {running}")
        stored = self.reservations.get(Period.containing(world.now(), length).start)
        for row, (tenant, agent) in enumerate(AGENT_OF.items()):
            lease = world.processes[agent].agent.lease(tenant)
            self.require(lease or not (reserving and self.owed(agent)), "leased in time", tenant)
            if lease:
                due = stored and (stored.portions[row], stored.summary.period.end)
                self.require((lease.portion, lease.expires_at) == due, "leases expire", lease)
        self.counts["seconds"] += 1
        self.counts["seconds owing a reservation"] += reserving

    def _judge(self, period, began):
        world = self._world
        reservation = next(self.ledger.reservations(period.start, period.end), None)
        aligned = period == Period.containing(period.start, world.config.schedule.period)
        self.require(aligned and period.start not in self.reservations, "one reservation a period", period)
        self.require(began < period.end, "never after its period", f"{period} at {began}")
        earlier = max((start for start in self.reservations if start < period.start), default=None)
        case = invariants.Case(
            reservation=reservation,
            previous=self.reservations.get(earlier),
            config=world.config,
            truth=list(world.truth.values()),
            **self._proposals[period.start],
        )
        for invariant in invariants.OF_EACH_RESERVATION:
            self.require(invariant(case), invariant.__name__, reservation.summary.sentence())
        self.reservations[period.start] = reservation
        self.counts[reservation.summary.status] += 1
