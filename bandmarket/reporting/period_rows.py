"""The pool's periods as rows of a table, which `history` and `demo` both print.

A row shows the pool's total, however many links it has. A note at its end may name the links that were scarce.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime

import click

from bandmarket.reporting.sections import counted, or_dash
from bandmarket_runtime.tables import TableLayout
from controller.model.reservation import LinkReservation, Summary

_COLOURS = {"converged": "green", "deadline": "yellow", "fallback": "red"}
VIOLATED = click.style(" !", fg="red")
_MOST_LINKS_NAMED = 3


LAYOUT = TableLayout.headed(
    {
        "period (UTC)": 19, "status": 9, "demand": 10, "reserved": 10, "saving": 6, "exchanges": 9, "gap": 7, "time": 6,
        "heard": 5,
    },
    labels=2,
)  # fmt: skip


def row(summary: Summary) -> str:
    """A red `!` at the end marks a violation."""
    cells = [
        start_cell(summary.period.start),
        click.style(summary.status, fg=_COLOURS[summary.status]),
        or_dash(summary.total.realised_mbps, ",.1f"),
        f"{summary.total.reserved_mbps:,.1f}",
        f"{summary.saving:.0%}",
        str(summary.exchanges),
        or_dash(summary.gap, ".1e"),
        f"{summary.round_seconds:.2f}s",
        _heard(summary),
    ]
    return LAYOUT.line(cells) + (VIOLATED if summary.total.violated else "")


def rows(summaries: Iterable[Summary], now: datetime, notes: Mapping[datetime, str]) -> Iterator[str]:
    """With a line for each run of periods that has no reservation, and a count of each finished one's short tenants.

    `notes` has what to add to a period's row, by its start.
    """
    previous_end = None
    for summary in summaries:
        if previous_end:
            missed = (summary.period.start - previous_end) // summary.period.length
            if missed:
                yield _missed_row(previous_end, missed)
        previous_end = summary.period.end
        line = row(summary)
        if summary.short_tenants and summary.period.end <= now:
            line += click.style(f" {summary.short_tenants:,} short", fg="red")
        yield line + notes.get(summary.period.start, "")


def scarcity_note(links: Sequence[LinkReservation]) -> str:
    """For the end of a row: the scarce links, the highest scarcity price first."""
    scarce = sorted((link for link in links if link.scarcity_price), key=lambda link: -link.scarcity_price)
    return click.style(f" scarce: {first_few([link.id for link in scarce])}", fg="yellow") if scarce else ""


def first_few(links: Sequence[str]) -> str:
    more = len(links) - _MOST_LINKS_NAMED
    return ", ".join(links[:_MOST_LINKS_NAMED]) + (f" and {more:,} more" if more > 0 else "")


def start_cell(instant: datetime) -> str:
    return f"{instant:%Y-%m-%d %H:%M:%S}"


def _heard(summary: Summary) -> str:
    if summary.hearing is None:
        return "-"
    return click.style(f"{summary.hearing.percent}%", fg="yellow" if summary.heard_too_few else None)


def _missed_row(start: datetime, count: int) -> str:
    return f"{start_cell(start)} " + click.style(f"missed    {counted(count, 'period')}", fg="red")
