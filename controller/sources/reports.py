"""Demand from the agents' usage reports. It waits in `unstored` for the next cycle."""

import itertools
from datetime import datetime, timedelta

import numpy as np

from bandmarket_protocol.messages import Usage
from controller.model.period import Period
from controller.model.roster import Roster, realign
from controller.sources.limits import SampleLimits
from controller.sources.unstored import OLDEST_PERIODS, UnstoredDemand

CLOCK_SKEW = timedelta(minutes=1)


class AgentReports:
    """Checks each report, and owns the time of each tenant's latest sample and whether that said `throttled`."""

    def __init__(self, roster: Roster, limits: SampleLimits, unstored: UnstoredDemand) -> None:
        self._roster = roster
        self._limits = limits
        self._unstored = unstored
        self._latest = np.full(len(roster.tenants), -np.inf)
        self._said = np.full(len(roster.tenants), np.nan)  # 1 if it said true or false; NaN before any report
        self.count = 0

    @property
    def all_say_throttled(self) -> bool:
        """Whether there are reports, and each reporting tenant's latest one said if it was throttled."""
        reporting = ~np.isnan(self._said)
        return bool(reporting.any() and self._said[reporting].all())

    def latest(self) -> dict[str, float]:
        """The time of each reporting tenant's latest sample."""
        rows = np.flatnonzero(np.isfinite(self._latest))
        return dict(zip(self._roster.names(rows), self._latest[rows].tolist(), strict=True))

    def resume(self, latest: dict[str, float]) -> None:
        """Take what an earlier leader has stored as seen, since an agent may send it again."""
        stored = np.array([latest.get(tenant, -np.inf) for tenant in self._roster.tenants])
        self._latest = np.maximum(self._latest, stored)

    def reconfigure(self, roster: Roster, limits: SampleLimits) -> None:
        before = roster.renames.apply(self._roster.tenants)
        self._latest = realign(self._latest, before, roster.tenants, -np.inf)
        self._said = realign(self._said, before, roster.tenants, np.nan)
        self._roster, self._limits = roster, limits

    def record(self, agent: str, usage: Usage, now: datetime) -> str | None:
        """Count a report. Returns why all or part of it was dropped, if it was."""
        if not -CLOCK_SKEW <= now - usage.at <= OLDEST_PERIODS * self._unstored.length + CLOCK_SKEW:
            return "bad_time"
        rows = np.fromiter(map(self._roster.position.get, usage.tenants, itertools.repeat(-1)), np.intp)
        own = self._roster.speaks_for(agent, rows)
        latest, at = self._latest[rows], usage.at.timestamp()
        # A sample from before the latest is a replay, unless the clock has since been set back.
        new = (latest < at) | (latest > (now + CLOCK_SKEW).timestamp())
        rows = rows[own & new]
        periods = np.full(len(rows), Period.containing(usage.at, self._unstored.length).index)
        mbps = self._limits.apply(rows, np.array(usage.mbps)[own & new], periods)
        throttled = np.array(usage.throttled or [None] * len(usage.tenants), dtype=float)[own & new]  # None is NaN
        sound = ~np.isnan(mbps)
        if sound.any():
            self._unstored.at(usage.at, self._roster.tenants).add(rows[sound], mbps[sound], throttled[sound] > 0)
            self._latest[rows] = at
            self._said[rows] = ~np.isnan(throttled)
        self.count += 1
        if not own.all():
            return "foreign_tenant"
        return None if new.all() else "late"
