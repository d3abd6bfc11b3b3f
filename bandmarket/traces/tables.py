"""Wide and long tables as series.

A wide table has a column for each series; a long one has label columns that say whose each row is. `header` finds
where the table begins, `columns` what each column is for, and `body` reads the rows. `series` comes next.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bandmarket.traces import body, flows, header, limits, names, text, times, traffic_columns, units, vocabulary
from bandmarket.traces.body import Body
from bandmarket.traces.columns import Columns, classify
from bandmarket.traces.header import Header
from bandmarket.traces.notes import Notes
from bandmarket.traces.rows import Rows, check_one_measure, chosen
from bandmarket.traces.series import Series
from bandmarket.traces.trace import Hints, TraceError
from bandmarket.traces.units import Unit
from bandmarket_runtime.arrays import Array
from bandmarket_runtime.errors import quoted
from controller.files import numbers

# 12.50 or 1.25e+07, but not the thousands of 12,500
_WITH_DECIMALS = re.compile(r"[.,](\d\d?|\d{4,})$|\de[-+]?\d", re.I)


def read_file(path: Path, hints: Hints, notes: Notes) -> list[Series]:
    lines = partial(text.lines, path, hints.encoding)
    delimiter = header.find_delimiter(list(islice(lines(), limits.HEAD_LINES)))
    # Semicolons are what spreadsheets write where the comma is the decimal mark.
    return read(lambda: header.rows(lines(), delimiter), hints, notes, point_is_usual=delimiter != ";")


def read(rows: Rows, hints: Hints, notes: Notes, point_is_usual: bool = True) -> list[Series]:
    """`rows` starts from the top each time: for the header, until the decimal mark shows, and for the data."""
    head = header.find(islice(rows(), limits.HEAD_LINES))
    flows.refuse(head)
    columns = classify(head, hints, notes)
    rows = chosen(rows, head, columns)
    # This pass gets notes of its own, so that no repair is counted twice.
    cells = ((line, [row[column] for column in columns.values]) for line, row in body.data_rows(rows(), head, Notes()))
    mark = hints.decimal or numbers.decimal_mark(cells, point_is_usual, "--decimal")
    if mark == "comma":
        notes.say("numbers", "with a decimal comma")
    given = units.parse(hints.unit) if hints.unit else None
    table = body.read(body.data_rows(rows(), head, notes), head, columns, mark, given)
    hints = replace(hints, timezone=hints.timezone or _zone_in(head.headings[head.time[0]]))
    return list(_series(table, head, columns, hints, notes))


def _series(table: Body, head: Header, columns: Columns, hints: Hints, notes: Notes) -> Iterator[Series]:
    parsed = times.parse(table.stamps, hints, notes)
    headings = [head.headings[column] for column in columns.values]
    check_one_measure(table.keys, head, columns, hints)
    labels = _labels(table.keys, columns)
    in_cells = _convert_cells(table, head, headings, hints, notes)
    # Mbit/s is assumed only in a table that is headed like our own: timestamp,acme,...
    native_format = head.headings[head.time[0]].lower() == "timestamp"
    width = len(head.headings)
    rows_by_key = np.split(np.argsort(table.key_of_row, kind="stable"), np.cumsum(np.bincount(table.key_of_row)))
    for key, label in enumerate(labels):
        rows = rows_by_key[key] if columns.labels else slice(None)
        moments = parsed.at(table.stamp_of_row[rows])
        metric = "" if columns.metric is None else table.keys[key][columns.labels.index(columns.metric)]
        for position, heading in enumerate(headings):
            name = units.without_unit(heading)
            if columns.labels:
                name = label if len(headings) == 1 else f"{label} {name}"
            nameless = len(headings) == 1 and not columns.labels and traffic_columns.is_anonymous(heading)
            unit = in_cells.get(position) or units.stated([heading, metric, head.title], hints.unit, notes)
            values = table.values[rows, position]
            if unit and unit.per == "sample" and not unit.given and position not in in_cells:
                written = (cells[columns.values[position]] for _, cells in head.first_rows if len(cells) == width)
                _check_amounts([heading, metric, head.title], written, values, notes)
            hints_at_a_unit = "unit" in vocabulary.meaning(heading).kinds or units.spelled_in(label)
            may_assume_mbps = native_format and not nameless and not hints_at_a_unit
            yield Series("" if nameless else name, moments, values, unit, may_assume_mbps)


def _labels(keys: list[tuple[str, ...]], columns: Columns) -> list[str]:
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
        is_statistic = "statistic" in vocabulary.meaning(headings[0]).kinds
        if has_decimals or is_statistic or "octet" in spelling.lower():
            raise TraceError(f"{quoted(spelling)} could be per sample, per second or a counter; {choices}")
    else:
        choices = f"give --unit {spelling}/sample or --unit {spelling}/s"
    notes.doubt(f"{quoted(spelling)} is taken for the amount in each step, but could be per second; {choices}")


def _convert_cells(table: Body, head: Header, headings: list[str], hints: Hints, notes: Notes) -> dict[int, Unit]:
    """Bring each column whose cells have their own units to megabits, in place, and return its unit."""
    converted: dict[int, Unit] = {}
    unitless = {position: _has_traffic(table.values[:, position]) for position, _ in table.cell_units}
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


def _has_traffic(values: Array) -> NDArray[np.bool_]:
    """Which values are above zero; or below it, in a column that is drawn as negative."""
    return values > 0 if (values > 0).any() else values < 0


def _zone_in(heading: str) -> str | None:
    """The zone in a heading like `Time (UTC+2)`."""
    match = re.search(r"[(\[ _]([\w/+:-]+)[)\]]?$", heading)
    return match[1] if match and times.find_zone(match[1]) else None
