"""Read the rows of a table into series. Delimited text, workbooks, Parquet and JSON records all come here.

A table may have hundreds of millions of cells, too many to hold as strings. So `read` streams its rows from the top,
once for each thing that it must know before the next:

1. the first rows, from which `layout` finds the header and what each column is for;
2. all labels, but only if rows are to be chosen by them, as with `--column out`;
3. the numbers, until one shows whether the decimal mark is a point or a comma;
4. all rows of data, into flat arrays. Each distinct timestamp is kept once, and parsed afterwards.

The arrays are then cut into a series for each column of values and each distinct set of labels. A series takes its
unit from its cells, or else from --unit, its heading, its metric or the title, in that order.
"""

import math
import re
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from operator import itemgetter
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bandmarket.traces import layout, limits, measures, names, text, times, units
from bandmarket.traces.layout import Columns, Header, Row
from bandmarket.traces.series import Series
from bandmarket.traces.trace import Hints, Notes, TraceError
from bandmarket.traces.units import Unit
from bandmarket_runtime.arrays import Array, Indices
from bandmarket_runtime.errors import ContentError, quoted
from controller.files import numbers
from controller.files.numbers import DecimalMark

Rows = Callable[[], Iterator[Row]]

# The last form is PRTG's in any language: Averages (of 48 values)
_SUMMARY = re.compile(
    r"#.*|(grand |sub)?totals?\b.*|(sums?|averages?|mean|avg|min|max|minimum|maximum)\b.*|\D+ \(\w+ \d+ \w+\)", re.I
)

# 12.50 or 1.25e+07, but not the thousands of 12,500
_WITH_DECIMALS = re.compile(r"[.,](\d\d?|\d{4,})$|\de[-+]?\d", re.I)


@dataclass(frozen=True, eq=False)
class _Body:
    """For each row: its values, which of the `stamps` it has, and which of the `keys`, the distinct labels.

    `stamps` gives each one's place. `cell_units` lists the rows in which a column of `values` had its own unit.
    """

    values: Array
    stamp_of_row: Indices
    key_of_row: Indices
    stamps: dict[str, str]
    keys: list[tuple[str, ...]]
    cell_units: dict[tuple[int, Unit], "array[int]"]


def read_file(path: Path, hints: Hints, notes: Notes) -> list[Series]:
    """A table in delimited text."""
    lines = partial(text.lines, path, hints.encoding)
    delimiter = layout.find_delimiter(list(islice(lines(), limits.HEAD_LINES)))
    # Semicolons are what spreadsheets write where the comma is the decimal mark.
    return read(lambda: layout.split_rows(lines(), delimiter), hints, notes, point_is_usual=delimiter != ";")


def read(rows: Rows, hints: Hints, notes: Notes, point_is_usual: bool = True) -> list[Series]:
    """`rows` starts from the top each time that it is called."""
    header = layout.find_header(islice(rows(), limits.HEAD_LINES))
    layout.refuse_flows(header)
    columns = layout.find_columns(header, hints, notes)
    rows = _chosen_rows(rows, header, columns)
    # This pass gets notes of its own, so that no repair is counted twice.
    cells = ((line, [row[column] for column in columns.values]) for line, row in _data_rows(rows(), header, Notes()))
    mark = hints.decimal or numbers.decimal_mark(cells, point_is_usual, "--decimal")
    if mark == "comma":
        notes.say("numbers", "with a decimal comma")
    given = units.parse(hints.unit) if hints.unit else None
    body = _read_body(_data_rows(rows(), header, notes), header, columns, mark, given)
    hints = replace(hints, timezone=hints.timezone or _zone_in(header.headings[header.time[0]]))
    return list(_series(body, header, columns, hints, notes))


# Which rows are read


def _data_rows(rows: Iterable[Row], header: Header, notes: Notes) -> Iterator[Row]:
    """The rows of data, each as wide as the header."""
    width, time, first_line = len(header.headings), header.time[0], header.first_rows[0][0]
    for line, cells in rows:
        if line < first_line:
            continue
        # A cheap test first, since nearly all of the millions of rows are ordinary.
        unusual = len(cells) != width or not cells[time][:1].isdigit() or not cells[-1]
        if unusual and layout.is_event(cells):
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


