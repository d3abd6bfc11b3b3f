"""The shapes of a statement's plot. The template draws them; matplotlib would take minutes for a large pool.

A month of daily peaks is unreadable in one row, so it is drawn in strips of a week, on one scale.
The drawing is stretched to fit any width, so its labels are placed by percentages, outside the SVG.
"""

import math
from dataclasses import dataclass

import numpy as np

from bandmarket.reporting.statements.tables import LocalTime
from bandmarket_runtime.arrays import Array
from bandmarket_runtime.config import Duration
from controller.billing.itemised import TenantItems

_STRIP_STEPS = 7 * 24
_MOST_STEPS = 5 * _STRIP_STEPS  # so a whole month has steps of an hour
_HEIGHT = 1000
_MOST_LABELS = 4
_DAY_MS = 86_400_000
_HEADROOM = 4  # a greedy sender's demand is cut off at this multiple of what it had, or it would flatten the rest


@dataclass(frozen=True, kw_only=True)
class Strip:
    lines: dict[str, str]
    """An SVG path for each of delivered, demand and promised."""
    short: list[int]
    """The steps that hold a short period."""
    x_labels: list[tuple[float, str]]


@dataclass(frozen=True, kw_only=True)
class Plot:
    strips: list[Strip]
    width: int
    """Of each strip, in steps."""
    height: int
    step: str
    cut_off: bool
    y_labels: list[tuple[float, str]]


def plot(tenant: TenantItems, time: LocalTime) -> Plot | None:
    """None if the tenant was never measured."""
    items, starts = tenant.items, tenant.starts
    measured = ~np.isnan(items["demand"])
    if not measured.any():
        return None
    first, end = int(starts[0]), int(tenant.ends[-1])
    longest = int((tenant.ends - starts).max())
    step = longest * math.ceil((end - first) / longest / _MOST_STEPS)
    length, steps = math.ceil((end - first) / step), (starts - first) // step
    counts = np.bincount(steps[measured], minlength=length)

    def means(mbps: Array) -> Array:
        sums = np.bincount(steps[measured], mbps[measured], minlength=length)
        return np.asarray(sums / np.where(counts > 0, counts, np.nan))

    series = {
        "delivered": means(items["delivered"]),
        "demand": means(items["demand"]),
        "promised": means(items["portion"] * items["demand"]),
    }
    wanted, had = float(np.nanmax(series["demand"])), float(np.nanmax(series["delivered"]))
    highest = max(min(wanted, _HEADROOM * max(had, items["rate"].max())), had) or wanted or 1.0
    tick = _round_step(highest / 3)
    ticks = math.ceil(highest / tick)
    top = ticks * tick
    heights = {name: _HEIGHT * (1 - np.minimum(mbps / top, 1)) for name, mbps in series.items()}
    short, width = np.unique(steps[items["short"]]).tolist(), min(length, _STRIP_STEPS)
    strips = [
        Strip(
            lines={name: _path(line[left : left + width]) for name, line in heights.items()},
            short=[place - left for place in short if left <= place < left + width],
            x_labels=_x_labels(first + left * step, width, step, time),
        )
        for left in range(0, length, width)
    ]
    return Plot(
        strips=strips,
        width=width,
        height=_HEIGHT,
        step=str(Duration(milliseconds=step)),
        cut_off=wanted > top,
        y_labels=[(100 * (1 - number / ticks), f"{number * tick:,.10g}") for number in range(ticks + 1)],
    )


def _path(heights: Array) -> str:
    """A level line for each step, joined to the one before. It breaks where nothing was measured."""
    parts, joined = [], False
    for step, height in enumerate(heights.tolist()):
        if math.isnan(height):
            joined = False
        else:
            parts.append(f"V{height:.0f}h1" if joined else f"M{step} {height:.0f}h1")
            joined = True
    return "".join(parts)


def _round_step(least: float) -> float:
    power = 10.0 ** math.floor(math.log10(least))
    return next((factor * power for factor in (1, 2, 5) if factor * power >= least), 10 * power)


def _x_labels(first: int, width: int, step: int, time: LocalTime) -> list[tuple[float, str]]:
    length = width * step
    midnights = [instant for instant in time.midnights.tolist() if first <= instant < first + length]
    if midnights and length >= 2 * _DAY_MS:
        labels = {instant: time.day(instant) for instant in midnights[:: math.ceil(length / _DAY_MS / _MOST_LABELS)]}
    else:
        labels = {
            instant: time.moment(instant) for instant in range(first, first + length, math.ceil(width / 3) * step)
        }
    return [(100 * (instant - first) / length, text) for instant, text in labels.items()]
