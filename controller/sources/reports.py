"""Collects the agents' usage reports into demand per period, until the cycle stores it."""

import itertools
from collections.abc import Iterable
from datetime import datetime, timedelta

import numpy as np

from bandmarket_protocol.messages import Usage
from controller.model.demand import Demand
from controller.model.period import Period
from controller.model.roster import Roster, realign
from controller.sources.limits import SampleLimits

OLDEST_PERIODS = 144
CLOCK_SKEW = timedelta(minutes=1)


class AgentReports:
    """Owns the samples that are not in the ledger yet, and the time of each tenant's latest one."""

    def __init__(self, roster: Roster, limits: SampleLimits, length: timedelta) -> None:
        self._roster = roster
        self._limits = limits
        self._length = length
        self._pending: dict[Period, Demand] = {}
        self._latest = np.full(len(roster.tenants), -np.inf)
        self.count = 0

    def reconfigure(self, roster: Roster, limits: SampleLimits) -> None:
        self._latest = realign(self._latest, self._roster.tenants, roster.tenants, -np.inf)
        self._roster, self._limits = roster, limits
        self.put_back(self.take())

    def record(self, agent: str, usage: Usage, now: datetime) -> str | None:
        """Count a report. Returns why all or part of it was dropped, if it was."""
        if not -CLOCK_SKEW <= now - usage.at <= OLDEST_PERIODS * self._length + CLOCK_SKEW:
            return "bad_time"
        rows = np.fromiter(map(self._roster.position.get, usage.tenants, itertools.repeat(-1)), np.intp)
        own = np.isin(rows, self._roster.agents[agent])
        latest, at = self._latest[rows], usage.at.timestamp()
        # A sample from before the latest is a replay, unless the clock has since been set back.
        new = (latest < at) | (latest > (now + CLOCK_SKEW).timestamp())
        rows = rows[own & new]
        mbps = self._limits.apply(rows, np.array(usage.mbps)[own & new])
        sound = ~np.isnan(mbps)
        if sound.any():
            period = Period.containing(usage.at, self._length)
            if period not in self._pending:
                self._pending[period] = Demand.unmeasured(period, self._roster.tenants)
            self._pending[period].add(rows[sound], mbps[sound])
            self._latest[rows] = at
        self.count += 1
        if not own.all():
            return "foreign_tenant"
        return None if new.all() else "late"

    def take(self) -> list[Demand]:
        taken, self._pending = list(self._pending.values()), {}
        return taken

    def put_back(self, demands: Iterable[Demand]) -> None:
        """Keep what could not be stored for the next cycle."""
        for demand in sorted(demands, key=lambda demand: demand.period)[-OLDEST_PERIODS:]:
            demand, since = demand.onto(self._roster.tenants), self._pending.get(demand.period)
            self._pending[demand.period] = demand.joined(since, replace=False) if since else demand
