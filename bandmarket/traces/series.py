"""The series that every format is read into, and their conversion to Mbit/s. `grid` comes next."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bandmarket.traces import counters
from bandmarket.traces.notes import Notes
from bandmarket.traces.trace import TraceError
from bandmarket.traces.units import EXAMPLES, MBPS, Unit
from bandmarket_runtime.arrays import Array
from bandmarket_runtime.errors import quoted

_MOST_MBPS = 1e12  # anything above is a corrupt value, not traffic
# A tenant that is often above the first of these rates is rare, and one above the second is a mistaken unit.
_DOUBTFUL_MBPS = 10_000
_IMPLAUSIBLE_MBPS = 400_000


@dataclass(frozen=True, eq=False)
class Series:
    """Samples in the file's order, at seconds since the epoch.

    `unit` is what the file or --unit states. Without one, the series is refused unless it `may_assume_mbps`.
    """

    name: str
    times: Array
    values: Array
    unit: Unit | None = None
    may_assume_mbps: bool = False

    @property
    def is_amounts(self) -> bool:
        return self.unit is not None and self.unit.per == "sample"


def distinct_times(found: Iterable[Series]) -> dict[int, Array]:
    """The arrays of times, each once and by its `id`. The columns of a wide table share one."""
    return {id(series.times): series.times for series in found}


def check_units(found: list[Series], notes: Notes) -> None:
    """Assume Mbit/s where that is safe, and ask where it is not."""
    for series in found:
        unit = series.unit
        if (unit is None or (unit.per == "sample" and not unit.given)) and _looks_like_a_counter(series):
            raise TraceError(
                f"{quoted(series.name)} keeps rising like a counter; give --unit bytes/counter, or the unit it is in"
            )
    unstated = [series for series in found if series.unit is None and (np.abs(series.values) > 0).any()]
    if not all(series.may_assume_mbps for series in unstated):
        raise TraceError(f"does not say what unit its values are in; give --unit, {EXAMPLES}")
    if unstated and any(series.unit for series in found):
        raise TraceError(f"states a unit, but not for {quoted(unstated[0].name)}; give --unit, or choose with --column")
    if not any(series.unit for series in found):
        notes.say("unit", "Mbit/s, ASSUMED because the file names none; if that is wrong, give --unit")


def in_mbps(series: Series, step: float, notes: Notes) -> tuple[Array, Array]:
    """The times and rates of the samples that can be used. `step` is the time that one sample stands for."""
    unit = series.unit or MBPS
    notes.repair("negative or infinite values made gaps", int(np.sum((series.values < 0) | (series.values == np.inf))))
    times, values = _usable(series)
    if unit.per == "counter":
        times, values = counters.rates(series.name, times, values, notes)
    scale = _scale(unit, step)
    absurd = values > _MOST_MBPS / scale
    notes.repair(f"values above {_MOST_MBPS:g} Mbit/s made gaps", int(absurd.sum()))
    kept = (values >= 0) & ~absurd
    mbps = values[kept] * scale
    _check_plausible(series, mbps, notes)
    return times[kept], mbps


def in_mbps_if_ordinary(series: Series, step: float) -> Array | None:
    """The quick way of `in_mbps`, for values that need no repair or check. They keep their order and their gaps."""
    unit = series.unit or MBPS
    scale = _scale(unit, step)
    if unit.per == "counter" or np.fmin.reduce(series.values) < 0:
        return None
    return None if np.fmax.reduce(series.values) > _DOUBTFUL_MBPS / scale else series.values * scale


def _scale(unit: Unit, step: float) -> float:
    return unit.megabits / step if unit.per == "sample" else unit.megabits


def _check_plausible(series: Series, mbps: Array, notes: Notes) -> None:
    """Bits or bytes a second that are read as Mbit/s come out far too large."""
    if mbps.max(initial=0) <= _DOUBTFUL_MBPS:
        return
    busy = float(np.quantile(mbps[mbps > 0], 0.9, method="lower"))
    reading = f"{quoted(series.name)} would run at {busy:,.0f} Mbit/s"
    if busy > _IMPLAUSIBLE_MBPS and series.unit and series.unit.given:
        notes.say("caution", f"some series run above {_IMPLAUSIBLE_MBPS:,} Mbit/s; check --unit")
    elif busy > _IMPLAUSIBLE_MBPS:
        raise TraceError(f"{reading}, which is implausible; give --unit, {EXAMPLES}")
    elif busy > _DOUBTFUL_MBPS and series.unit is None:
        notes.doubt(f"in the assumed unit some series run above {_DOUBTFUL_MBPS:,} Mbit/s; give --unit, {EXAMPLES}")


def _usable(series: Series) -> tuple[Array, Array]:
    kept = np.flatnonzero((series.values >= 0) & (series.values < np.inf))
    kept = kept[np.argsort(series.times[kept], kind="stable")]
    return series.times[kept], series.values[kept]


def _looks_like_a_counter(series: Series) -> bool:
    return bool((series.values > 1e5).any()) and counters.is_counter(_usable(series)[1])
