"""All that a replay tells, in words, tiles, tables, JSON and CSV.

`Findings` holds the figures, and each of its forms is made from them when it is asked for. Every replay has a verdict,
a judgement of how far to trust it, and the table of policies. Three options each add a part, which brings its own tile,
tables and JSON: `Received` for --congested, `NetworkScores` for a network, and `Costs` for --price.
"""

import csv
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from decimal import Decimal
from functools import cached_property
from pathlib import Path
from typing import Any

from bandmarket.offline.replay import received
from bandmarket.offline.replay.network import NetworkScores
from bandmarket.offline.replay.scores import CONFIDENCE, FEW_VIOLATIONS, Coverage, Result, Score, coverage
from bandmarket.reporting.sections import Notice, Section, Table, Tile, Tone, as_text, counted, rounded_time
from bandmarket_protocol.money import format_amount, format_price, rounded
from bandmarket_runtime.config import Duration
from bandmarket_runtime.errors import UserError
from controller.model.period import iso

_JUDGEMENTS: dict[str, tuple[str, Tone]] = {
    "met": ("The target is met.", "good"),
    "consistent": ("In line with the target.", "good"),
    "missed": ("The target is missed.", "bad"),
    "too_short": ("The history is too short to tell whether the target is met.", "warn"),
}


_SETTLED = timedelta(days=2)  # by then the forecaster's margin rests on the data
_NOTABLE_GAPS = 0.01


@dataclass(frozen=True, eq=False)
class Findings:
    result: Result
    buying: str | Sequence[float]
    """As `run.replay` took it."""
    source_cautions: Sequence[str] = ()
    """What a reader must know about where the history came from."""
    delivery: received.Received | None = None
    flooded_link_mbps: float | None = None
    """The speed that --link gave to the link of that `delivery`."""
    network: NetworkScores | None = None
    costs: "Costs | None" = None

    @cached_property
    def coverage(self) -> Coverage:
        return coverage(self.result)

    @property
    def cautions(self) -> list[str]:
        return [*self.source_cautions, *_coverage_cautions(self.result, self.coverage)]

    def describe(self) -> str:
        judgement = _judgement(self.result, self.coverage)
        trust = " ".join([judgement.title, judgement.text, _coverage_in_words(self.result), *self.cautions])
        sections = [Section("Result", self._summary()), Section("How far to trust it", trust), *self._tables()]
        return "\n\n".join(map(as_text, sections))

    def to_json(self) -> dict[str, Any]:
        document = _scores_json(self.result, self.coverage) | {"cautions": self.cautions}
        if self.delivery:
            document["congested"] = self.delivery.to_json()
        if self.network:
            document["network"] = self.network.to_json()
        return self.costs.added_to(document) if self.costs else document

    def write_report(self, path: Path, title: str) -> None:
        # matplotlib is slow to import, and only the report needs it.
        from bandmarket.offline.replay import charts
        from bandmarket.reporting import report

        judgement = _judgement(self.result, self.coverage)
        notices = [judgement]
        if self.cautions:
            notices.append(Notice("Bear in mind.", " ".join(self.cautions)))
        tiles = [
            *([self.network.tile()] if self.network else []),
            *_tiles(self.result, judgement.tone),
            *([received.tile(self.delivery)] if self.delivery else []),
            *([self.costs.tile()] if self.costs else []),
        ]
        summary = f"{self._summary()} {_coverage_in_words(self.result)}"
        report.write(path, title, summary, [*self._tables(), *charts.sections(self.result)], tiles, notices)

    def write_csv(self, path: Path) -> None:
        result = self.result
        figures = ("reserved_mbps", "forecast_mbps", "unpooled_mbps", "theta")
        try:
            with path.open("w", newline="") as file:
                table = csv.writer(file)
                table.writerow(("period_start", *figures, "demand_mbps"))
                for replayed, demand in zip(result.periods, result.demand_mbps.tolist(), strict=True):
                    table.writerow((iso(replayed.period.start), *(getattr(replayed, name) for name in figures), demand))
        except OSError as error:
            raise UserError(f"{path}: {error.strerror}") from None

    def _summary(self) -> str:
        period = Duration(seconds=self.result.history.trace.step)
        words = [f"Periods of {period}, with {_describe_buying(self.buying)}."]
        if self.network:
            words.append(self.network.in_words())
            words.append("Figures that name no link or route are of all tenants together, as if on one link.")
        return " ".join([*words, _verdict(self.result)])

    def _tables(self) -> list[Section]:
        return [
            *(self.network.sections() if self.network else []),
            *([received.section(self.delivery, self.flooded_link_mbps)] if self.delivery else []),
            _policies(self.result),
            *([self.costs.section()] if self.costs else []),
        ]


