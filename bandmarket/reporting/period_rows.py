"""A reservation as one line: a row for people, or JSON for programs."""

from collections.abc import Iterable, Iterator
from datetime import datetime

import click
import msgspec

from bandmarket_runtime.tables import TableLayout
from controller.model.reservation import Reservation, Summary

# The widths are fixed, since the demo prints each row before the next is known.
_WIDTHS = {"period (UTC)": 19, "status": 9, "demand": 10, "K, Mbit/s": 10, "saving": 6, "exch.": 5, "gap": 7, "time": 6}
_LAYOUT = TableLayout(list(_WIDTHS.values()), labels=2)
_COLOURS = {"converged": "green", "deadline": "yellow", "fallback": "red"}

HEADER = click.style(_LAYOUT.line(list(_WIDTHS)), bold=True)


def row(summary: Summary) -> str:
    """A red `!` at the end marks a violation."""
    cells = [
        f"{summary.period.start:%Y-%m-%d %H:%M:%S}",
        click.style(summary.status, fg=_COLOURS[summary.status]),
        "-" if summary.realised_mbps is None else f"{summary.realised_mbps:,.1f}",
        f"{summary.reserved_mbps:,.1f}",
        f"{summary.saving:.0%}",
        str(summary.exchanges),
        "-" if summary.gap is None else f"{summary.gap:.1e}",
        f"{summary.round_seconds:.2f}s",
    ]
    line = _LAYOUT.line(cells)
    if summary.violated:
        line += click.style(" !", fg="red")
    return line


def rows(summaries: Iterable[Summary]) -> Iterator[str]:
    """With a line for each run of periods that has no reservation."""
    previous_end = None
    for summary in summaries:
        if previous_end:
            missed = (summary.period.start - previous_end) // summary.period.length
            if missed:
                yield _missed_row(previous_end, missed)
        previous_end = summary.period.end
        yield row(summary)


def _missed_row(start: datetime, count: int) -> str:
    periods = "periods" if count > 1 else "period"
    return f"{start:%Y-%m-%d %H:%M:%S} " + click.style(f"missed    {count:,} {periods}", fg="red")


def json_line(reservation: Reservation) -> str:
    return msgspec.json.encode(reservation.to_json()).decode()
