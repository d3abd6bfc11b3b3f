"""What each column of a table is for. A table with labels is long, and one without is wide."""

from collections.abc import Sequence
from dataclasses import dataclass

from bandmarket.traces import times, traffic_columns
from bandmarket.traces.header import Header
from bandmarket.traces.notes import Notes
from bandmarket.traces.trace import Hints, TraceError
from bandmarket_runtime import numbers
from bandmarket_runtime.wording import listed, quoted

_LABELS = {
    *("tenant", "customer", "client", "account", "subscriber", "user", "project", "namespace", "series", "name", "id"),
    *("host", "hostname", "instance", "vm", "node", "device", "interface", "ifindex", "port", "vlan", "site", "itemid"),
}
_METRICS = {"metric", "metricname", "metric_name", "__name__", "_field"}
_IGNORED_HEADINGS = {
    "",
    "#",
    "index",
    "row",
    "note",
    "notes",
    "comment",
    "comments",
    "remark",
    "remarks",
    "result",
    "table",
}


@dataclass(frozen=True)
class Columns:
    """Positions in a row. `metric` is the one of the `labels`, if any, that says what a row measures."""

    values: list[int]
    labels: list[int]
    metric: int | None
    unit: int | None


def classify(header: Header, hints: Hints, notes: Notes) -> Columns:
    """Judge each column by its heading and its first rows. --label and --column overrule the guess."""
    headings = header.headings
    sample = [cells for _, cells in header.sample if len(cells) > header.time[0] and cells != headings]
    sample = [cells for cells in sample if times.is_time(cells[header.time[0]])]
    cells = {
        column: [row[column] if column < len(row) else "" for row in sample]
        for column in range(len(headings))
        if column not in header.time
    }
    textual = [column for column in cells if _is_text(cells[column])]
    unit = next((column for column in textual if headings[column].lower() in ("unit", "units")), None)
    useful = [column for column in cells if column != unit and not _is_ignored(headings[column], cells[column])]
    numeric = [column for column in useful if column not in textual]
    if hints.labels:
        labels = [_position(headings, label) for label in hints.labels]
    else:
        # A long table has several different rows for each time.
        distinct_times = {tuple(row[column] for column in header.time) for row in sample}
        distinct_rows = {tuple(row) for row in sample}
        times_repeat = len(distinct_times) <= len(distinct_rows) / 2
        labels = [column for column in useful if column in textual and _names_rows(headings[column], cells[column])]
        labels = sorted(labels + _numeric_labels(headings, {column: cells[column] for column in numeric}, times_repeat))
    values = [column for column in numeric if column not in labels]
    if not values:
        raise TraceError(f"has no column of numbers beside the time; its columns are {listed(headings)}")
    unused = [column for column in cells if column not in {*values, *labels, unit} and any(cells[column])]
    if unused:
        notes.say("unused", listed([headings[column] or f"column {column + 1}" for column in unused]))
    metric = next((column for column in labels if headings[column].lower() in _METRICS and len(values) == 1), None)
    if metric is None:
        values = [
            values[chosen] for chosen in traffic_columns.choose([headings[column] for column in values], hints.columns)
        ]
    return Columns(values, labels, metric, unit)


def _is_text(cells: Sequence[str]) -> bool:
    """By majority, so that one bad cell is reported as such and does not turn its column into labels."""
    filled = [cell for cell in cells[:30] if not numbers.is_gap(cell)]
    return 2 * sum(map(numbers.is_number, filled)) < len(filled)


def _is_ignored(heading: str, cells: Sequence[str]) -> bool:
    """Row numbers, remarks and further times."""
    if not heading:
        return True
    if heading.lower() in _IGNORED_HEADINGS:
        # Decimals under a heading like `index` are a tenant of that name.
        return not any("." in cell and numbers.is_number(cell) for cell in cells)
    return not _is_label(heading) and all(":" in cell and times.is_time(cell) for cell in cells)


def _is_label(heading: str) -> bool:
    return _LABELS.issuperset(traffic_columns.words(heading) or [heading]) or heading.lower().endswith(("_id", " id"))


def _names_rows(heading: str, cells: Sequence[str]) -> bool:
    return _is_label(heading) or all(cells)


def _numeric_labels(headings: Sequence[str], numeric: dict[int, list[str]], times_repeat: bool) -> list[int]:
    """Tenants like 007 are known by their heading, in a table whose times repeat or that has a column of amounts."""
    amounts = [
        column
        for column in numeric
        if traffic_columns.is_anonymous(headings[column]) or traffic_columns.is_traffic(headings[column])
    ]
    labels = [column for column in numeric if _is_label(headings[column])]
    if times_repeat and len(numeric) == 2 and len(amounts) == 1:
        return [column for column in numeric if column not in amounts]
    if times_repeat:
        return labels
    return [column for column in labels if amounts and len(set(numeric[column])) <= len(numeric[column]) / 2]


def _position(headings: Sequence[str], label: str) -> int:
    try:
        return [heading.casefold() for heading in headings].index(label.casefold())
    except ValueError:
        raise TraceError(f"--label {quoted(label)} names no column; choose from {listed(headings)}") from None
