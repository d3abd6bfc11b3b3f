"""The agent's own measurement of demand: from an interface's counters, or from a command.

At each interval, `measure` asks every tenant's `Meter` and reports the readings as one sample. A command prints Mbit/s.
A counter gives bytes, so its rate is the difference from the reading before, and the first reading gives none.
"""

import asyncio
import itertools
import logging
import math
import random
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import timedelta
from pathlib import Path
from typing import Literal

from bandmarket_protocol.messages import LARGEST_MBPS
from bandmarket_runtime.arrays import BYTES_PER_MBIT
from bandmarket_runtime.config import Section
from bandmarket_runtime.errors import UserError
from bandmarket_runtime.hooks import Command, run_hook
from bandmarket_runtime.logs import Outage
from tenant_agent.core import AgentCore

_COUNTERS = Path("/proc/net/dev")  # unlike /sys, it follows the process's network namespace
_COLUMNS = {"rx": 0, "tx": 8}  # of the byte counts, after the interface's name
_AT_ONCE = 32  # or a large agent would start a command for every tenant in the same instant

log = logging.getLogger(__name__)


class Measure(Section, frozen=True):
    """A tenant's `usage` table: where its demand is read."""

    interface: str | None = None
    direction: Literal["tx", "rx"] = "tx"
    command: Command | None = None
    throttled_command: Command | None = None
    """Prints 1 if a shaper has held the tenant back since the last sample, and otherwise 0."""

    def __post_init__(self) -> None:
        if (self.interface is None) == (self.command is None):
            raise ValueError("give either `interface` or `command`")


@dataclass(frozen=True)
class Counters:
    """One reading of every interface's counters, which all the tenants of a sample share."""

    at: float = 0.0
    """Seconds on the monotonic clock."""
    columns: Mapping[str, str] = field(default_factory=dict)
    """By interface."""
    failure: str | None = None

    @classmethod
    def read(cls) -> "Counters":
        """Blocks, for long on a machine with thousands of interfaces."""
        try:
            text = _COUNTERS.read_text(errors="replace")
        except OSError as error:
            return cls(failure=f"{_COUNTERS}: {error.strerror}")
        at, rows = time.monotonic(), (line.partition(":") for line in text.splitlines()[2:])
        return cls(at, {name.strip(): columns for name, _, columns in rows})


class Meter:
    """Reads one tenant's demand in Mbit/s."""

    def __init__(self, measure: Measure) -> None:
        self._measure = measure
        self._last: tuple[float, int] | None = None

    async def read(self, seconds: float, counters: Counters) -> float | None:
        """None when a counter has no earlier reading to go by. Raises UserError on failure."""
        if self._measure.command:
            return await _number(self._measure.command, seconds, "one number of Mbit/s, like 12.5")
        return self.rate(counters.at, self._counter(counters))

    async def throttled(self, seconds: float) -> bool | None:
        """None when there is no command to ask. Raises UserError on failure."""
        if not self._measure.throttled_command:
            return None
        return await _number(self._measure.throttled_command, seconds, "1 while throttled, and otherwise 0") > 0

    def rate(self, now: float, count: int) -> float | None:
        """Mbit/s since the previous reading of a byte counter."""
        previous = self._last
        self._last = (now, count)
        if previous is None:
            return None
        then, count_then = previous
        # A counter that fell was reset or has wrapped. Which, and so by how much, cannot be known.
        if count < count_then or now <= then:
            return None
        return (count - count_then) / (now - then) / BYTES_PER_MBIT

    def _counter(self, counters: Counters) -> int:
        if counters.failure:
            raise UserError(counters.failure)
        columns = counters.columns.get(self._measure.interface or "")
        if columns is None:
            self._last = None
            some = ", ".join(itertools.islice(counters.columns, 10))
            raise UserError(f"there is no interface {self._measure.interface!r}, only {some}")
        return int(columns.split()[_COLUMNS[self._measure.direction]])


async def _number(command: Command, seconds: float, wanted: str) -> float:
    output = await run_hook(command, seconds)
    try:
        number = float(output)
    except ValueError:
        number = math.nan
    if not 0 <= number <= LARGEST_MBPS:
        raise UserError(f"{command[0]} must print {wanted}, but printed {output[:40]!r}")
    return number


async def measure(agent: AgentCore, measures: Mapping[str, Measure], every: timedelta) -> None:
    """Report a sample at each interval. A tenant that cannot be measured is left out, not reported as zero.

    A tenant whose `throttled_command` fails is left out too, since its traffic might not be its demand.
    """
    meters = {tenant: (Meter(how), Outage(log, f"measuring {tenant!r}")) for tenant, how in measures.items()}
    seconds = every.total_seconds()
    slots = asyncio.Semaphore(_AT_ONCE)
    needs_counters = any(how.interface is not None for how in measures.values())

    async def read(meter: Meter, outage: Outage, counters: Counters) -> tuple[float | None, bool | None]:
        try:
            async with slots:
                mbps = await meter.read(seconds, counters)
                throttled = await meter.throttled(seconds)
        except UserError as error:
            outage.failed(error)
            return None, None
        outage.worked()
        return mbps, throttled

    # The first interval has a random length, so that agents that were started together do not report together.
    interval = seconds * random.uniform(0.5, 1.5)
    while meters:
        began = asyncio.get_running_loop().time()
        counters = await asyncio.to_thread(Counters.read) if needs_counters else Counters()
        readings = await asyncio.gather(*(read(*meter, counters) for meter in meters.values()))
        sample: dict[str, float] = {}
        flags: dict[str, bool] = {}
        for tenant, (mbps, throttled) in zip(meters, readings, strict=True):
            if mbps is not None:
                sample[tenant] = mbps
                if throttled is not None:
                    flags[tenant] = throttled
        if sample:
            agent.report(sample, throttled=flags)
        await asyncio.sleep(began + interval - asyncio.get_running_loop().time())
        interval = seconds
