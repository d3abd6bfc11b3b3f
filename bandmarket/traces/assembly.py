"""Make one trace of the series that were read, in which no traffic is counted twice.

Every format passes through here. `measures` has judged the series by their names; this module judges them by their
values, which also works for headings in any language. In order:

    the speed of a link      a round constant above all the rest      refused until --column chooses
    a mirrored direction     nothing but negative values              made positive; refused beside positive series
    a copy                   another's name and its values            left out
    stray times              a few, far from all the others           left out, since they would stretch the grid
    a total                  the sum of the rest, row by row          left out, once `grid` has lined up the rows

Real tenants can agree by chance, above all when they are idle or constant. So a series is left out only on good
evidence, and the notes name it. On weaker evidence it is kept, with a caution.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bandmarket.traces import grid, measures
from bandmarket.traces.measures import meaning
from bandmarket.traces.series import Series, distinct_times
from bandmarket.traces.trace import Hints, Notes, Trace
from bandmarket_runtime.arrays import Array
from bandmarket_runtime.errors import listed, quoted

_ROUNDING = 0.005  # how far a total may be from the sum of its parts
_LINK_SPEEDS = {speed * 10.0**power for speed in (1, 2.5, 4) for power in range(3, 12)}  # in Mbit/s down to bit/s
_MOST_TIMES = 0.95  # the share of rows in which a total must agree with its parts
_FEWEST_VALUES = 8  # different ones, for an agreement between series to be no accident
# What spreadsheets and pandas add to the name of a repeated column: acme.1, acme (2), acme_y, Copy of acme
_COPY_MARK = re.compile(r"^copy of |(\.\d| ?\(\d+\)|_[2xy]|[ _-]+\(?(copy|dup|duplicate)\)?)$", re.IGNORECASE)

# A stray time lies beyond a silence that is longer than both of these.
_FAR_STEPS = 100
_FAR_SECONDS = 6 * 3600
_MOST_STRAYS = 10  # at each end
_TIMES_PER_STRAY = 10  # so that a short file does not lose much of itself


def assemble(found: list[Series], hints: Hints, notes: Notes) -> Trace:
    names = [series.name for series in found]
    # Each file's names have passed this check, but two files of a folder may be `acme in` and `acme out`.
    if not measures.takes_several(hints.columns):
        measures.check_names(names)
    if measures.has_both_directions(names):
        notes.say("caution", "inbound and outbound traffic are added together; --column can choose one of them")
    if not hints.columns:
        _refuse_link_speeds(found)
    found = _upright(found, hints, notes)
    found = _without_copies(found, notes)
    found = _without_stray_times(found, notes)
    trace = _without_totals(grid.lay(found, notes), hints, notes)
    assumed = all(series.unit is None for series in found)
    return replace(trace, doubts=notes.doubts, unit_assumed=assumed)


def _refuse_link_speeds(found: list[Series]) -> None:
    """Under whatever name: traffic never stays at exactly 1000 while all the rest moves below it."""
    flat = {series for series in found if series.values[0] in _LINK_SPEEDS and np.ptp(series.values) == 0}
    rest = [series for series in found if series not in flat]
    if flat and any(_variety(_some_rows(series.values)) >= _FEWEST_VALUES for series in rest):
        speed = max(flat, key=lambda series: series.values[0])
        if not any((series.values > speed.values[0]).any() for series in rest):
            problem = f"{quoted(speed.name)} never changes, like the speed of a link"
            raise measures.ask(problem, [series.name for series in rest])


def _upright(found: list[Series], hints: Hints, notes: Notes) -> list[Series]:
    """Graphs draw one direction below the axis, and export it so."""
    mirrored = [series for series in found if _is_mirrored(series.values)]
    if not mirrored:
        return found
    names = [series.name for series in mirrored]
    if any((series.values > 0).any() for series in found):
        if not measures.takes_several(hints.columns):
            raise measures.ask(
                f"draws {listed(names, 4)} as negative, so it holds two directions", [series.name for series in found]
            )
        notes.say("caution", "traffic drawn as negative is added to the rest; --column can choose one direction")
    notes.say("values", f"drawn as negative, and read as positive: {listed(names, 4)}")
    turned = {series: replace(series, values=np.abs(series.values)) for series in mirrored}
    return [turned.get(series, series) for series in found]


def _is_mirrored(values: Array) -> bool:
    """A constant -1 is no traffic, but a mark for no data."""
    return not (values > 0).any() and bool(((values < 0) & (values != -1) & np.isfinite(values)).any())


def _without_copies(found: list[Series], notes: Notes) -> list[Series]:
    """Drop a series that repeats another's name and values. One that repeats only the values may be a tenant."""
    by_name: dict[tuple[str, bytes], Series] = {}
    by_values: dict[bytes, Series] = {}
    copies, twins = set(), []
    for series in found:
        some = _some_rows(series.values)
        namesake = by_name.setdefault((_COPY_MARK.sub("", series.name).casefold(), some.tobytes()), series)
        twin = by_values.setdefault(some.tobytes(), series)
        if namesake is not series and _variety(series.values) > 1 and _are_equal(namesake, series):
            copies.add(series)
        elif twin is not series and _variety(some) >= _FEWEST_VALUES and _are_equal(twin, series):
            twins.append(f"{series.name} = {twin.name}")
    if copies:
        notes.say("unused", f"copies of other series: {listed([series.name for series in found if series in copies])}")
    if twins:
        notes.say("caution", f"series with the same values are each counted: {listed(twins, 4)}; --column can choose")
    return [series for series in found if series not in copies]