def _check_same_table(line: int, cells: Sequence[str], header: Header) -> None:
    """sadf may go on with another table, whose header looks like a comment."""
    time, headings = header.time[0], [cell.strip() for cell in cells if cell.strip()]
    is_header = 0 < time < len(cells) and cells[time].strip() == header.headings[time]
    is_different = headings != list(filter(None, header.headings))
    if is_header and is_different and layout.TIME_HEADING.fullmatch(cells[time].strip()):
        raise TraceError(f"line {line} begins a table with other columns; export only the table of traffic")


def _chosen_rows(rows: Rows, header: Header, columns: Columns) -> Rows:
    """Only the rows with the labels that --column names. Finding the labels takes a pass over the file."""
    if columns.metric is None and not columns.wanted_labels:
        return rows
    seen: dict[int, dict[str, None]] = {column: {} for column in columns.labels}
    for _, cells in _data_rows(rows(), header, Notes()):
        for column, labels in seen.items():
            labels[cells[column].strip()] = None
    present = {column: list(labels) for column, labels in seen.items()}
    wanted: dict[int, list[str]] = {} if columns.metric is None else {columns.metric: []}
    for name in columns.wanted_labels:
        wanted.setdefault(_column_with(name, present, columns, header), []).append(name)
    unwanted = {
        column: set(present[column]) - {present[column][at] for at in measures.choose(present[column], names)}
        for column, names in wanted.items()
    }

    def is_wanted(row: Row) -> bool:
        return not any(column < len(row[1]) and row[1][column].strip() in labels for column, labels in unwanted.items())

    return lambda: filter(is_wanted, rows())


def _column_with(name: str, present: dict[int, list[str]], columns: Columns, header: Header) -> int:
    """The column of labels in which --column finds a name. The metric's comes first."""
    order = sorted(present, key=lambda column: column != columns.metric)
    for find in (measures.fitting, measures.holding):
        for column in order:
            if find(present[column], name):
                return column
    candidates = [header.headings[column] for column in columns.values] + present[order[0]]
    raise measures.not_found(name, candidates)


# From rows to arrays


def _read_body(rows: Iterable[Row], header: Header, columns: Columns, mark: DecimalMark, given: Unit | None) -> _Body:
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
                    cell_units.setdefault((position, _cell_unit(spelling, given)), array("q")).append(len(stamp_of_row))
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
    return _Body(table, np.asarray(stamp_of_row), np.asarray(key_of_row), places, list(keys), cell_units)


def _picker(columns: Sequence[int]) -> Callable[[list[str]], Sequence[str]]:
    """A slice, which is quickest, where the columns are adjacent."""
    adjacent = columns[-1] - columns[0] < len(columns)
    return itemgetter(slice(columns[0], columns[-1] + 1)) if adjacent else itemgetter(*columns)


def _cell_unit(spelling: str, given: Unit | None) -> Unit:
    """A cell's own unit holds. The given one only settles an unclear spelling."""
    try:
        return units.parse(spelling)
    except TraceError:
        if given and units.is_unit(spelling):
            return given
        raise


# From arrays to series


def _series(body: _Body, header: Header, columns: Columns, hints: Hints, notes: Notes) -> Iterator[Series]:
    """One for each key and column of values. A lone column like `value` gets no name, and later takes the file's."""
    parsed = times.parse(body.stamps, hints, notes)
    headings = [header.headings[column] for column in columns.values]
    _check_one_measure(body.keys, header, columns, hints)
    labels = _label_names(body.keys, columns)
    in_cells = _convert_cells(body, header, headings, hints, notes)
    # Mbit/s is assumed only in a table that is headed like our own: timestamp,acme,...
    native_format = header.headings[header.time[0]].lower() == "timestamp"
    width = len(header.headings)
    # Sorted by key, the rows of each key are a run, whose length is its count.
    rows_by_key = np.split(np.argsort(body.key_of_row, kind="stable"), np.cumsum(np.bincount(body.key_of_row)))
    for key, label in enumerate(labels):
        rows = rows_by_key[key] if columns.labels else slice(None)
        moments = parsed.at(body.stamp_of_row[rows])
        metric = "" if columns.metric is None else body.keys[key][columns.labels.index(columns.metric)]
        for position, heading in enumerate(headings):
            name = units.without_unit(heading)
            if columns.labels:
                name = label if len(headings) == 1 else f"{label} {name}"
            nameless = len(headings) == 1 and not columns.labels and measures.is_anonymous(heading)
            unit = in_cells.get(position) or units.stated([heading, metric, header.title], hints.unit, notes)
            values = body.values[rows, position]
            if unit and unit.per == "sample" and not unit.given and position not in in_cells:
                written = (cells[columns.values[position]] for _, cells in header.first_rows if len(cells) == width)
                _check_amounts([heading, metric, header.title], written, values, notes)
            hints_at_a_unit = "unit" in measures.meaning(heading).kinds or units.spelled_in(label)
            may_assume_mbps = native_format and not nameless and not hints_at_a_unit
            yield Series("" if nameless else name, moments, values, unit, may_assume_mbps)


