"""The agent's own measurement of demand: from an interface's counters, or from a command."""

import asyncio
import logging
import math
from collections.abc import Mapping
from datetime import timedelta
from pathlib import Path
from typing import Literal

from bandmarket_protocol.messages import LARGEST_MBPS
from bandmarket_runtime.config import Section
from bandmarket_runtime.errors import UserError
from bandmarket_runtime.hooks import Command, run_hook
from bandmarket_runtime.logs import Outage
from bandmarket_runtime.units import BYTES_PER_MBIT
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

    def __post_init__(self) -> None:
        if (self.interface is None) == (self.command is None):
            raise ValueError("give either `interface` or `command`")


class Gauge:
    """Reads one tenant's demand in Mbit/s."""

    def __init__(self, measure: Measure) -> None:
        self._measure = measure
        self._last: tuple[float, int] | None = None

    async def read(self, seconds: float) -> float | None:
        """None when a counter has no earlier reading to go by. Raises UserError on failure."""
        if self._measure.command:
            return _number(self._measure.command[0], await run_hook(self._measure.command, seconds))
        return self.rate(asyncio.get_running_loop().time(), self._counter())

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

    def _counter(self) -> int:
        try:
            rows = (line.partition(":") for line in _COUNTERS.read_text(errors="replace").splitlines()[2:])
        except OSError as error:
            raise UserError(f"{_COUNTERS}: {error.strerror}") from None
        counters = {name.strip(): columns.split() for name, _, columns in rows}
        if self._measure.interface not in counters:
            self._last = None
            raise UserError(f"there is no interface {self._measure.interface!r}, only {', '.join(list(counters)[:10])}")
        return int(counters[self._measure.interface][_COLUMNS[self._measure.direction]])


def _number(program: str, output: str) -> float:
    try:
        mbps = float(output)
    except ValueError:
        mbps = math.nan
    if not 0 <= mbps <= LARGEST_MBPS:
        raise UserError(f"{program} must print one number of Mbit/s, like 12.5, but printed {output[:40]!r}")
    return mbps


async def measure(agent: AgentCore, measures: Mapping[str, Measure], every: timedelta) -> None:
    """Report a sample at each interval. A tenant that cannot be measured is left out, not reported as zero."""
    gauges = {tenant: (Gauge(how), Outage(log, f"measuring {tenant!r}")) for tenant, how in measures.items()}
    seconds = every.total_seconds()
    slots = asyncio.Semaphore(_AT_ONCE)

    async def read(gauge: Gauge, outage: Outage) -> float | None:
        try:
            async with slots:
                mbps = await gauge.read(seconds)
        except UserError as error:
            outage.failed(error)
            return None
        outage.worked()
        return mbps

    while gauges:
        began = asyncio.get_running_loop().time()
        readings = await asyncio.gather(*(read(*gauge) for gauge in gauges.values()))
        sample = {tenant: mbps for tenant, mbps in zip(gauges, readings, strict=True) if mbps is not None}
        if sample:
            agent.report(sample)
        await asyncio.sleep(began + seconds - asyncio.get_running_loop().time())
