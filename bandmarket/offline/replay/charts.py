"""The charts of a replay's report."""

from datetime import timedelta
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from bandmarket.offline.replay.scores import Result, violated
from bandmarket.reporting.sections import Section
from bandmarket_runtime.arrays import Array

_CLOSE_UP = timedelta(days=2)


def sections(result: Result) -> list[Section]:
    close_up = slice(-max(_CLOSE_UP // result.steps[0].period.length, 2), None)
    flooded = Section(
        "Promised and received",
        "Above, all tenants together. Below, how much of the promise was not delivered.",
        draw=partial(_received, result),
    )
    usual = [
        Section(
            "Bandwidth against reliability",
            "Nearer the lower left is better. The dashed line is the target ε.",
            draw=partial(_trade_off, result),
        ),
        Section(
            "Demand and reservation",
            "Red marks the periods in which guaranteed demand exceeded the reservation.",
            draw=partial(_timeline, result, result.scored),
        ),
        Section("The end, close up", "The last two days, or all there is.", draw=partial(_timeline, result, close_up)),
        Section(
            "Violations so far",
            "A policy that keeps its promise stays near the dashed line, or below it.",
            draw=partial(_violations, result),
        ),
    ]
    return [flooded, *usual] if result.steps[-1].fluid else usual


def _received(result: Result, figure: Figure) -> None:
    truths = [step.fluid.truth for step in result.steps[result.scored] if step.fluid]
    times = date2num([step.period.start for step in result.steps[result.scored]])
    above, below = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    above.plot(times, [truth.demand.sum() for truth in truths], color="grey", linewidth=0.6, label="demand")
    above.plot(times, [truth.delivered.sum() for truth in truths], linewidth=0.8, label="delivered")
    above.plot(times, [truth.promised.sum() for truth in truths], color="#222", linewidth=0.6, label="promised")
    above.set(ylabel="Mbit/s", ylim=(0, None))
    below.fill_between(times, [truth.undelivered.sum() for truth in truths], step="mid", color="#d00")
    below.set(ylabel="undelivered", ylim=(0, None))
    _date_axis(below)
    figure.legend(loc="outside upper right", ncols=3)


def _trade_off(result: Result, figure: Figure) -> None:
    axes = figure.subplots()
    for score in result.scores:
        size = 110 if score is result.ours else 45
        axes.scatter(score.violations, score.reserved_over_demand, s=size, label=score.policy, zorder=3, clip_on=False)
    axes.axvline(result.epsilon, color="grey", linestyle="--")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set(xlabel="periods violated", ylabel="reserved over demand", xlim=(0, None))
    figure.legend(loc="outside right center")


def _timeline(result: Result, span: slice, figure: Figure) -> None:
    axes, times = _over_time(result, span, figure)
    demand, reserved = result.demand_mbps[span], result.ours.reserved_mbps[span]
    over = violated(demand, reserved) > 0
    axes.fill_between(times, reserved, step="mid", alpha=0.3, linewidth=0, label="reservation K")
    axes.step(times, demand, where="mid", color="#222", linewidth=0.6, label="guaranteed demand")
    axes.plot(times[over], demand[over], "o", color="#d00", markersize=3.5, label="violation")
    axes.set(ylabel="Mbit/s", ylim=(0, None))
    figure.legend(loc="outside upper right", ncols=3)


def _violations(result: Result, figure: Figure) -> None:
    axes, times = _over_time(result, result.scored, figure)
    for score in result.scores:
        count = violated(result.demand_mbps, score.reserved_mbps)[result.scored].cumsum()
        axes.plot(times, count, linewidth=2.4 if score is result.ours else 1, label=score.policy)
    axes.plot(times, result.epsilon * np.arange(1, len(times) + 1), "--", color="grey", label="target ε")
    axes.set(ylabel="periods")
    figure.legend(loc="outside right center")


def _over_time(result: Result, span: slice, figure: Figure) -> tuple[Axes, Array]:
    axes = figure.subplots()
    _date_axis(axes)
    return axes, date2num([step.period.start for step in result.steps[span]])


def _date_axis(axes: Axes) -> None:
    locator = AutoDateLocator()
    axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    axes.margins(x=0)
