"""What each column of a table is for. A table with labels is long, and one without is wide."""

from collections.abc import Sequence
from dataclasses import dataclass

from bandmarket.traces import names, times, traffic_columns
from bandmarket.traces.header import TIME_HEADING, Header
from bandmarket.traces.notes import Notes
from bandmarket.traces.trace import Hints, TraceError
from bandmarket.traces.vocabulary import is_direction, is_label, meaning, words
from bandmarket_runtime.errors import listed, quoted
from controller.files import numbers

_METRICS = {"metric", "metricname", "metric_name", "__name__", "_field"}
# What a collector records of the sample itself, such as Zabbix's nanoseconds and sadf's interval.
_BOOKKEEPING = {"ns", "nanoseconds", "interval", "step", "duration", "seconds", "timecode"}
_ROW_NUMBERS = {"id", "seq", "sequence", "no", "nr", "n", "rowid", "line", "sample"}
_TIME_WORDS = {
    *("time", "timestamp", "stamp", "unix", "unixtime", "epoch", "ms", "utc", "period", "interval", "bin"),
    *("start", "end", "stop", "from", "to", "until", "at", "polled", "created", "updated", "inserted"),
}
_IGNORED_HEADINGS = {
    *("#", "index", "row", "result", "table"),
    *("note", "notes", "comment", "comments", "remark", "remarks"),
}


@dataclass(frozen=True)
class Columns:
    """Positions in a row.

    `naming` is those of the `labels` that name the tenants, if they are enough to tell them apart. `metric` is the
    one, if any, that says what a row measures. `wanted_labels` is what --column asked for that is no heading.
    """

    values: list[int]
    labels: list[int]
    naming: list[int]
    metric: int | None
    unit: int | None
    wanted_labels: list[str]


def classify(header: Header, hints: Hints, notes: Notes) -> Columns:
    """Judge each column by its heading and its first rows. --label and --column overrule the guess."""
    headings = header.headings
    rows = [cells for _, cells in header.first_rows if len(cells) > header.time[0] and cells != headings]
    rows = [cells for cells in rows if times.is_time(cells[header.time[0]])]
    cells = {
        column: [row[column] if column < len(row) else "" for row in rows]
        for column in range(len(headings))
        if column not in header.time
    }
    textual = {column for column in cells if _is_text(cells[column])}
    unit = min((column for column in textual if headings[column].lower() in ("unit", "units")), default=None)
    useful = [column for column in cells if column != unit and not _is_ignored(headings[column], cells[column])]
    if len({row[header.time[-1]] for row in rows}) > 2:
        useful = [column for column in useful if not _is_row_number(headings[column], cells[column])]
    numeric = _without_bookkeeping(headings, [column for column in useful if column not in textual], hints)
    worded = [column for column in useful if column in textual]
    if hints.labels:
        naming = [_position(headings, label) for label in hints.labels]
        # A column of directions or metrics still parts the series, which would otherwise be added up.
        measures = [column for column in useful if _names_measures(headings[column], cells[column])]
        labels = list(dict.fromkeys(naming + measures))
    else:
        # A long table has several different rows for each time.
        distinct_times = {tuple(row[column] for column in header.time) for row in rows}
        distinct_rows = {tuple(row) for row in rows}
        times_repeat = len(distinct_times) <= len(distinct_rows) / 2
        labels = [column for column in worded if _is_row_label(headings[column], cells[column])]
        labels = sorted(labels + _numeric_labels(headings, {column: cells[column] for column in numeric}, times_repeat))
        naming = [column for column in labels if not _are_addresses(cells[column])]
    values = sorted(set(numeric) - set(labels))
    if not values:
        raise TraceError(f"has no column of numbers beside the time; its columns are {listed(headings)}")
    used = {*values, *labels, unit}
    if unused := [column for column in cells if column not in used and any(cells[column])]:
        notes.say("unused", listed([headings[column] or f"column {column + 1}" for column in unused]))
    values, wanted_labels = _chosen(headings, values, hints, has_labels=bool(labels))
    metric = next((column for column in labels if headings[column].lower() in _METRICS and len(values) == 1), None)
    return Columns(values, labels, naming, metric, unit, wanted_labels)


