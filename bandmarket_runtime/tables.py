"""Text tables for a terminal. Whatever a command prints in columns is laid out here.

TableLayout.fitting    all rows are known, so the columns are as wide as they need to be
TableLayout.headed     rows are printed as they come, so the widths are fixed beforehand
labelled               a list of facts, each after its label
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import click


@dataclass(frozen=True)
class TableLayout:
    """The columns of a table. The first `labels` are words, set to the left; the rest are numbers, set to the right.

    A cell that is too wide is never cut: it pushes the rest of its line along.
    """

    widths: Sequence[int]
    labels: int = 1
    gap: str = " "
    headings: Sequence[str] = ()

    @classmethod
    def fitting(cls, rows: Sequence[Sequence[str]], *, labels: int, gap: str) -> Self:
        widths = [max(map(_visible_width, column)) for column in zip(*rows, strict=True)]
        return cls(widths, labels, gap)

    @classmethod
    def headed(cls, widths: Mapping[str, int], *, labels: int) -> Self:
        """`widths` is by each column's heading."""
        return cls(list(widths.values()), labels, headings=list(widths))

    @property
    def header(self) -> str:
        return click.style(self.line(self.headings), bold=True)

    def line(self, cells: Sequence[str]) -> str:
        padded = []
        for column, (cell, width) in enumerate(zip(cells, self.widths, strict=True)):
            padding = " " * (width - _visible_width(cell))
            padded.append(cell + padding if column < self.labels else padding + cell)
        return self.gap.join(padded)


def labelled(facts: Sequence[tuple[str, str]]) -> str:
    """A line for each label and its text, with the texts one below the other. An empty label continues a fact."""
    layout = TableLayout([max(len(label) for label, _ in facts), 0], labels=2, gap="  ")
    return "\n".join(map(layout.line, facts))


def _visible_width(cell: str) -> int:
    """Colour codes take up no room."""
    return len(click.unstyle(cell))
