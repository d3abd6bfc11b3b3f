"""The parts of a report, and their form on a terminal. report.py makes an HTML page of the same parts."""

import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import click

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
