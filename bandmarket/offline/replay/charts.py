"""The charts of a replay's report. Each function draws one on an empty figure, and `report` calls it for each width.

They stand apart from `findings` because matplotlib is slow to import.
"""

from datetime import timedelta
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from numpy.typing import ArrayLike

from bandmarket.offline.replay.scores import Result
from bandmarket.reporting.report import ACCENT, BAD, DEMAND, MUTED, TEXT, is_narrow
from bandmarket.reporting.sections import Section
from bandmarket_runtime.arrays import Array

_CLOSE_UP = timedelta(days=2)


def sections(result: Result) -> list[Section]:
    close_up = max(_CLOSE_UP // result.history.duration(1), 2)
    flooded = Section(
        "Promised and delivered",
        "Above, all tenants together. Below, how much of the promise was not delivered.",
        draw=partial(_received, result),
    )
    timeline = Section(
        "Demand and reservation",
        "Red marks the periods in which guaranteed demand exceeded the reservation. Times are UTC.",
        draw=partial(_timeline, result, result.scored),
    )
    end = Section(
        "The end, close up", "The last two measured days.", draw=partial(_timeline, result, slice(-close_up, None))
    )
    trade_off = Section(
        "Bandwidth against reliability",
        "Nearer the lower left is better. The dashed line is the target, and the bar is bandmarket's interval.",
        draw=partial(_trade_off, result),
    )
    violations = Section(
        "Violations so far",
        "A policy that keeps its promise stays near the dashed line, or below it.",
        draw=partial(_violations, result),
    )
    return [
        *([flooded] if result.periods[-1].fluid else []),
        timeline,
        *([end] if result.interval.periods > close_up else []),
        trade_off,
        violations,
    ]


class _Times:
    """The time axis of some periods. A line that is drawn through `broken` leaves unmeasured periods blank."""

    def __init__(self, result: Result, span: slice) -> None:
        rows = result.history.rows[1:][span]
        self.starts: Array = date2num([replayed.period.start for replayed in result.periods[span]])
        self._breaks = np.flatnonzero(np.diff(rows) > 1) + 1
        self.axis = np.insert(self.starts, self._breaks, self.starts[self._breaks - 1])

    def broken(self, values: ArrayLike) -> Array:
        return np.insert(np.asarray(values, dtype=float), self._breaks, np.nan)


def _received(result: Result, figure: Figure) -> None:
    truths = [period.fluid.truth for period in result.periods[result.scored] if period.fluid]
    times = _Times(result, result.scored)
    above, below = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    for name, colour, width in (("demand", DEMAND, 0.7), ("delivered", ACCENT, 1.2), ("promised", TEXT, 0.6)):
        totals = times.broken([getattr(truth, name).sum() for truth in truths])
        above.plot(times.axis, totals, color=colour, linewidth=width, label=name)
    above.set(ylabel="Mbit/s", ylim=(0, None))
    below.fill_between(times.axis, times.broken([truth.undelivered.sum() for truth in truths]), step="mid", color=BAD)
    below.set(ylabel="undelivered", ylim=(0, None))
    _date_axis(below, figure)


def _trade_off(result: Result, figure: Figure) -> None:
    axes = figure.subplots()
    for score, marker in zip(result.scores, "osD^v", strict=True):
        size = 110 if score is result.ours else 45
        point = score.violations, score.reserved_over_demand
        axes.scatter(*point, s=size, marker=marker, label=score.policy, zorder=3, clip_on=False)
    axes.hlines(
        result.ours.reserved_over_demand, result.interval.low, result.interval.high, ACCENT, linewidth=4, alpha=0.35
    )
    axes.axvline(result.epsilon, color=MUTED, linestyle="--")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.locator_params(axis="x", nbins=5)
    axes.set(xlabel="periods violated", ylabel="reserved over demand", xlim=(0, None))


def _timeline(result: Result, span: slice, figure: Figure) -> None:
    axes, times = figure.subplots(), _Times(result, span)
    demand, reserved = result.demand_mbps[span], result.ours.reserved_mbps[span]
    over = result.ours.violated[span]
    axes.fill_between(
        times.axis, times.broken(reserved), step="mid", color=ACCENT, alpha=0.35, linewidth=0, label="reservation"
    )
    axes.step(times.axis, times.broken(demand), where="mid", color=DEMAND, linewidth=0.8, label="guaranteed demand")
    axes.plot(times.starts[over], demand[over], "o", color=BAD, markersize=3.5, label="violation")
    axes.set(ylabel="Mbit/s", ylim=(0, None))
    _date_axis(axes, figure)


def _violations(result: Result, figure: Figure) -> None:
    axes, times = figure.subplots(), _Times(result, result.scored).starts
    for score in result.scores:
        count = score.violated[result.scored].cumsum()
        axes.step(times, count, where="post", linewidth=2.4 if score is result.ours else 1, label=score.policy)
    axes.plot(times, result.epsilon * np.arange(1, len(times) + 1), "--", color=MUTED, label="target")
    axes.set(ylabel="periods")
    _date_axis(axes, figure)


def _date_axis(axes: Axes, figure: Figure) -> None:
    locator = AutoDateLocator(minticks=2, maxticks=5) if is_narrow(figure) else AutoDateLocator()
    axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    axes.margins(x=0)
