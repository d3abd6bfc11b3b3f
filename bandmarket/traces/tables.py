"""Wide and long tables as series.

A wide table has a column for each series; a long one has label columns that say whose each row is. `header` finds
where the table begins, `columns` what each column is for, and `body` reads the rows. `series` comes next.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from bandmarket.traces import body, header, names, text, times, traffic_columns, units
from bandmarket.traces.body import Body
from bandmarket.traces.columns import Columns, classify
from bandmarket.traces.header import Header, Row
from bandmarket.traces.notes import Notes
from bandmarket.traces.series import Series
from bandmarket.traces.trace import Hints, TraceError
from bandmarket.traces.units import Unit
from bandmarket_runtime import numbers
from bandmarket_runtime.wording import quoted

Rows = Callable[[], Iterator[Row]]


def read_file(path: Path, hints: Hints, notes: Notes) -> list[Series]:
    lines = partial(text.lines, path, hints.encoding)
    delimiter = header.find_delimiter(list(islice(lines(), header.HEAD_LINES)))
    # Semicolons are what spreadsheets write where the comma is the decimal mark.
    return read(lambda: header.rows(lines(), delimiter), hints, notes, point_is_usual=delimiter != ";")


def read(rows: Rows, hints: Hints, notes: Notes, point_is_usual: bool = True) -> list[Series]:
    """`rows` starts from the top each time: for the header, until the decimal mark shows, and for the data."""
    head = header.find(islice(rows(), header.HEAD_LINES))
    columns = classify(head, hints, notes)
    if columns.metric is not None:
        rows = _of_chosen_metrics(rows, head, columns.metric, hints)
    # This pass gets notes of its own, so that no repair is counted twice.
    cells = ((line, [row[column] for column in columns.values]) for line, row in body.data_rows(rows(), head, Notes()))
    mark = hints.decimal or numbers.decimal_mark(cells, point_is_usual, "--decimal")
    if mark == "comma":
        notes.say("numbers", "with a decimal comma")
    given = units.parse(hints.unit) if hints.unit else None
    table = body.read(body.data_rows(rows(), head, notes), head, columns, mark, given)
    hints = replace(hints, timezone=hints.timezone or _zone_in(head.headings[head.time[0]]))
    return list(_series(table, head, columns, hints, notes))


def _of_chosen_metrics(rows: Rows, head: Header, column: int, hints: Hints) -> Rows:
    """In a table with a column that names the metric, --column chooses rows."""
    present = list(dict.fromkeys(cells[column].strip() for _, cells in body.data_rows(rows(), head, Notes())))
    unwanted = set(present) - {present[position] for position in traffic_columns.choose(present, hints.columns)}
    return lambda: (row for row in rows() if len(row[1]) <= column or row[1][column].strip() not in unwanted)


def _series(table: Body, head: Header, columns: Columns, hints: Hints, notes: Notes) -> Iterator[Series]:
    clock = times.parse(table.stamps, hints, notes)
    headings = [head.headings[column] for column in columns.values]
    labels = names.from_labels([dict(zip(map(str, columns.labels), key, strict=True)) for key in table.keys])
    in_cells = _convert_cells(table, head, headings, hints, notes)
    # Mbit/s is assumed only in a table that is headed like our own: timestamp,acme,...
    native_format = head.headings[head.time[0]].lower() == "timestamp"
    rows_by_key = np.split(np.argsort(table.key_of_row, kind="stable"), np.cumsum(np.bincount(table.key_of_row)))
    for key, label in enumerate(labels):
        rows = rows_by_key[key] if columns.labels else slice(None)
        moments = clock.at(table.stamp_of_row[rows])
        metric = "" if columns.metric is None else table.keys[key][columns.labels.index(columns.metric)]
        for position, heading in enumerate(headings):
            name = units.without_unit(heading)
            if columns.labels:
                name = label if len(headings) == 1 else f"{label} {name}"
            nameless = len(headings) == 1 and not columns.labels and traffic_columns.is_anonymous(heading)
            unit = in_cells.get(position) or units.stated([heading, metric, head.title], hints.unit, notes)
            names_an_amount = not {"bytes", "bits", "octets"}.isdisjoint(traffic_columns.words(heading))
            presumed = native_format and not nameless and not names_an_amount
            yield Series("" if nameless else name, moments, table.values[rows, position], unit, presumed)


def _convert_cells(table: Body, head: Header, headings: list[str], hints: Hints, notes: Notes) -> dict[int, Unit]:
    """Bring each column whose cells have their own units to megabits, in place, and return its unit."""
    converted: dict[int, Unit] = {}
    unitless = {position: table.values[:, position] > 0 for position, _ in table.cell_units}
    for (position, unit), rows in table.cell_units.items():
        notes.say("unit", "as in each cell" if unit.per == "second" else f"as in each cell, per {unit.per}")
        if converted.setdefault(position, replace(unit, megabits=1.0, given=bool(hints.unit))).per != unit.per:
            raise TraceError(f"column {quoted(headings[position])} mixes rates with amounts; export only rates")
        table.values[rows, position] *= unit.megabits
        unitless[position][rows] = False
    for position, without in unitless.items():
        if without.any():
            rest = units.stated([headings[position], head.title], hints.unit, notes)
            if rest is None or rest.per != converted[position].per:
                place = list(table.stamps.values())[table.stamp_of_row[without.argmax()]]
                raise TraceError(f"{place}: a cell of {quoted(headings[position])} lacks its unit; give --unit")
            table.values[without, position] *= rest.megabits
    return converted


def _zone_in(heading: str) -> str | None:
    """The zone in a heading like `Time (UTC+2)`."""
    match = re.search(r"[(\[ _]([\w/+:-]+)[)\]]?$", heading)
    return match[1] if match and times.find_zone(match[1]) else None
