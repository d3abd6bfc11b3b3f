"""A replay's result as words, a table, JSON and CSV."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bandmarket.offline.replay.scores import Result, Score
from bandmarket.reporting.sections import Section, Table
from bandmarket_runtime.errors import UserError
from controller.model.period import iso

_FEW_VIOLATIONS = 5  # where fewer are expected, their share is mostly chance


def describe_buying(buying: str | Sequence[float]) -> str:
    if isinstance(buying, str):
        return f"portions bought by made-up `{buying}` tenants"
    if set(buying) == {1}:
        return "everything guaranteed"
    return f"portions fixed at {', '.join(f'{portion:g}' for portion in buying)}"


def verdict(result: Result) -> str:
    ours, steps = result.ours, result.steps[result.scored]
    words = (
        f"In {len(steps):,} periods from {steps[0].period.start:%Y-%m-%d %H:%M} UTC, demand exceeded the reservation in"
        f" {ours.violations:.2%}, against a target of {100 * result.epsilon:g}%. The mean reservation was"
        f" {_mbps(mean_mbps(result, ours))} Mbit/s."
    )
    if not result.demand_mbps[result.scored].any():
        return f"{words} There was no guaranteed demand in them, so the policies cannot be compared."
    separate = result.simple_policies[0]
    best = min(result.simple_policies, key=lambda other: other.pinball_per_mille)
    words += (
        f" That is {_relative(ours.reserved_over_demand, separate.reserved_over_demand)} than provisioning each tenant"
        f" separately ({separate.violations:.2%} violations). The best simple policy is '{best.policy}'"
        f" ({best.violations:.2%} violations): bandmarket reserved"
        f" {_relative(ours.reserved_over_demand, best.reserved_over_demand)}, with"
        f" {_relative(ours.pinball_per_mille, best.pinball_per_mille)} pinball loss."
    )
    if len(steps) * result.epsilon < _FEW_VIOLATIONS:
        words += f" It takes about {_FEW_VIOLATIONS / result.epsilon:,.0f} scored periods to judge such a target."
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
        "tenants": result.tenants,
        "periods": len(result.steps),
        "scored_periods": len(result.steps[result.scored]),
        "scored_from": iso(result.steps[result.scored][0].period.start),
        "converged_periods": sum(step.converged for step in result.steps),
        "mean_demand_mbps": float(result.demand_mbps[result.scored].mean()),
        "alternatives": [figures(score) for score in result.scores[1:]],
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


def _relative(ours: float, theirs: float) -> str:
    if not theirs:
        return "more" if ours else "no more"
    return f"{abs(ours / theirs - 1):.1%} {'more' if ours > theirs else 'less'}"


def _mbps(mbps: float) -> str:
    return f"{mbps:,.0f}" if mbps >= 100 else f"{mbps:.3g}"
