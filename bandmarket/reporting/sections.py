"""The parts of which a command's result is made, and their form on a terminal.

A command says what it found once, as `Section`s, `Tile`s and `Notice`s whose figures are already text. `as_text` prints
a section, and `report` makes an HTML page of the same parts, so the two cannot disagree. The functions at the end write
counts, lengths of time and missing figures the same way in every command.
"""

import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import TYPE_CHECKING, Literal

import click

from bandmarket_runtime.config import Duration
from bandmarket_runtime.tables import TableLayout

if TYPE_CHECKING:  # matplotlib is slow to import, and a terminal does not need it
    from matplotlib.figure import Figure

_TEXT_WIDTH = 88

Tone = Literal["", "good", "warn", "bad", "plain"]
"""The status page's classes of colour."""


@dataclass(frozen=True)
class Tile:
    """One of the few figures that a page opens with."""

    title: str
    figure: str
    unit: str
    note: str
    tone: Tone = ""


@dataclass(frozen=True)
class Notice:
    """What a reader must know before trusting the figures."""

    title: str
    text: str
    tone: Tone = "plain"


@dataclass(frozen=True)
class Table:
    """The first `labels` columns are words, and are set to the left. The rest are numbers."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1


@dataclass(frozen=True)
class Section:
    """One result of a command. `text` explains the table, and `draw` puts a chart on an empty figure.

    The report adds the legend, of all that has a label.
    """

    title: str
    text: str
    table: Table | None = None
    draw: Callable[["Figure"], None] | None = None


def as_text(section: Section) -> str:
    """The section for a terminal, without its chart."""
    lines = [click.style(section.title, bold=True)]
    if table := section.table:
        rows = [table.header, *table.rows]
        layout = TableLayout.fitting(rows, labels=table.labels, gap="  ")
        lines += [layout.line(row) for row in rows]
    return "\n".join([*lines, *textwrap.wrap(section.text, _TEXT_WIDTH)])


def counted(count: int, noun: str) -> str:
    """Such as "1 period" or "1,200 periods"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def rounded_time(time: timedelta) -> str:
    """Such as "3.5 days"."""
    for unit, size in (("days", timedelta(days=1)), ("hours", timedelta(hours=1)), ("minutes", timedelta(minutes=1))):
        if time >= 2 * size:
            return f"{round(time / size, 1):,g} {unit}"
    return str(Duration(seconds=time.total_seconds()))


def or_dash(figure: float | None, spec: str) -> str:
    """A table's cell, in the format `spec`."""
    return "-" if figure is None else format(figure, spec)
