"""Play periods through the real controller, with its agents in another process, and record what each costs."""

import asyncio
import logging
import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from multiprocessing import get_context
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from bandmarket.offline.demo import fleet
from bandmarket.offline.demo.play import Options, play
from bandmarket.offline.traffic import Traffic
from bandmarket_runtime import logs, process
from benchmarks import rig
from controller.config import ControllerBroker
from controller.daemon import Controller
from controller.model.reservation import Reservation, Summary
from controller.model.settings import RoundSettings
from pricing.methods.method import MethodName

_TICK_SECONDS = 0.002


@dataclass
class Record:
    """Of the periods after the first, which has no last portions to start from and is kept apart."""

    first: Summary | None = None
    summaries: list[Summary] = field(default_factory=list)
    stages: dict[str, list[float]] = field(default_factory=lambda: defaultdict(list))
    longest_stall: float = 0.0
    all_answered: bool = True
    idle_mib: float = 0.0
    peak_mib: float = 0.0

    @property
    def rounds(self) -> list[float]:
        return [summary.round_seconds for summary in self.summaries]

    @property
    def cycles(self) -> list[float]:
        return [sum(stages) for stages in zip(*self.stages.values(), strict=True)]

    @property
    def converged(self) -> bool:
        return self.all_answered and all(summary.status == "converged" for summary in self.summaries)


class _Recorder:
    """Stands in for the demo's display."""

    def __init__(self, watch_stalls: bool) -> None:
        self.record = Record(idle_mib=_peak_mib())
        self._watch_stalls = watch_stalls
        self._spent: dict[str, float] = defaultdict(float)

    def begin(self, traffic: Traffic, controller: Controller, agents: int, utility: str) -> None:
        self._controller = controller

    def period(self, reservation: Reservation, realised_mbps: float | None) -> None:
        record, text = self.record, self._controller.metrics.exposition(tenants=False).decode()
        for family in text_string_to_metric_families(text):
            for sample in family.samples:
                if sample.name == "bandmarket_stage_duration_seconds_sum":
                    stage = sample.labels["stage"]
                    record.stages[stage] += [sample.value - self._spent[stage]] * bool(record.first)
                    self._spent[stage] = sample.value
        record.all_answered &= bool(reservation.answered.all())
        if record.first:
            record.summaries.append(reservation.summary)
        else:
            record.first = reservation.summary
            if self._watch_stalls:
                self._tick(time.perf_counter())

    def end(self) -> None:
        self.record.peak_mib, self._watch_stalls = _peak_mib(), False

    def _tick(self, last: float) -> None:
        if self._watch_stalls:
            self.record.longest_stall = max(self.record.longest_stall, time.perf_counter() - last - _TICK_SECONDS)
            asyncio.get_running_loop().call_later(_TICK_SECONDS, self._tick, time.perf_counter())


@dataclass(frozen=True)
class Scenario:
    tenants: int
    agents: int
    utility: str
    periods: int
    method: MethodName = "ladder"
    watch_stalls: bool = False
    fleet: tuple[str, ...] = fleet.COMMAND

    def run(self) -> Record:
        """In a fresh process, on a fresh broker."""
        with rig.mosquitto() as broker, ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            return fresh.submit(self._play, broker, rig.traffic_of(self.tenants)).result()

    def _play(self, broker: str, traffic: Traffic) -> Record:
        logs.configure(level=logging.WARNING)
        recorder = _Recorder(self.watch_stalls)
        options = Options(
            agents=self.agents,
            utility=self.utility,
            round=RoundSettings(method=self.method),
            capacity_mbps=None,
            broker=ControllerBroker(url=broker),
            periods=self.periods + 1,
            # Time for the grants to drain, as there would be between real cycles.
            rest=0.02 + 3e-4 * self.agents + 1e-5 * self.tenants,
            fleet=self.fleet,
        )
        process.run(play(traffic, options, recorder))
        return recorder.record


def _peak_mib() -> float:
    status = dict(line.split(":") for line in Path("/proc/self/status").read_text().splitlines())
    return int(status["VmHWM"].split()[0]) / 1024
