"""Text tables for a terminal."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import click


@dataclass(frozen=True)
class TableLayout:
    """The columns of a table. The first `labels` are words, set to the left; the rest are numbers, set to the right.

    Give the widths when rows are printed as they come, and use `fitting` when all are known.
    A cell that is too wide is never cut: it pushes the rest of its line along.
    """

    widths: Sequence[int]
    labels: int = 1
    gap: str = " "

    @classmethod
    def fitting(cls, rows: Sequence[Sequence[str]], *, labels: int, gap: str) -> Self:
        widths = [max(map(_visible_width, column)) for column in zip(*rows, strict=True)]
        return cls(widths, labels, gap)

    def line(self, cells: Sequence[str]) -> str:
        padded = []
        for column, (cell, width) in enumerate(zip(cells, self.widths, strict=True)):
            padding = " " * (width - _visible_width(cell))
            padded.append(cell + padding if column < self.labels else padding + cell)
        return self.gap.join(padded)


def _visible_width(cell: str) -> int:
    """Colour codes take up no room."""
    return len(click.unstyle(cell))
