"""Lay series of any steps and offsets on one regular grid, in Mbit/s.

A series does not say what its step is, and pollers run late and miss samples. So its step is taken to be the shortest
interval that is common in it. The grid has the finest of these steps, since a coarser one would hide peaks.

    samples    x    x     x        x x   x        jitter, a missed poll and an extra one
    rows       |    |    |    |    |    |
    column     x    x    x   NaN  mean  x

Most series lie exactly on the grid and are copied. The others are repaired, and each repair is counted in the notes.

Amounts, such as the bytes of each step, need more care than rates. Two in one step are parts of it, so they are added
and not averaged. And they are divided by the step, so amounts that show no steady step are refused.
"""

from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from bandmarket.traces import limits, names
from bandmarket.traces.series import Series, distinct_times, in_mbps, in_mbps_if_ordinary
from bandmarket.traces.trace import Notes, Trace, TraceError
from bandmarket_runtime.arrays import Array, Indices
from bandmarket_runtime.errors import quoted

_FEWEST_INTERVALS = 3  # for a series to show a step of its own
# One stray timestamp, years away, would make a vast and empty grid. Past both of these limits it is refused.
_SMALL_GRID = 1_000_000
_MOST_CELLS_PER_SAMPLE = 200

_JITTER = 0.3  # how far a poll may be early or late, in steps
_FEWEST_FOR_REGULARITY = 20  # intervals between amounts, to judge whether they keep a step


def lay(found: list[Series], notes: Notes) -> Trace:
    """A column for each series. Rates that fall on one row are averaged, amounts added, and an empty row is NaN."""
    step, steps = _steps(found)
    start = _start(found, step)
    _check_regular([series for series, own in zip(found, steps, strict=True) if own == step], step)
    # The last sample of a series with a longer step fills further rows.
    ends = {(id(series.times), own): series.times for series, own in zip(found, steps, strict=True)}
    last = max(times.max() + own - step for (_, own), times in ends.items())
    length = int((last - start) / step + 0.5) + 1
    _check_size(found, length)
    mbps = np.full((length, len(found)), np.nan)
    exact = {key: _exact_rows(times, start, step) for key, times in distinct_times(found).items()}
    for column, (series, own) in enumerate(zip(found, steps, strict=True)):
        rows = exact[id(series.times)]
        ordinary = None if rows is None or own > step else in_mbps_if_ordinary(series, own)
        if ordinary is None:
            mbps[:, column] = _repaired(series, own, start, step, length, notes)
        else:
            mbps[rows, column] = ordinary
    return Trace(names.tenant_ids([series.name for series in found], notes), start, step, mbps)


def in_utc(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M:%S}"


# The grid's step, start and size


def _steps(found: list[Series]) -> tuple[float, list[float]]:
    """The grid's step and each series' own. One with too few samples to show a step takes the grid's."""
    intervals = {key: np.diff(np.unique(times)) for key, times in distinct_times(found).items()}
    of_amounts = {id(series.times) for series in found if series.is_amounts}
    own = {
        key: _usual_interval(between, key in of_amounts)
        for key, between in intervals.items()
        if len(between) >= _FEWEST_INTERVALS
    }
    pooled = np.concatenate(list(intervals.values()))
    if not len(pooled):
        raise TraceError("has no series with two different times, so its step is unknown; export a longer span")
    step = min(own.values()) if own else _usual_interval(pooled)
    steps = (own.get(id(series.times), step) for series in found)
    # A step within 10% of the grid's differs only by jitter.
    return step, [own_step if own_step > 1.1 * step else step for own_step in steps]


def _usual_interval(intervals: Array, of_amounts: bool = False) -> float:
    """The shortest common interval, since gaps only lengthen them. Jitter around a round figure is taken for that."""
    short = np.quantile(intervals, 0.25, method="lower")
    near = _near(intervals, short)
    if of_amounts:
        near = _whole_steps(intervals, near)
    step = float(np.median(near))
    for figure in (60, 10, 5, 1):
        rounded = round(step / figure) * figure
        if rounded and abs(step - rounded) <= min(np.ptp(near), 0.1 * step):
            return float(rounded)
    return max(round(step, 3), 0.001)


def _near(intervals: Array, usual: float) -> Array:
    """Those in a band that is wide enough for jitter, and too narrow for the double that a missing sample leaves."""
    return intervals[(intervals > (1 - _JITTER) * usual) & (intervals < 1.45 * usual)]


def _whole_steps(intervals: Array, shortest: Array) -> Array:
    """Amounts may come several to a step. So a longer interval is the step, if it is clearly the commonest."""
    longer = _near(intervals, np.quantile(intervals, 0.6, method="lower"))
    is_commonest = len(longer) > max(len(shortest), 0.4 * len(intervals))
    return longer if is_commonest and len(intervals) >= _FEWEST_FOR_REGULARITY else shortest


def _check_regular(found: Sequence[Series], step: float) -> None:
    """Refuse amounts that come at no steady step, since the time that each one covers is then unknown."""
    distinct = distinct_times(series for series in found if series.is_amounts)
    if not distinct:
        return
    each = np.concatenate([np.diff(np.unique(times)) for times in distinct.values()])
    # Tenants that are seldom active show the step only together.
    together = np.diff(np.unique(np.concatenate(list(distinct.values()))))
    if _are_irregular(each / step) and _are_irregular(together / step):
        raise TraceError(
            "holds amounts at irregular times, so the time that each covers is unknown; sum them in equal steps,"
            " or, if they are rates, give --unit, such as B/s"
        )


