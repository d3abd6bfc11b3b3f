"""Time the stages of a controller's cycles, and watch for stalls of its event loop."""

import asyncio
import contextlib
import time
from collections import defaultdict
from collections.abc import Iterator

from controller.monitoring.metrics import Metrics

_TICK_SECONDS = 0.002
_FIRST_STAGE, _LAST_STAGE = "observe", "upkeep"


class StageWatch:
    """Steps in between a cycle and its `Metrics.stage`."""

    def __init__(self, metrics: Metrics, *, watch_stalls: bool) -> None:
        self.began: dict[str, float] = {}
        self.seconds: dict[str, list[float]] = defaultdict(list)
        self.stalls: dict[str, float] = defaultdict(float)
        """The longest of each stage. One that spans several stages counts in full for each."""
        self._watch_stalls = watch_stalls
        self._since_tick: list[str] = []  # the stages that have run since the last tick
        self._ticked_at = 0.0
        self._timer: asyncio.TimerHandle | None = None
        self._measured_stage = metrics.stage
        metrics.stage = self._stage  # type: ignore[method-assign]

    @contextlib.contextmanager
    def _stage(self, name: str) -> Iterator[None]:
        began = self.began[name] = time.perf_counter()
        if name == _FIRST_STAGE:  # between cycles, the loop does the demo's own work
            self._since_tick = []
            self._tick()
        self._since_tick.append(name)
        with self._measured_stage(name):
            yield
        self.seconds[name].append(time.perf_counter() - began)
        if name == _LAST_STAGE and self._timer:
            self._timer.cancel()
            self._note_stall()

    def _tick(self) -> None:
        if self._watch_stalls:
            self._note_stall()
            self._timer = asyncio.get_running_loop().call_later(_TICK_SECONDS, self._tick)

    def _note_stall(self) -> None:
        now = time.perf_counter()
        for name in self._since_tick:
            self.stalls[name] = max(self.stalls[name], now - self._ticked_at - _TICK_SECONDS)
        self._since_tick, self._ticked_at = self._since_tick[-1:], now
