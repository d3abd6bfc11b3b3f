"""The series that every format is read into, and their conversion to Mbit/s.

A series holds rates, amounts (the bytes of each step) or a counter (the bytes since some start). Its unit says which.
A mistake here is wrong by a factor of 8, of the step or of millions, so a unit is checked twice:

- `check_units`, once a file is read, asks for --unit if none is stated or if the values rise like a counter;
- `in_mbps`, once `grid` knows the step, converts the values, and asks if no tenant could have such a rate.

A value that cannot be traffic, such as a negative one, becomes a gap and never a zero: nothing is known of that time.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bandmarket.traces.trace import Notes, TraceError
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
        times, values = _counter_rates(series.name, times, values, notes)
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
    """The Mbit/s that a value of 1 stands for. A counter's values must first be made gains per second."""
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
    """The times and values in the order of time, without gaps, and without negative or infinite values."""
    kept = np.flatnonzero((series.values >= 0) & (series.values < np.inf))
    kept = kept[np.argsort(series.times[kept], kind="stable")]
    return series.times[kept], series.values[kept]


# Counters rise with the traffic. One of 32 bits wraps to zero, and any may be reset.

_WRAP = 2.0**32


def _looks_like_a_counter(series: Series) -> bool:
    """Only large values count, since a rate in Mbit/s may well rise all through a short file."""
    return bool((series.values > 1e5).any()) and _is_counter(_usable(series)[1])


def _is_counter(values: Array) -> bool:
    """Whether values, in the order of their times, rise all but a few times, or rise and wrap."""
    changes = np.diff(values)
    if _mostly_rises(changes):
        return True
    if len(values) < 6 or not _WRAP / 2 < values.max() < _WRAP:
        return False
    # A counter that wraps every few samples jumps about, but what it gains changes little from one to the next.
    is_steady = np.median(np.abs(_shortest_way(np.diff(changes)))) < np.median(np.abs(_shortest_way(changes))) / 2
    return bool(is_steady) or _mostly_rises(np.where(changes < -_WRAP / 2, changes + _WRAP, changes))


def _mostly_rises(changes: Array) -> bool:
    rises = np.count_nonzero(changes > 0)
    return bool(rises >= 5 and np.count_nonzero(changes < 0) <= rises / 20)


def _shortest_way(changes: Array) -> Array:
    """Each change as the shorter way round the counter's circle."""
    return (changes + _WRAP / 2) % _WRAP - _WRAP / 2


def _counter_rates(name: str, times: Array, values: Array, notes: Notes) -> tuple[Array, Array]:
    """The gain per second from each sample to the next. It is negative or NaN where it cannot be known."""
    times, first = np.unique(times, return_index=True)
    gains, seconds = np.diff(values[first]), np.diff(times)
    if (gains < 0).any() and values.max() < _WRAP:
        gains = _unwrapped(name, gains, seconds, notes)
    notes.repair("counter resets made gaps", int(np.sum(gains < 0)))
    return times[:-1], gains / seconds


def _unwrapped(name: str, gains: Array, seconds: Array, notes: Notes) -> Array:
    """A fall is a wrap if the rate that this implies is like the others. Otherwise it is a reset."""
    fastest = np.max(gains / seconds)
    wraps = (gains < 0) & ((gains + _WRAP) / seconds <= 2 * fastest)
    if not wraps.any():
        return gains
    notes.repair("wraps of a 32-bit counter undone", int(wraps.sum()))
    gains = np.where(wraps, gains + _WRAP, gains)
    # Where samples are missing, the counter may have gone all the way round unseen.
    unseen = (seconds > 1.5 * np.median(seconds)) & (fastest * seconds >= _WRAP)
    notes.repair("spans in which a 32-bit counter may have wrapped unseen made gaps", int(unseen.sum()))
    if np.any(gains[~unseen] > 0.9 * _WRAP):
        notes.doubt(
            f"the 32-bit counter {quoted(name)} may wrap more than once in a step, which reads too low;"
            " export a 64-bit counter, such as ifHCOutOctets"
        )
    return np.where(unseen, np.nan, gains)
