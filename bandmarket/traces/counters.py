"""Counters, which rise with the traffic. One of 32 bits wraps to zero, and any may be reset."""

import numpy as np

from bandmarket.traces.notes import Notes
from bandmarket_runtime.arrays import Array
from bandmarket_runtime.errors import quoted

_WRAP = 2.0**32


def is_counter(values: Array) -> bool:
    """Whether values, in the order of their times, rise all but a few times, or rise and wrap."""
    changes = np.diff(values)
    if _mostly_rises(changes):
        return True
    if len(values) < 6 or not _WRAP / 2 < values.max() < _WRAP:
        return False
    # A counter that wraps every few samples jumps about, but what it gains changes little from one to the next.
    is_steady = np.median(np.abs(_shortest_way(np.diff(changes)))) < np.median(np.abs(_shortest_way(changes))) / 2
    return bool(is_steady) or _mostly_rises(np.where(changes < -_WRAP / 2, changes + _WRAP, changes))


def rates(name: str, times: Array, values: Array, notes: Notes) -> tuple[Array, Array]:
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


def _mostly_rises(changes: Array) -> bool:
    rises = np.count_nonzero(changes > 0)
    return bool(rises >= 5 and np.count_nonzero(changes < 0) <= rises / 20)


def _shortest_way(changes: Array) -> Array:
    """Each change as the shorter way round the counter's circle."""
    return (changes + _WRAP / 2) % _WRAP - _WRAP / 2
