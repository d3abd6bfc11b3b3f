"""The parts of a report, and their form on a terminal."""

import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TEXT_WIDTH = 88


@dataclass(frozen=True)
class Table:
    """The first `labels` columns are words, and are set to the left. The rest are numbers."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1


@dataclass(frozen=True)
class Section:
    title: str
    text: str
    table: Table | None = None
    draw: Callable[["Figure"], None] | None = None


def as_text(section: Section) -> str:
    """The section for a terminal, without its chart."""
    lines = [click.style(section.title, bold=True)]
    if table := section.table:
        rows = [table.header, *table.rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        layout = "  ".join(f"{{:{'<' if at < table.labels else '>'}{width}}}" for at, width in enumerate(widths))
        lines += [layout.format(*row) for row in rows]
    return "\n".join([*lines, *textwrap.wrap(section.text, _TEXT_WIDTH)])
