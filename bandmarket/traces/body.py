"""The rows of a table, streamed into flat arrays."""

import math
import re
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from bandmarket.traces import limits, names, times, units
from bandmarket.traces.columns import Columns
from bandmarket.traces.header import TIME_HEADING, Header, Row, is_event
from bandmarket.traces.notes import Notes
from bandmarket.traces.trace import TraceError
from bandmarket.traces.units import Unit
from bandmarket_runtime.arrays import Array, Indices
from bandmarket_runtime.errors import ContentError, quoted
from controller.files import numbers
from controller.files.numbers import DecimalMark

# The last form is PRTG's in any language: Averages (of 48 values)
_SUMMARY = re.compile(
    r"#.*|(grand |sub)?totals?\b.*|(sums?|averages?|mean|avg|min|max|minimum|maximum)\b.*|\D+ \(\w+ \d+ \w+\)", re.I
)


@dataclass(frozen=True, eq=False)
class Body:
    """For each row: its values, which of the `stamps` it has, and which of the `keys`, the distinct labels.

    `stamps` gives each one's place. `cell_units` lists the rows in which a column of `values` had its own unit.
    """

    values: Array
    stamp_of_row: Indices
    key_of_row: Indices
    stamps: dict[str, str]
    keys: list[tuple[str, ...]]
    cell_units: dict[tuple[int, Unit], "array[int]"]


def data_rows(rows: Iterable[Row], header: Header, notes: Notes) -> Iterator[Row]:
    """The rows of data, each as wide as the header."""
    width, time, first_line = len(header.headings), header.time[0], header.first_rows[0][0]
    for line, cells in rows:
        if line < first_line:
            continue
        # A cheap test first, since nearly all of the millions of rows are ordinary.
        unusual = len(cells) != width or not cells[time][:1].isdigit() or not cells[-1]
        if unusual and is_event(cells):
            notes.repair("lines that mark a restart or a comment skipped")
            continue
        if unusual and _is_not_data(cells, header):
            _check_same_table(line, cells, header)
            notes.repair("comments, totals and repeated headers skipped")
            continue
        if len(cells) < width:
            notes.repair("short rows filled with gaps")
            cells += [""] * (width - len(cells))
        elif len(cells) > width and any(map(str.strip, cells[width:])):
            raise TraceError(
                f"line {line} has {len(cells)} cells and the header {width}; quote any cell that holds the delimiter"
            )
        yield line, cells


def read(rows: Iterable[Row], header: Header, columns: Columns, mark: DecimalMark, given: Unit | None) -> Body:
    """A row of bare numbers takes the fast path; any other is parsed cell by cell. `given` is from --unit."""
    values, stamp_of_row, key_of_row = array("d"), array("q"), array("q")
    stamps: dict[str, int] = {}
    places: dict[str, str] = {}
    keys: dict[tuple[str, ...], int] = {}
    cell_units: dict[tuple[int, Unit], array[int]] = {}
    pick = _picker(columns.values)

    def parse_each_cell(cells: Sequence[str], line: int) -> Iterator[float]:
        for position, column in enumerate(columns.values):
            try:
                value, spelling = numbers.parse(cells[column], mark, "--decimal")
                if columns.unit is not None and not (spelling or given):
                    spelling = cells[columns.unit].strip()
                if spelling and not math.isnan(value):
                    cell_units.setdefault((position, _unit(spelling, given)), array("q")).append(len(stamp_of_row))
            except ContentError as error:
                raise TraceError(f"line {line}, column {quoted(header.headings[column])}: {error}") from None
            yield value

    for line, cells in rows:
        try:
            row = numbers.plain(pick(cells), mark) if columns.unit is None else None
        except ValueError:
            row = None
        values.fromlist(row or list(parse_each_cell(cells, line)))
        stamp = " ".join([cells[column] for column in header.time])
        if stamp not in stamps:
            stamps[stamp], places[stamp] = len(stamps), f"line {line}"
        stamp_of_row.append(stamps[stamp])
        key = tuple([names.printable(cells[column]) for column in columns.labels])
        key_of_row.append(keys.setdefault(key, len(keys)))
        limits.check(len(values), limits.CELLS, "cells")
        limits.check(len(keys) * len(columns.values), limits.SERIES, "series")
    table = np.asarray(values).reshape(-1, len(columns.values))
    return Body(table, np.asarray(stamp_of_row), np.asarray(key_of_row), places, list(keys), cell_units)


def _picker(columns: Sequence[int]) -> Callable[[list[str]], Sequence[str]]:
    """A slice, which is quickest, where the columns are adjacent."""
    adjacent = columns[-1] - columns[0] < len(columns)
    return itemgetter(slice(columns[0], columns[-1] + 1)) if adjacent else itemgetter(*columns)


def _unit(spelling: str, given: Unit | None) -> Unit:
    """A cell's own unit holds. The given one only settles an unclear spelling."""
    try:
        return units.parse(spelling)
    except TraceError:
        if given and units.is_unit(spelling):
            return given
        raise


def _check_same_table(line: int, cells: Sequence[str], header: Header) -> None:
    """sadf may go on with another table, whose header looks like a comment."""
    time, headings = header.time[0], [cell.strip() for cell in cells if cell.strip()]
    is_header = 0 < time < len(cells) and cells[time].strip() == header.headings[time]
    if is_header and TIME_HEADING.fullmatch(cells[time].strip()) and headings != list(filter(None, header.headings)):
        raise TraceError(f"line {line} begins a table with other columns; export only the table of traffic")


def _is_not_data(cells: Sequence[str], header: Header) -> bool:
    """Whether a row is a comment, a repeated header, a title or a total."""
    time = header.time[0]
    stamp = cells[time].strip() if time < len(cells) else ""
    if cells[0].startswith("#") and (time == 0 or not times.is_time(stamp)):
        return True
    if stamp[:1].isdigit() and times.is_time(stamp):
        return False
    if [cell.strip() for cell in cells] == header.headings or not any(map(str.strip, cells[1:])):
        return True
    return not times.is_time(stamp) and bool(_SUMMARY.fullmatch(stamp or cells[0].strip()))