def _are_equal(one: Series, other: Series) -> bool:
    return np.array_equal(one.values, other.values, equal_nan=True) and np.array_equal(one.times, other.times)


def _without_stray_times(found: list[Series], notes: Notes) -> list[Series]:
    """Drop the few times that lie far before or after all the others, as from a clock that was not yet set."""
    distinct = distinct_times(found)
    times = np.unique(np.concatenate(list(distinct.values())))
    most = min(len(times) // _TIMES_PER_STRAY, _MOST_STRAYS)
    if not most:
        return found
    intervals = np.diff(times)
    # Each of these counts the times before a long silence.
    breaks = np.flatnonzero(intervals > max(_FAR_STEPS * np.median(intervals), _FAR_SECONDS)) + 1
    if np.sum((breaks > most) & (breaks < len(times) - most)) > most:
        return found  # long silences are usual in this file
    start = breaks[breaks <= most].max(initial=0)
    stop = breaks[breaks >= len(times) - most].min(initial=len(times))
    strays = np.concatenate([times[:start], times[stop:]])
    if not len(strays):
        return found
    notes.say(
        "caution", f"times far from all the others are left out: {len(strays)}, such as {grid.in_utc(strays[0])} UTC"
    )
    near = {key: (own >= times[start]) & (own <= times[stop - 1]) for key, own in distinct.items()}
    kept = {key: own[near[key]] for key, own in distinct.items()}
    return [
        replace(series, times=kept[id(series.times)], values=series.values[near[id(series.times)]])
        for series in found
        if len(kept[id(series.times)])
    ]


def _without_totals(trace: Trace, hints: Hints, notes: Notes) -> Trace:
    totals = [column for column in _totals(trace) if trace.names[column] not in hints.columns]
    kept = sorted(set(range(len(trace.names))) - set(totals))
    if totals:
        notes.say("unused", f"the total of the other series: {listed([trace.names[column] for column in totals])}")
        trace = trace.only(kept)
    suspects = [name for name in trace.names if "total" in meaning(name).kinds]
    if 0 < len(suspects) < len(trace.names):
        notes.say("caution", f"{quoted(suspects[0])} is named like a total but read as a tenant; --column can choose")
    return trace


def _totals(trace: Trace) -> Sequence[int]:
    """The columns that are called a total and cover all the rest; or else one that is the sum of the rest."""
    if len(trace.names) < 2:
        return []
    mbps = np.nan_to_num(_some_rows(trace.mbps))
    named = [column for column, name in enumerate(trace.names) if meaning(name).is_total]
    if 0 < len(named) < len(trace.names):
        rest = np.delete(mbps, named, axis=1).sum(axis=1)
        return [column for column in named if _is_sum(mbps[:, column], rest) or _covers(mbps[:, column], rest)]
    second, largest = np.argsort(mbps.sum(axis=0))[-2:].tolist()
    whole = mbps[:, largest]
    if _variety(whole) < _FEWEST_VALUES or not _is_sum(whole, mbps.sum(axis=1) - whole):
        return []
    # Tenants that are multiples of one another can add up by chance, as 1 + 2 = 3.
    shares = mbps[whole > 0, second] / whole[whole > 0]
    return [largest] if np.ptp(shares) > 4 * _ROUNDING or "total" in meaning(trace.names[largest]).kinds else []


def _is_sum(whole: Array, parts: Array) -> bool:
    busy = whole > 0
    return bool(busy.any() and np.mean(np.isclose(whole[busy], parts[busy], rtol=_ROUNDING)) >= _MOST_TIMES)


def _covers(whole: Array, parts: Array) -> bool:
    """A total may include series that the file leaves out, and may be rounded."""
    return bool(np.ptp(whole) > 0 and np.mean(whole >= 0.95 * parts) >= _MOST_TIMES)


def _some_rows(values: Array) -> Array:
    """Enough rows to judge by, spread over all."""
    return values[:: len(values) // 256 + 1]


def _variety(values: Array) -> int:
    """How many different values there are, without gaps and negative ones."""
    return len({value for value in values.tolist() if value >= 0})
