"""A reservation as one line: a row for people, or JSON for programs."""

from collections.abc import Iterable, Iterator

import click
import msgspec

from controller.model.reservation import Reservation, Summary

_LAYOUT = "{:<19} {:<9} {:>10} {:>10} {:>6} {:>5} {:>7} {:>6}"
_COLOURS = {"converged": "green", "deadline": "yellow", "fallback": "red"}

HEADER = click.style(
    _LAYOUT.format("period (UTC)", "status", "demand", "K, Mbit/s", "saving", "exch.", "gap", "time"),
    bold=True,
)


def row(summary: Summary) -> str:
    return _LAYOUT.format(
        f"{summary.period.start:%Y-%m-%d %H:%M:%S}",
        click.style(f"{summary.status:<9}", fg=_COLOURS[summary.status]),
        "-" if summary.realised_mbps is None else f"{summary.realised_mbps:,.1f}",
        f"{summary.reserved_mbps:,.1f}",
        f"{summary.saving:.0%}",
        summary.exchanges,
        "-" if summary.gap is None else f"{summary.gap:.1e}",
        f"{summary.round_seconds:.2f}s",
    ) + click.style(" !", fg="red") * bool(summary.violated)


def rows(summaries: Iterable[Summary]) -> Iterator[str]:
    """With a line for each run of periods that has no reservation."""
    end = None
    for summary in summaries:
        if end and (missed := (summary.period.start - end) // summary.period.length):
            yield f"{end:%Y-%m-%d %H:%M:%S} " + click.style(
                f"missed    {missed:,} period{'s' * (missed > 1)}", fg="red"
            )
        end = summary.period.end
        yield row(summary)


def json_line(reservation: Reservation) -> str:
    return msgspec.json.encode(reservation.to_json()).decode()