def _check_one_measure(keys: Sequence[tuple[str, ...]], header: Header, columns: Columns, hints: Hints) -> None:
    """Refuse a long table whose series are not all the same measure. `keys` are its distinct labels."""
    chose_headings = measures.EVERYTHING in hints.columns or len(hints.columns) > len(columns.wanted_labels)
    if len(keys) > 1 and len(columns.values) > 1 and not chose_headings:
        headings = [header.headings[column] for column in columns.values]
        raise measures.ask("has several columns of numbers for each tenant", headings)
    for position, column in enumerate(columns.labels):
        labels = list(dict.fromkeys(key[position] for key in keys))
        if any(measures.fitting(labels, name) for name in columns.wanted_labels):
            continue
        if len(labels) > 1 and measures.is_direction(header.headings[column]):
            raise measures.ask(measures.BOTH_DIRECTIONS, labels)
        measures.check_names(labels)


def _label_names(keys: list[tuple[str, ...]], columns: Columns) -> list[str]:
    """A name for each key, from the labels that name tenants if those are enough, and else from all."""
    labelled = [dict(zip(map(str, columns.labels), key, strict=True)) for key in keys]
    short = names.from_labels([{str(column): labels[str(column)] for column in columns.naming} for labels in labelled])
    return short if columns.naming and len(set(short)) == len(short) else names.from_labels(labelled)


def _check_amounts(headings: list[str], written: Iterator[str], values: Array, notes: Notes) -> None:
    """A heading that says only `bytes` is read as the bytes of each step, unless there are signs of a rate.

    Pollers keep SNMP's name, octets, for the rates that they derive. A count of bytes has no decimals and no mean.
    """
    spelling = next(filter(None, map(units.spelled_in, headings)))
    if not units.is_bare_amount(spelling):
        return
    choices = "give --unit bytes/sample, --unit B/s or --unit bytes/counter"
    if units.parse(spelling).name == "B/sample":
        has_decimals = any(map(_WITH_DECIMALS.search, written)) or (np.modf(values)[0] > 0).any()
        is_statistic = "statistic" in measures.meaning(headings[0]).kinds
        if has_decimals or is_statistic or "octet" in spelling.lower():
            raise TraceError(f"{quoted(spelling)} could be per sample, per second or a counter; {choices}")
    else:
        choices = f"give --unit {spelling}/sample or --unit {spelling}/s"
    notes.doubt(f"{quoted(spelling)} is taken for the amount in each step, but could be per second; {choices}")


def _convert_cells(body: _Body, header: Header, headings: list[str], hints: Hints, notes: Notes) -> dict[int, Unit]:
    """Bring each column whose cells have their own units to megabits, in place, and return its unit."""
    converted: dict[int, Unit] = {}
    unitless = {position: _has_traffic(body.values[:, position]) for position, _ in body.cell_units}
    for (position, unit), rows in body.cell_units.items():
        notes.say("unit", "as in each cell" if unit.per == "second" else f"as in each cell, per {unit.per}")
        if converted.setdefault(position, replace(unit, megabits=1.0, given=bool(hints.unit))).per != unit.per:
            raise TraceError(f"column {quoted(headings[position])} mixes rates with amounts; export only rates")
        body.values[rows, position] *= unit.megabits
        unitless[position][rows] = False
    for position, without in unitless.items():
        if without.any():
            rest = units.stated([headings[position], header.title], hints.unit, notes)
            if rest is None or rest.per != converted[position].per:
                place = list(body.stamps.values())[body.stamp_of_row[without.argmax()]]
                raise TraceError(f"{place}: a cell of {quoted(headings[position])} lacks its unit; give --unit")
            body.values[without, position] *= rest.megabits
    return converted


def _has_traffic(values: Array) -> NDArray[np.bool_]:
    """Which values are above zero; or below it, in a column that is drawn as negative."""
    return values > 0 if (values > 0).any() else values < 0


def _zone_in(heading: str) -> str | None:
    """The zone in a heading like `Time (UTC+2)`."""
    match = re.search(r"[(\[ _]([\w/+:-]+)[)\]]?$", heading)
    return match[1] if match and times.find_zone(match[1]) else None