def _are_irregular(steps: Array) -> bool:
    """Whether intervals, counted in steps, are often no whole number, or are another as often as one."""
    if len(steps) < _FEWEST_FOR_REGULARITY:
        return False
    whole = np.round(steps)
    off_the_step = np.mean((steps > 1) & (np.abs(steps - whole) > _JITTER))
    commonest_longer = np.unique(whole[whole > 1], return_counts=True)[1].max(initial=0)
    return bool(off_the_step > 0.15 or commonest_longer > 0.9 * np.sum(whole == 1))


def _start(found: list[Series], step: float) -> float:
    """The first time; or the clock's nearest step, if it is only jitter that parts them."""
    first = min(float(times.min()) for times in distinct_times(found).values())
    aligned = round(first / step) * step
    return aligned if abs(first - aligned) <= 0.02 * step else first


def _check_size(found: list[Series], length: int) -> None:
    """Before the grid is allocated."""
    cells = length * len(found)
    if cells > max(_SMALL_GRID, _MOST_CELLS_PER_SAMPLE * sum(len(series.times) for series in found)):
        times = np.unique(np.concatenate([series.times for series in found]))
        widest = int(np.diff(times).argmax())
        raise TraceError(
            f"is almost all gaps, the longest from {in_utc(times[widest])} to {in_utc(times[widest + 1])} UTC;"
            " remove any stray timestamp"
        )
    limits.check(cells, limits.CELLS, "cells (times × series)")


# One series on the grid


def _exact_rows(times: Array, start: float, step: float) -> Indices | None:
    """The row of each time, if they are in order and each lies on a row of its own."""
    offsets = (times - start) / step
    rows = _nearest(offsets)
    return rows if np.all(np.abs(offsets - rows) <= 0.01) and np.all(np.diff(rows) > 0) else None


def _nearest(offsets: Array) -> Indices:
    return np.maximum(np.floor(offsets + 0.5), 0).astype(np.intp)


def _repaired(series: Series, own: float, start: float, step: float, length: int, notes: Notes) -> Array:
    """The column of a series whose own step is `own`, however its samples lie."""
    times, values = in_mbps(series, own, notes)
    if _clocks_went_back(times, values, own):
        notes.doubt("one hour has two sets of values, which were averaged; if clocks went back, give --timezone")
    elif series.is_amounts:
        times, values = _added_within_steps(times, values, start, own, notes)
    _check_repeats(series.name, times, values, notes)
    offsets = (times - start) / step
    rows = _nearest(offsets)
    notes.repair("samples moved to the nearest step", int(np.sum(np.abs(offsets - rows) > 0.01)))
    notes.repair("samples that share a step averaged", int(np.sum((np.diff(rows) == 0) & (np.diff(times) > 0))))
    if own > step:
        notes.repair("series with a longer step spread over it")
        # Each sample fills the rows that its own step covers, up to the next sample's, and at least one.
        widths = np.maximum(np.minimum(_nearest(offsets + own / step), np.append(rows[1:], length)) - rows, 1)
        # Count the rows within each sample: widths of 3 and 2 give 0 1 2 0 1.
        within = np.arange(widths.sum()) - np.repeat(np.cumsum(widths) - widths, widths)
        rows, values = np.repeat(rows, widths) + within, np.repeat(values, widths)
    count = np.bincount(rows, minlength=length)
    column: Array = np.divide(np.bincount(rows, values, length), count, out=np.full(length, np.nan), where=count > 0)
    return column


def _clocks_went_back(times: Array, values: Array, step: float) -> bool:
    """Whether the times with rival values are those of exactly one hour."""
    repeated = times[1:] == times[:-1]
    if not repeated.any():
        return False
    rivals = np.unique(times[1:][repeated & (np.diff(values) != 0)])
    return bool(
        len(rivals) > 1 and np.ptp(rivals) + step == 3600 and len(rivals) * step > 2700 and np.ptp(times) > 3600
    )


def _check_repeats(name: str, times: Array, values: Array, notes: Notes) -> None:
    """A few repeats are overlapping exports. If most times have rival values, several series are being mixed."""
    repeated = np.diff(times) == 0
    rivals = times[1:][repeated & (np.diff(values) != 0)]
    if len(np.unique(rivals)) > max(2, (len(times) - repeated.sum()) / 2):
        raise TraceError(
            f"{quoted(name)} has several values at most of its times, such as {in_utc(rivals[0])} UTC;"
            " name the columns that tell its series apart with --label"
        )
    notes.repair("repeated samples merged", int(repeated.sum()) - len(rivals))
    notes.repair("different values at one time averaged (if clocks went back, give --timezone)", len(rivals))


def _added_within_steps(times: Array, values: Array, start: float, step: float, notes: Notes) -> tuple[Array, Array]:
    """One sample for the amounts that share a step. `times` are in order."""
    intervals = np.diff(times)
    if not (intervals < (1 - _JITTER) * step).any():
        return times, values
    # Exports that overlap repeat whole samples. Where repeats mostly differ, equal ones are parts like the others.
    samples = np.unique(np.column_stack([times, values]), axis=0)
    copies, parts = len(times) - len(samples), np.sum(np.diff(samples[:, 0]) == 0)
    if copies > parts:
        notes.repair("repeated samples merged", copies)
        times, values = samples.T
    # Samples that are nearly a step apart share a row only by jitter, unless the first is where the row begins.
    offsets = (times - start) / step
    rows = np.floor(offsets + _JITTER / 2)
    is_close = np.diff(offsets) < 1 - _JITTER
    follows_a_beginning = np.abs(offsets - rows)[:-1] < _JITTER / 2
    is_part = (np.diff(rows) == 0) & (is_close | follows_a_beginning)
    firsts = np.flatnonzero(np.append(True, ~is_part))
    notes.repair("amounts within one step added", int(is_part.sum()))
    return times[firsts], np.add.reduceat(values, firsts)