@dataclass(frozen=True)
class Costs:
    """What each policy's mean reservation costs in a month of 30 days.

    The price is applied only here. The replay itself runs at the unit cost that its made-up utilities assume.
    """

    result: Result
    price_per_mbps_month: float
    currency: str | None

    def per_month(self, score: Score) -> Decimal:
        return rounded(score.mean_mbps * self.price_per_mbps_month, self.currency)

    def saving(self, against: Score) -> Decimal:
        return self.per_month(against) - self.per_month(self.result.ours)

    def tile(self) -> Tile:
        cost = self.per_month(self.result.ours)
        return Tile("Cost a month", f"{cost:,}", self.currency or "", self._against_separate())

    def section(self) -> Section:
        ours = self.result.ours
        rows = [
            (
                score.policy,
                f"{score.violations:.2%}",
                f"{self.per_month(score):,}",
                "-" if score is ours else f"{self.saving(score):,}",
            )
            for score in self.result.scores
        ]
        price = format_price(self.price_per_mbps_month, self.currency)
        return Section(
            f"In {self.currency or 'money'}",
            f"At {price} per Mbit/s and month, bandmarket's reservation costs"
            f" {format_amount(self.per_month(ours), self.currency)} a month. That is {self._against_separate()}."
            " A policy can be cheaper by having more violations, so read the columns together.",
            Table(("policy", "violations", "cost a month", "bandmarket saves"), rows),
        )

    def added_to(self, document: dict[str, Any]) -> dict[str, Any]:
        """The replay's JSON, with money."""
        alternatives = [
            figures | {"cost_per_month": float(self.per_month(score)), "saving_per_month": float(self.saving(score))}
            for figures, score in zip(document["alternatives"], self.result.scores[1:], strict=True)
        ]
        return document | {
            "currency": self.currency,
            "price_per_mbps_month": self.price_per_mbps_month,
            "cost_per_month": float(self.per_month(self.result.ours)),
            "saving_per_month": float(self.saving(self.result.separate)),
            "alternatives": alternatives,
        }

    def _against_separate(self) -> str:
        saving = self.saving(self.result.separate)
        amount = format_amount(abs(saving), self.currency)
        return f"{amount} {'more' if saving < 0 else 'less'} than provisioning each tenant separately"


def _describe_buying(buying: str | Sequence[float]) -> str:
    if isinstance(buying, str):
        return f"portions bought by made-up `{buying}` tenants"
    if set(buying) == {1}:
        return "everything guaranteed"
    return f"portions fixed at {', '.join(f'{portion:g}' for portion in buying)}"


def _judgement(result: Result, covered: Coverage) -> Notice:
    """What the violations show of the target, given their uncertainty."""
    if not result.had_demand:
        return Notice("Nothing to judge.", "There was no guaranteed demand in the scored periods.", "warn")
    interval, (title, tone) = result.interval, _JUDGEMENTS[result.judgement]
    runs = f", in {counted(interval.runs, 'run')}" if interval.runs < interval.violations else ""
    words = (
        f"With {counted(interval.violations, 'violation')} in {counted(interval.periods, 'period')}{runs},"
        f" the true rate lies between {interval.low:.2%} and {interval.high:.2%} ({CONFIDENCE:.0%} confidence)."
    )
    if unforeseen := covered.violations_as_series_began:
        words += (
            f" {unforeseen:,} of the violations came in the first period of a new series, for which a controller would"
            " have had its expected_mbps."
        )
    needed = round(FEW_VIOLATIONS / result.epsilon)
    if result.judgement == "too_short" and interval.periods < needed:
        words += (
            f" It takes at least {needed:,} scored periods ({rounded_time(result.history.duration(needed))}) to judge."
        )
    return Notice(title, words, tone)


def _tiles(result: Result, tone: Tone) -> list[Tile]:
    """`tone` is that of the judgement."""
    ours, interval, history = result.ours, result.interval, result.history
    violations = Tile(
        "Violations",
        f"{ours.violations:.2%}",
        f"against a target of {100 * result.epsilon:g}%",
        f"{interval.low:.2%} to {interval.high:.2%}, with {CONFIDENCE:.0%} confidence",
        tone,
    )
    demand = f"For a mean guaranteed demand of {_mbps(result.mean_demand_mbps)} Mbit/s"
    reserved = Tile("Mean reservation", _mbps(ours.mean_mbps), "Mbit/s", demand)
    time, _, unit = rounded_time(history.duration(interval.periods)).partition(" ")
    scored = Tile(
        "Scored",
        time,
        unit,
        f"{interval.periods:,} of {len(history):,} measured periods, of {len(history.trace.names):,} series",
    )
    if not result.had_demand:
        return [violations, reserved, scored]
    best = result.best_simple_policy
    figure, _, word = _relative(ours.reserved_over_demand, best.reserved_over_demand).rpartition(" ")
    note = f"Than '{best.policy}', which had {best.violations:.2%} violations"
    return [violations, reserved, Tile("Against the best simple policy", figure, f"{word} reserved", note), scored]


