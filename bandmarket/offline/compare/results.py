"""A study as the user sees it: tables for people, JSON for programs, and a report.

The first table is the paper's Table I: every contender on the first period. The second sums up all periods. The report
adds the counterparts of the paper's Figures 3 to 7, each drawn by one function at the end of this module.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from bandmarket.offline.compare.contenders import PAPER_STOP, SAMPLED_FROM
from bandmarket.offline.compare.study import FINE_STOP, MOST_TENANTS_ADVISED, Study, Trial
from bandmarket.reporting import report
from bandmarket.reporting.report import MUTED, is_narrow, panels
from bandmarket.reporting.sections import Section, Table, as_text, counted
from bandmarket_runtime.arrays import Array
from pricing.certificate import TOLERANCE

_MARGINS = (1e-6, 1e6)
_GAPS = (1e-9, 10)
_UTILITIES = {"paper": "concave, w₁ = w₂ = 1", "linear": "linear, w₁ = 1, w₂ = 0", "given": "this data's utilities"}
_THRESHOLD: dict[str, Any] = {"color": MUTED, "linestyle": ":", "linewidth": 1}


@dataclass(frozen=True)
class Comparison:
    study: Study

    def tables(self) -> list[Section]:
        if len(self.study.periods) > 1:
            return [_first_period(self.study), _all_periods(self.study)]
        return [_first_period(self.study)]

    def describe(self) -> str:
        sections = [*self.tables(), Section("The sampling rule", _advice(self.study))]
        return "\n\n".join([_summary(self.study), *map(as_text, sections)]) + "\n"

    def to_json(self) -> dict[str, Any]:
        study = self.study
        return {
            "origin": study.origin,
            "tenants": len(study.first.tenants),
            "advice": {"algorithm": study.advice and study.advice.algorithm, "reason": _advice(study)},
            "sweep": [_trial_json(trial) for trial in study.sweep],
            "periods": [
                {"optimum": _finite(optimum), "methods": [_trial_json(trial) for trial in trials]}
                for optimum, trials in zip(study.optima, study.periods, strict=True)
            ],
        }

    def write_report(self, path: Path) -> None:
        report.write(path, "The methods compared", _summary(self.study), [*self.tables(), *_figures(self.study)])


def _summary(study: Study) -> str:
    sizes = f"{counted(len(study.first.tenants), 'tenant')}, {counted(len(study.periods), 'period')}"
    capacity = study.first.market.capacity
    limit = f", under a capacity of {capacity:,.6g} Mbit/s" if capacity < math.inf else ""
    return f"{study.origin}: {sizes}{limit}."


def _advice(study: Study) -> str:
    if study.advice is None:
        return f"The sampling rule is not run for more than {MOST_TENANTS_ADVISED} tenants."
    if study.advice.algorithm is not None and study.advice.inverse is None:
        return f"{study.advice.reason} Propositions 4 and 5 do not apply: the cost's Hessian is singular."
    return study.advice.reason


def _trial_json(trial: Trial) -> dict[str, Any]:
    return {
        "method": trial.contender.method,
        "parameter": trial.contender.parameter,
        "iterations": trial.attempt.iterations,
        "messages": trial.attempt.messages,
        "seconds": trial.seconds,
        "welfare": _finite(trial.welfare),
        "true_gap": _finite(trial.gap),
        "stopped": trial.attempt.stopped,
        "sees_capacity": trial.contender.sees_capacity,
        "rationed": trial.rationed,
    }


def _finite(figure: float) -> float | None:
    """The welfare of a method that fails can overflow, and JSON has no infinity."""
    return figure if math.isfinite(figure) else None


def _first_period(study: Study) -> Section:
    header = ("method", "parameter", "iterations", "messages", "time, ms", "welfare", "true gap")
    rows = [
        (
            trial.contender.method + _capacity_mark(study, trial),
            trial.contender.parameter + _best_mark(study, trial),
            f"{'' if trial.attempt.stopped else '>'}{trial.attempt.iterations}",
            f"{trial.attempt.messages:,}",
            f"{1000 * trial.seconds:,.1f}",
            f"{trial.welfare:,.6g}",
            f"{trial.gap:.1e}",
        )
        for trial in study.sweep
    ]
    text = (
        f"The best welfare is at most {study.optima[0]:,.6g}; the true gap is the shortfall as a share of the cost"
        " of guaranteeing everything. The ladder stops on its certificate, the others when portions move less than"
        f" {PAPER_STOP.tolerance}: all at once, or under (async) each for itself. γ is the size of a method's steps,"
        " and ρ is ADMM's penalty. A scaled parameter is in units of each tenant's opening price."
        " A method's best parameter is marked *, and a run that never stopped >."
    )
    if study.first.market.capacity < math.inf:
        text += " Methods marked † cannot see the capacity. Any answer above it was scaled down to fit."
    return Section("Table I: the first period", text, Table(header, rows, labels=2))


def _best_mark(study: Study, trial: Trial) -> str:
    return " *" if trial.contender.parameter and trial in study.periods[0] else ""


def _capacity_mark(study: Study, trial: Trial) -> str:
    return " †" if study.first.market.capacity < math.inf and not trial.contender.sees_capacity else ""


def _all_periods(study: Study) -> Section:
    header = ("method", "parameter", "iter.", "most", "messages", "ms", "true gap", "worst", "optimal")
    text = (
        "Each method at its best parameter of the first period. Medians, unless the column says otherwise;"
        f" optimal counts the periods with a true gap of at most {TOLERANCE:.0e}."
    )
    rows = [_method_row(trials) for trials in study.methods]
    return Section(f"All {len(study.periods)} periods", text, Table(header, rows, labels=2))


def _method_row(trials: Sequence[Trial]) -> tuple[str, ...]:
    iterations, gaps = [trial.attempt.iterations for trial in trials], [trial.gap for trial in trials]
    return (
        trials[0].contender.method,
        trials[0].contender.parameter,
        f"{median(iterations):g}",
        f"{'' if all(trial.attempt.stopped for trial in trials) else '>'}{max(iterations)}",
        f"{median(trial.attempt.messages for trial in trials):,.0f}",
        f"{1000 * median(trial.seconds for trial in trials):,.1f}",
        f"{median(gaps):.1e}",
        f"{max(gaps):.1e}",
        f"{sum(gap <= TOLERANCE for gap in gaps)}",
    )


def _figures(study: Study) -> list[Section]:
    return [
        Section(
            "Figure 3: Algorithms 1 and 2, by kind of utility",
            f"On the first period's cost. A move below {FINE_STOP.tolerance:.0e} is drawn there.",
            draw=partial(_moves_by_utility, study),
        ),
        Section(
            "Figure 4: the sampling rule",
            f"{_advice(study)} Portions are sampled between {SAMPLED_FROM} and 1."
            " The axis is the curvature of a tenant's utility, U″, over that of the cost, ∂²C."
            " The paper's condition (25) holds to the right of the dotted line.",
            draw=partial(_margins, study.advice.margins) if study.advice else None,
        ),
        Section(
            "Figure 5: iterations until the stop",
            "Each method at its best parameter. Stopping early is no merit unless Figure 6 shows a small gap.",
            draw=partial(_iterations, study),
        ),
        Section(
            "Figure 6: the final welfare",
            f"The dotted line is the tolerance of a live round. Gaps are drawn between {_GAPS[0]:.0e} and {_GAPS[1]}.",
            draw=partial(_welfare, study),
        ),
        Section(
            "Figure 7: the moves in the first period",
            "The dotted line is the paper's stop rule. The ladder does not use that rule, and is not drawn.",
            draw=partial(_moves, study),
        ),
    ]


def _moves_by_utility(study: Study, figure: Figure) -> None:
    all_axes = panels(figure, len(study.moves_by_utility), sharey=True)
    for axes, (kind, runs) in zip(all_axes, study.moves_by_utility.items(), strict=True):
        for label, moves in runs.items():
            _plot_moves(axes, moves, label)
        axes.set_title(_UTILITIES[kind])
        if not is_narrow(figure):
            axes.label_outer()


def _margins(margins: Array, figure: Figure) -> None:
    axes = figure.subplots()
    shares = np.linspace(0, 1, 201)
    for label, values in (("every sample", margins), ("each tenant's worst sample", margins.min(axis=0))):
        axes.semilogx(np.quantile(values.clip(*_MARGINS), shares), shares, label=label)
    axes.axvline(1, **_THRESHOLD)
    axes.set(xlabel="min |U″| / Σ |∂²C|", ylabel="cumulative share")


def _iterations(study: Study, figure: Figure) -> None:
    axes = figure.subplots()
    counts = np.arange(1, PAPER_STOP.iterations + 1)
    for trials in study.methods:
        needed = np.array([trial.attempt.iterations if trial.attempt.stopped else np.inf for trial in trials])
        axes.step(counts, (needed <= counts[:, None]).mean(axis=1), where="post", label=trials[0].contender.label)
    axes.set(xlabel="iterations", ylabel="share of periods")
    _spread_iterations(axes)


def _welfare(study: Study, figure: Figure) -> None:
    welfare, gaps = panels(figure, 2)
    periods = np.arange(1, len(study.periods) + 1)
    # A failed method can be worse by hundreds of orders of magnitude, which would flatten all the others.
    floor = min(study.optima) - study.first.market.cost.full_cost
    for trials in study.methods:
        reached = [trial.welfare if trial.welfare > floor else np.nan for trial in trials]
        welfare.plot(periods, reached, ".-", linewidth=0.8, markersize=4, label=trials[0].contender.label)
        gaps.semilogy(periods, np.clip([trial.gap for trial in trials], *_GAPS), ".-", linewidth=0.8, markersize=4)
    gaps.axhline(TOLERANCE, **_THRESHOLD)
    for axes, label in ((welfare, "welfare"), (gaps, "true gap")):
        axes.set(xlabel="period", ylabel=label)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _moves(study: Study, figure: Figure) -> None:
    axes = figure.subplots()
    for trial in study.periods[0]:
        _plot_moves(axes, trial.attempt.moves, trial.contender.label if trial.attempt.moves else None)
    axes.axhline(PAPER_STOP.tolerance, **_THRESHOLD)
    _spread_iterations(axes)


def _plot_moves(axes: Axes, moves: Sequence[float], label: str | None) -> None:
    shown = np.maximum(moves, FINE_STOP.tolerance)
    axes.semilogy(np.arange(len(moves)) + 2, shown, ".-", linewidth=1, markersize=4, label=label)
    axes.set(xlabel="iteration", ylabel="largest move of a portion")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _spread_iterations(axes: Axes) -> None:
    axes.set(xscale="log", xticks=(1, 2, 3, 5, 10, 20, 50, 100))
    axes.xaxis.set_major_formatter(ScalarFormatter())
