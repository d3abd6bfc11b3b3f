"""Play periods through the real controller, with its agents in another process, and record what each costs."""

import logging
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from multiprocessing import get_context
from unittest import mock

import numpy as np
import sqlalchemy as sa

from bandmarket.offline.demo import fleet
from bandmarket.offline.demo.play import Options, play
from bandmarket.offline.demo.scene import Scene, with_made_up_utilities
from bandmarket.offline.traffic import Traffic
from bandmarket_protocol.messages import Reply
from bandmarket_runtime import logs, process
from bandmarket_runtime.config import Duration
from benchmarks import rig
from benchmarks.stages import StageWatch
from controller.config import ControllerBroker
from controller.daemon import Controller
from controller.ledger import schema
from controller.model.reservation import Reservation, Summary
from controller.model.settings import RoundSettings
from controller.round.driver import RoundDriver
from pricing.methods.method import MethodName


@dataclass
class Record:
    """Of the periods after the first, which has no last portions to start from and is kept apart."""

    first: Summary | None = None
    summaries: list[Summary] = field(default_factory=list)
    hearing_seconds: list[float] = field(default_factory=list)
    """From the start of each round until the last agent to be heard first replied."""
    stages: dict[str, list[float]] = field(default_factory=dict)
    stalls: dict[str, float] = field(default_factory=dict)
    """The longest in each stage. This and the next two include the first period."""
    heard: list[float] = field(default_factory=list)
    """The share of the tenants that answered in each round."""
    longest_unheard: int = 0
    """The most periods running in which any one tenant did not."""
    save_seconds: float | None = None
    """The first upkeep, in which the days of history just learnt make a save due. None if it ended without one."""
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
        return min(self.heard) == 1 and all(summary.status == "converged" for summary in self.summaries)


class _Recorder:
    """Stands in for the demo's display."""

    def __init__(self, watch_stalls: bool) -> None:
        self.record = Record(idle_mib=_peak_mib())
        self._watch_stalls = watch_stalls
        self._unheard = np.zeros(1, dtype=int)
        self._first_replies: dict[str, float] = {}

    def note_reply(self, agent: str) -> None:
        self._first_replies.setdefault(agent, time.perf_counter())

    def begin(self, scene: Scene, controller: Controller, agents: int) -> None:
        self._database = controller.ledger.database
        self._watch = StageWatch(controller.metrics, watch_stalls=self._watch_stalls)

    def period(self, reservation: Reservation) -> None:
        record = self.record
        record.heard.append(float(reservation.answered.mean()))
        self._unheard = np.where(reservation.answered, 0, self._unheard + 1)
        record.longest_unheard = max(record.longest_unheard, int(self._unheard.max()))
        if record.first:
            record.summaries.append(reservation.summary)
            began = self._watch.began["price"]
            record.hearing_seconds.append(max(self._first_replies.values(), default=began) - began)
        else:
            record.first = reservation.summary
            with self._database.reading() as connection:
                if connection.scalar(sa.select(sa.func.count()).select_from(schema.forecasters)):
                    record.save_seconds = self._watch.seconds["upkeep"][0]
        self._first_replies.clear()

    def end(self) -> None:
        self.record.stages = {stage: seconds[1:] for stage, seconds in self._watch.seconds.items()}
        self.record.stalls = dict(self._watch.stalls)
        self.record.peak_mib = _peak_mib()


@dataclass(frozen=True)
class Scenario:
    tenants: int
    agents: int
    utility: str
    periods: int
    method: MethodName = "ladder"
    watch_stalls: bool = False
    fleet: tuple[str, ...] = fleet.COMMAND
    deadline: float = Options.deadline.total_seconds()

    def run(self) -> Record:
        """In a fresh process, on a fresh broker."""
        with rig.mosquitto() as broker, ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            return fresh.submit(self._play, broker, rig.traffic_of(self.tenants)).result()

    def _play(self, broker: str, traffic: Traffic) -> Record:
        logs.configure(level=logging.WARNING)
        recorder = _Recorder(self.watch_stalls)
        options = Options(
            agents=self.agents,
            round=RoundSettings(method=self.method),
            broker=ControllerBroker(url=broker),
            periods=self.periods + 1,
            # Time for the grants to drain, as there would be between real cycles.
            pause=0.02 + 3e-4 * self.agents + 1e-5 * self.tenants,
            fleet=self.fleet,
            deadline=Duration(seconds=self.deadline),
        )
        receive = RoundDriver.receive

        def noting(driver: RoundDriver, agent: str, reply: Reply) -> None:
            recorder.note_reply(agent)
            receive(driver, agent, reply)

        with mock.patch.object(RoundDriver, "receive", noting):
            process.run(play(with_made_up_utilities(traffic, self.utility), options, recorder))
        return recorder.record


def _peak_mib() -> float:
    return rig.resident_bytes(peak=True) / 2**20
