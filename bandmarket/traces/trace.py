"""What goes into `read_trace`, and what comes out.

`Hints` go in. Out come a `Trace`, which is demand on a regular grid, and the `Notes` on how it was read; or else a
`TraceError`. Commands that only use a trace import this module alone.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from bandmarket_runtime.arrays import Array, Indices
from bandmarket_runtime.errors import ContentError
from controller.files.numbers import DecimalMark

DateOrder = Literal["dmy", "mdy", "ymd"]


@dataclass(frozen=True, kw_only=True)
class Hints:
    """What the user says about a file that leaves it open. Each field is an option in `cli/traces.py`."""

    unit: str | None = None
    columns: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    timezone: str | None = None
    date_order: DateOrder | None = None
    decimal: DecimalMark | None = None
    encoding: str | None = None
    sheet: str | None = None


class TraceError(ContentError):
    """A file that cannot be read as a trace. The message names the place."""


class Notes:
    """Facts by topic, each said once, and repairs with how often they were made.

    `read_trace` makes one and hands it to every stage. The user sees it in `Reading.describe`.
    """

    def __init__(self) -> None:
        self._facts: dict[tuple[str, str], None] = {}  # a set that keeps its order
        self._repairs: Counter[str] = Counter()

    def say(self, topic: str, fact: str) -> None:
        self._facts[topic, fact] = None

    def doubt(self, guess: str) -> None:
        """A guess that is good enough for a replay, but not for a bill: `import` refuses it. It names the fix."""
        self.say("doubt", guess)

    @property
    def doubts(self) -> tuple[str, ...]:
        return tuple(fact for topic, fact in self._facts if topic == "doubt")

    def repair(self, what: str, times: int = 1) -> None:
        self._repairs[what] += times

    def __iter__(self) -> Iterator[tuple[str, str]]:
        yield from self._facts
        yield from (("repair", f"{what}: {times:,}") for what, times in self._repairs.items() if times)


@dataclass(frozen=True, eq=False)
class Trace:
    """Row t of `mbps` is the demand from `start + t·step` on, in seconds since the epoch; a column per series.

    `doubts` are the reader's guesses that `import` refuses. `unit_assumed` says that nobody named the unit.
    """

    names: tuple[str, ...]
    start: float
    step: float
    mbps: Array
    doubts: tuple[str, ...] = ()
    unit_assumed: bool = False

    def only(self, columns: Sequence[int]) -> Self:
        """With these series alone."""
        return replace(self, names=tuple(self.names[column] for column in columns), mbps=self.mbps[:, columns])

    def measured_rows(self) -> Indices:
        """Those in which some series has a sample."""
        return np.flatnonzero(~np.isnan(self.mbps).all(axis=1))

    def per_period(self, seconds: float, peak: bool = False) -> "Trace":
        """The mean, or the peak, of the samples of each clock-aligned period.

        Where periods are shorter than the step, a sample fills its own period and those before the next sample's.
        """
        edges = ((self.start + self.step * np.arange(len(self.mbps) + 1)) // seconds).astype(np.intp)
        if seconds <= self.step:
            mbps = np.repeat(self.mbps, np.diff(edges), axis=0)
        else:
            _, firsts = np.unique(edges[:-1], return_index=True)
            mbps = np.fmax.reduceat(self.mbps, firsts) if peak else _means(self.mbps, firsts)
        return Trace(self.names, float(edges[0] * seconds), float(seconds), mbps)


def _means(samples: Array, firsts: Indices) -> Array:
    """The mean of what was measured in each run of rows."""
    measured = ~np.isnan(samples)
    total = np.add.reduceat(np.where(measured, samples, 0), firsts)
    count = np.add.reduceat(measured, firsts, dtype=np.int32)
    means: Array = np.divide(total, count, out=np.full(total.shape, np.nan), where=count > 0)
    return means