def _verdict(result: Result) -> str:
    ours, scored = result.ours, result.periods[result.scored]
    words = (
        f"In {counted(len(scored), 'period')} from {scored[0].period.start:%Y-%m-%d %H:%M} UTC, demand exceeded the"
        f" reservation in {ours.violations:.2%}, against a target of {100 * result.epsilon:g}%. The mean reservation"
        f" was {_mbps(ours.mean_mbps)} Mbit/s."
    )
    if not result.had_demand:
        return f"{words} There was no guaranteed demand in them, so the policies cannot be compared."
    separate, best = result.separate, result.best_simple_policy
    words += (
        f" That is {_relative(ours.reserved_over_demand, separate.reserved_over_demand)} than provisioning each tenant"
        f" separately ({separate.violations:.2%} violations). The best simple policy is '{best.policy}'"
        f" ({best.violations:.2%} violations): bandmarket reserved"
        f" {_relative(ours.reserved_over_demand, best.reserved_over_demand)}, with"
        f" {_relative(ours.pinball_per_mille, best.pinball_per_mille)} pinball loss."
    )
    failed = sum(not replayed.converged for replayed in result.periods)
    if failed:
        words += f" {failed:,} rounds did not converge."
    return words


def _policies(result: Result) -> Section:
    rows = [
        (
            score.policy,
            f"{score.violations:.2%}",
            _mbps(score.mean_mbps),
            f"{score.reserved_over_demand:.2f}",
            f"{score.pinball_per_mille:.2f}",
        )
        for score in result.scores
    ]
    return Section(
        "Beside the alternatives",
        "The pinball loss weighs bandwidth reserved in vain against demand left unserved. The smaller the target,"
        " the more unserved demand counts. It is per mille of mean demand, and lower is better. θ is the margin"
        " in standard deviations: bandmarket learns it from its own errors, and a Gaussian one assumes a bell curve.",
        Table(("policy", "violations", "mean Mbit/s", "reserved/demand", "pinball"), rows),
    )


def _scores_json(result: Result, covered: Coverage) -> dict[str, Any]:
    def figures(score: Score) -> dict[str, Any]:
        names = ("policy", "violations", "reserved_over_demand", "pinball_per_mille")
        return {name: getattr(score, name) for name in names} | {"mean_reserved_mbps": score.mean_mbps}

    return figures(result.ours) | {
        "epsilon": result.epsilon,
        "tenants": len(result.history.trace.names),
        "periods": len(result.periods),
        "scored_periods": len(result.periods[result.scored]),
        "scored_from": iso(result.periods[result.scored][0].period.start),
        "converged_periods": sum(replayed.converged for replayed in result.periods),
        "mean_demand_mbps": result.mean_demand_mbps,
        "alternatives": [figures(score) for score in result.scores[1:]],
        "violations_low": result.interval.low,
        "violations_high": result.interval.high,
        "violation_runs": result.interval.runs,
        "judgement": result.judgement if result.had_demand else "no_demand",
        "coverage": covered.to_json(),
    }


def _coverage_in_words(result: Result) -> str:
    history = result.history
    words = (
        f"Traffic was measured in {counted(len(history), 'period')} ({rounded_time(history.duration(len(history)))})."
        f" The warm-up took {history.warm_up:,}, which leaves {len(history) - history.warm_up:,} to score."
    )
    if history.empty_periods:
        words += f" Not scored: {counted(history.empty_periods, 'period')} in between, with no sample at all."
    return words


def _coverage_cautions(result: Result, found: Coverage) -> list[str]:
    """What makes this replay differ from a controller that has run for a while."""
    warm_up = result.history.duration(result.history.warm_up)
    notes = []
    if warm_up < _SETTLED:
        notes.append(
            f"The warm-up was only {rounded_time(warm_up)}. bandmarket keeps a wider margin in its first day or two."
        )
    if found.series_begun:
        notes.append(f"{found.series_begun:,} series began or came back in the scored time, unknown to every policy.")
    if found.series_ended:
        notes.append(
            f"{found.series_ended:,} series ended in the scored time. Every policy reserves for such a series for one"
            " more period. A controller does so for longer, unless you remove the tenant."
        )
    if found.gap_share >= _NOTABLE_GAPS:
        notes.append(
            f"Short gaps hide about {found.gap_share:.0%} of the traffic. They are reserved for but add no demand, so"
            " every policy's violations may be too low."
        )
    return notes


def _relative(ours: float, theirs: float) -> str:
    if not theirs:
        return "more" if ours else "no more"
    change = abs(ours / theirs - 1)
    return f"{change:,.{1 if change < 1 else 0}%} {'more' if ours > theirs else 'less'}"


def _mbps(mbps: float) -> str:
    return f"{mbps:,.0f}" if mbps >= 100 else f"{mbps:.3g}"
