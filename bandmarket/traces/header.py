"""Find where a table begins: its delimiter, its headings, and the column of times.

`columns` comes next.
"""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest

from bandmarket.traces import limits, times, units, vocabulary
from bandmarket.traces.trace import TraceError
from controller.files import numbers

Row = tuple[int, list[str]]

_DELIMITERS = "\t;|, "
_SNIFFED_CHARACTERS = 2000  # of each line: enough to show the delimiter, even in a very wide table
TIME_HEADING = re.compile(r"[#_@ ]*(time[ _]?stamp|date[ _/-]?time|time|date|ts|epoch|clock)(?![a-z]).*", re.I)
_SPREADSHEET_DAY = re.compile(r"\d{5}[.,]\d+")
_CLOCK = re.compile(r"\d\d?:\d\d(:[\d.,]+)?\s?([ap]m|z|[-+][\d:]+)?", re.I)


@dataclass(frozen=True)
class Header:
    """`time` is one column, or one of dates and one of times of day. `first_rows` are of data."""

    title: str
    headings: list[str]
    time: list[int]
    first_rows: list[Row]


def rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """The rows that hold anything, each with the number of its line."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        yield from ((reader.line_num, cells) for cells in reader if any(map(str.strip, cells)))
    except csv.Error:
        raise TraceError(f"line {reader.line_num}: a cell is too long; look for an unclosed quote above it") from None


def find_delimiter(head: Sequence[str]) -> str:
    """The one that splits the most lines into a time and a number."""
    starts = [line[:_SNIFFED_CHARACTERS] for line in head]

    def votes(delimiter: str) -> int:
        return sum(_is_data(_trimmed(cells)) for line in starts for _, cells in rows([line], delimiter))

    return max(_DELIMITERS, key=votes)


def find(head: Iterable[Row]) -> Header:
    """The header is the row above the data that names a time, or else the last one. What precedes it is the title."""
    table = [(line, _trimmed(cells)) for line, cells in head if not is_event(cells)]
    first = next((index for index, (_, cells) in enumerate(table) if _is_data(cells)), None)
    if first is None:
        raise TraceError(
            f"has no row with a time and a number in its first {limits.HEAD_LINES} lines;"
            " expected a header like timestamp,acme and rows like 2026-03-01T12:00:00Z,12.5"
        )
    example = table[first][1]
    timed = [column for column, cell in enumerate(example) if times.is_time(cell)]
    above = [cells for _, cells in table[:first]]
    # Candidates have several cells and no time. A row with a time is data whose values are all gaps.
    wide = [index for index, cells in enumerate(above) if len(cells) > 1 and not _has_time(cells, timed[0])]
    named = [index for index in wide if any(map(TIME_HEADING.fullmatch, above[index]))]
    if not wide:
        headings = [f"column {column + 1}" for column in range(len(example))]
        return Header("", headings, _time_columns(headings, example, timed), table[first:])
    at = (named or wide)[-1]
    headings, first_rows = above[at], table[at + 1 :]
    if _is_row_of_units(first_rows[0][1]):
        pairs = zip_longest(headings, first_rows[0][1], fillvalue="")
        headings = [_with_unit(name, unit.strip("[]()")) for name, unit in pairs]
        first_rows = first_rows[1:]
    title = " ".join(cell for cells in above[:at] for cell in cells)
    return Header(title, headings, _time_columns(headings, example, timed), first_rows)


def is_event(cells: Sequence[str]) -> bool:
    """A restart or a comment, which sadf writes among the samples with a time of its own."""
    return len(cells) > 3 and cells[1].strip() == "-1" and cells[3].lstrip().startswith(("LINUX-RESTART", "COM"))


def _trimmed(cells: Iterable[str]) -> list[str]:
    return [cell.strip() for cell in cells]


def _is_data(cells: Sequence[str]) -> bool:
    if cells[0].startswith("#") or TIME_HEADING.fullmatch(cells[0]) or is_event(cells):
        return False
    time = next((column for column, cell in enumerate(cells) if times.is_time(cell)), None)
    return time is not None and any(numbers.is_number(cell) for column, cell in enumerate(cells) if column != time)


def _has_time(cells: Sequence[str], column: int) -> bool:
    return column < len(cells) and times.is_time(cells[column])


def _is_row_of_units(cells: Sequence[str]) -> bool:
    return not any(numbers.is_number(cell) or times.is_time(cell) for cell in cells)


def _with_unit(heading: str, unit: str) -> str:
    return f"{heading} [{unit}]" if units.is_unit(unit) or unit == "%" else heading


def _time_columns(headings: Sequence[str], example: Sequence[str], timed: Sequence[int]) -> list[int]:
    titles = dict(enumerate(headings))
    with_clock = any(":" in example[column] for column in timed)

    def unlikeliness(column: int) -> tuple[bool, bool, bool]:
        """An id like 40211, a port like 1/1/12 and an amount of bytes can all pass for times."""
        heading, cell = titles.get(column, ""), example[column]
        is_something_else = vocabulary.is_label(heading) or vocabulary.meaning(heading).is_traffic
        is_vague = len(cell) < 10 or bool(_SPREADSHEET_DAY.fullmatch(cell))
        return not TIME_HEADING.fullmatch(heading), is_something_else, with_clock and is_vague

    time = min(timed, key=unlikeliness)
    clocks = [column for column, cell in enumerate(example) if _CLOCK.fullmatch(cell)]
    # A date with no time of day takes it from a column of its own, if there is one.
    return [time] if ":" in example[time] else [time, *clocks[:1]]
