"""A replay's result as words, a table, JSON and CSV."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bandmarket.offline.replay.coverage import counted, coverage, length
from bandmarket.offline.replay.scores import Result, Score
from bandmarket.offline.replay.uncertainty import CONFIDENCE, FEW_VIOLATIONS
from bandmarket.reporting.sections import Notice, Section, Table, Tile, Tone
from bandmarket_runtime.errors import UserError
from controller.model.period import iso

_JUDGEMENTS: dict[str, tuple[str, Tone]] = {
    "met": ("The target is met.", "good"),
    "consistent": ("In line with the target.", "good"),
    "missed": ("The target is missed.", "bad"),
    "too_short": ("The history is too short to tell whether the target is met.", "warn"),
}


def describe_buying(buying: str | Sequence[float]) -> str:
    if isinstance(buying, str):
        return f"portions bought by made-up `{buying}` tenants"
    if set(buying) == {1}:
        return "everything guaranteed"
    return f"portions fixed at {', '.join(f'{portion:g}' for portion in buying)}"


def judgement(result: Result) -> Notice:
    """What the violations show of the target, given their uncertainty."""
    if not _had_demand(result):
        return Notice("Nothing to judge.", "There was no guaranteed demand in the scored periods.", "warn")
    rate, (title, tone) = result.rate, _JUDGEMENTS[result.judgement]
    runs = f", in {counted(rate.runs, 'run')}" if rate.runs < rate.violations else ""
    words = (
        f"With {counted(rate.violations, 'violation')} in {counted(rate.periods, 'period')}{runs}, the true rate lies"
        f" between {rate.low:.2%} and {rate.high:.2%} ({CONFIDENCE:.0%} confidence)."
    )
    if unforeseen := coverage(result).violations_as_series_began:
        words += (
            f" {unforeseen:,} of the violations came in the first period of a new series, for which a controller would"
            " have had its expected_mbps."
        )
    needed = round(FEW_VIOLATIONS / result.epsilon)
    if result.judgement == "too_short" and rate.periods < needed:
        words += f" It takes at least {needed:,} scored periods ({length(result.history.duration(needed))}) to judge."
    return Notice(title, words, tone)


def tiles(result: Result) -> list[Tile]:
    ours, rate, history = result.ours, result.rate, result.history
    violations = Tile(
        "Violations",
        f"{ours.violations:.2%}",
        f"against ε = {100 * result.epsilon:g}%",
        f"{rate.low:.2%} to {rate.high:.2%}, with {CONFIDENCE:.0%} confidence",
        judgement(result).tone,
    )
    demand = f"For a mean guaranteed demand of {_mbps(_mean_demand_mbps(result))} Mbit/s"
    reserved = Tile("Mean reservation", _mbps(mean_mbps(result, ours)), "Mbit/s", demand)
    time, _, unit = length(history.duration(rate.periods)).partition(" ")
    scored = Tile(
        "Scored",
        time,
        unit,
        f"{rate.periods:,} of {len(history):,} measured periods, of {len(history.trace.names):,} series",
    )
    if not _had_demand(result):
        return [violations, reserved, scored]
    best = result.best_simple_policy
    figure, _, word = _relative(ours.reserved_over_demand, best.reserved_over_demand).rpartition(" ")
    note = f"Than '{best.policy}', which had {best.violations:.2%} violations"
    return [violations, reserved, Tile("Against the best simple policy", figure, f"{word} reserved", note), scored]


def verdict(result: Result) -> str:
    ours, steps = result.ours, result.steps[result.scored]
    words = (
        f"In {counted(len(steps), 'period')} from {steps[0].period.start:%Y-%m-%d %H:%M} UTC, demand exceeded the"
        f" reservation in {ours.violations:.2%}, against a target of {100 * result.epsilon:g}%. The mean reservation"
        f" was {_mbps(mean_mbps(result, ours))} Mbit/s."
    )
    if not _had_demand(result):
        return f"{words} There was no guaranteed demand in them, so the policies cannot be compared."
    separate, best = result.simple_policies[0], result.best_simple_policy
    words += (
        f" That is {_relative(ours.reserved_over_demand, separate.reserved_over_demand)} than provisioning each tenant"
        f" separately ({separate.violations:.2%} violations). The best simple policy is '{best.policy}'"
        f" ({best.violations:.2%} violations): bandmarket reserved"
        f" {_relative(ours.reserved_over_demand, best.reserved_over_demand)}, with"
        f" {_relative(ours.pinball_per_mille, best.pinball_per_mille)} pinball loss."
    )
    failed = sum(not step.converged for step in result.steps)
    if failed:
        words += f" {failed:,} rounds did not converge."
    return words


def policies(result: Result) -> Section:
    rows = [
        (
            score.policy,
            f"{score.violations:.2%}",
            _mbps(mean_mbps(result, score)),
            f"{score.reserved_over_demand:.2f}",
            f"{score.pinball_per_mille:.2f}",
        )
        for score in result.scores
    ]
    return Section(
        "Beside the alternatives",
        "The pinball loss weighs bandwidth reserved in vain against demand left unserved, as ε prices them."
        " It is per mille of mean demand, and lower is better.",
        Table(("policy", "violations", "mean Mbit/s", "reserved/demand", "pinball"), rows),
    )


def to_json(result: Result) -> dict[str, Any]:
    def figures(score: Score) -> dict[str, Any]:
        names = ("policy", "violations", "reserved_over_demand", "pinball_per_mille")
        return {name: getattr(score, name) for name in names} | {"mean_reserved_mbps": mean_mbps(result, score)}

    return figures(result.ours) | {
        "epsilon": result.epsilon,
        "tenants": len(result.history.trace.names),
        "periods": len(result.steps),
        "scored_periods": len(result.steps[result.scored]),
        "scored_from": iso(result.steps[result.scored][0].period.start),
        "converged_periods": sum(step.converged for step in result.steps),
        "mean_demand_mbps": _mean_demand_mbps(result),
        "alternatives": [figures(score) for score in result.scores[1:]],
        "violations_low": result.rate.low,
        "violations_high": result.rate.high,
        "violation_runs": result.rate.runs,
        "judgement": result.judgement if _had_demand(result) else "no_demand",
        "coverage": coverage(result).to_json(),
    }


def write_csv(path: Path, result: Result) -> None:
    figures = ("reserved_mbps", "forecast_mbps", "unpooled_mbps", "theta")
    try:
        with path.open("w", newline="") as file:
            table = csv.writer(file)
            table.writerow(("period_start", *figures, "demand_mbps"))
            for step, demand in zip(result.steps, result.demand_mbps.tolist(), strict=True):
                table.writerow((iso(step.period.start), *(getattr(step, name) for name in figures), demand))
    except OSError as error:
        raise UserError(f"{path}: {error.strerror}") from None


def mean_mbps(result: Result, score: Score) -> float:
    return float(np.mean(score.reserved_mbps[result.scored]))


def _mean_demand_mbps(result: Result) -> float:
    return float(result.demand_mbps[result.scored].mean())


def _had_demand(result: Result) -> bool:
    return bool(result.demand_mbps[result.scored].any())


def _relative(ours: float, theirs: float) -> str:
    if not theirs:
        return "more" if ours else "no more"
    change = abs(ours / theirs - 1)
    return f"{change:,.{1 if change < 1 else 0}%} {'more' if ours > theirs else 'less'}"


def _mbps(mbps: float) -> str:
    return f"{mbps:,.0f}" if mbps >= 100 else f"{mbps:.3g}"