def _chosen(headings: Sequence[str], values: list[int], hints: Hints, has_labels: bool) -> tuple[list[int], list[str]]:
    """The columns of values that --column names, and the names that must be labels of rows instead."""
    offered = [headings[column] for column in values]
    telling = [heading for heading in offered if len(offered) > 1 or not traffic_columns.is_anonymous(heading)]
    wanted, wanted_labels = [], []
    for name in hints.columns:
        is_heading = not has_labels or traffic_columns.fitting(offered, name) or traffic_columns.holding(telling, name)
        if is_heading:
            wanted.append(name)
        if has_labels and (not is_heading or name == traffic_columns.EVERYTHING):
            wanted_labels.append(name)
    chosen = [values[position] for position in traffic_columns.choose(offered, wanted)]
    if hints.unit:
        return chosen, wanted_labels
    # PRTG rounds a volume and writes MB for MiB. The raw column beside it has the bytes.
    raw = {heading.removesuffix("(RAW)"): column for column, heading in enumerate(headings) if _is_raw_volume(heading)}
    return sorted({raw.get(headings[column], column) for column in chosen}), wanted_labels


def _is_raw_volume(heading: str) -> bool:
    return heading.lower().endswith("(volume)(raw)")


def _without_bookkeeping(headings: Sequence[str], numeric: list[int], hints: Hints) -> list[int]:
    """In a table that has only tenants for headings, `ns` is one of them."""
    suspects = {column for column in numeric if headings[column].lower().partition(" (")[0] in _BOOKKEEPING}
    if not suspects or not any(_is_amount(headings[column]) for column in numeric):
        return numeric
    return [column for column in numeric if column not in suspects or headings[column] in hints.columns + hints.labels]


def _is_amount(heading: str) -> bool:
    return traffic_columns.is_anonymous(heading) or meaning(heading).is_traffic


def _are_addresses(cells: Sequence[str]) -> bool:
    return any(cells) and all(names.is_address(cell) for cell in cells if not numbers.is_gap(cell))


def _is_text(cells: Sequence[str]) -> bool:
    """By majority, so that one bad cell is reported as such and does not turn its column into labels."""
    filled = [cell for cell in cells[:30] if not numbers.is_gap(cell)]
    return 2 * sum(map(numbers.is_number, filled)) < len(filled) or _are_addresses(filled)


def _is_ignored(heading: str, cells: Sequence[str]) -> bool:
    """Row numbers, remarks and further times."""
    if not heading:
        return True
    if heading.lower() in _IGNORED_HEADINGS:
        # Decimals under a heading like `index` are a tenant of that name.
        return not any("." in cell and numbers.is_number(cell) for cell in cells)
    if "stat" in heading.lower() and {cell.lower() for cell in cells} <= {"up", "down"}:
        return True  # a link's state, and no direction
    is_called_a_time = TIME_HEADING.fullmatch(heading) or _TIME_WORDS.issuperset(words(heading))
    if is_called_a_time and not meaning(heading).is_traffic and _are_times(cells):
        return True
    return all(":" in cell and times.is_time(cell) for cell in cells) and not is_label(heading)


def _are_times(cells: Sequence[str]) -> bool:
    """Times are in order, unlike the traffic of a tenant called `time-server`."""
    is_in_order = list(cells) in (sorted(cells), sorted(cells, reverse=True))
    return is_in_order and len(set(cells)) > 1 and all(map(times.is_time, cells))


def _is_row_number(heading: str, cells: Sequence[str]) -> bool:
    """A tenant's id comes again at the next time. A row's does not."""
    return heading.lower() in _ROW_NUMBERS and all(map(str.isdigit, cells)) and len(set(cells)) == len(cells)


def _is_row_label(heading: str, cells: Sequence[str]) -> bool:
    return is_label(heading) or all(cells)


def _names_measures(heading: str, cells: Sequence[str]) -> bool:
    """A column like `direction`, whose cells are `in` and `out`."""
    if heading.lower() in _METRICS or is_direction(heading):
        return True
    return all(meaning(cell).measure and not meaning(cell).subject for cell in cells)


def _numeric_labels(headings: Sequence[str], numeric: dict[int, list[str]], times_repeat: bool) -> list[int]:
    """Tenants like 007 are known by their heading, in a table whose times repeat or that has a column of amounts."""
    amounts = [column for column in numeric if _is_amount(headings[column])]
    labels = [column for column in numeric if is_label(headings[column])]
    if times_repeat and len(numeric) == 2 and len(amounts) == 1:
        return [column for column in numeric if column not in amounts and not meaning(headings[column]).measure]
    if times_repeat:
        return labels
    return [column for column in labels if amounts and len(set(numeric[column])) <= len(numeric[column]) / 2]


def _position(headings: Sequence[str], label: str) -> int:
    try:
        return [heading.casefold() for heading in headings].index(label.casefold())
    except ValueError:
        raise TraceError(f"--label {quoted(label)} names no column; choose from {listed(headings)}") from None
