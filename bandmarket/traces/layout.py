"""Find how a table is laid out, from its first rows: its delimiter, its header, and what each column is for.

    Traffic of March                                 the title, which may state a unit
    time               tenant   Out [kB/s]   note    the header
    2026-03-01 12:00   acme     12.5                 the first row of data
    (time)             (label)  (values)     (ignored)

Exports agree on little, except that a row of data has a time and a number. So everything starts from such rows: the
delimiter is the one that yields the most of them, and the header is found above the first.

A table with columns of labels is long: they say whose each row is. One without is wide, with a column for each
series. Text is a label and numbers are values, but for two exceptions that would each add false traffic: numbers that
name a tenant, such as an `ifIndex`, and numbers about the row itself, such as its position or a second time. A tenant
may be called `index` or `time-server`, so most of these guesses need both the heading and the cells to agree.

`tables` reads the rows by this layout.
"""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest

from bandmarket.traces import limits, measures, names, times, units
from bandmarket.traces.measures import is_direction, is_label, meaning, words
from bandmarket.traces.trace import Hints, Notes, TraceError
from bandmarket_runtime.errors import listed, quoted
from controller.files import numbers

Row = tuple[int, list[str]]  # the number of its line, and its cells

_DELIMITERS = "\t;|, "  # of equal votes the first wins, and the last two also occur within cells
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


# The delimiter and the header


def split_rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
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
        return sum(_is_data(_trimmed(cells)) for line in starts for _, cells in split_rows([line], delimiter))

    return max(_DELIMITERS, key=votes)


def find_header(head: Iterable[Row]) -> Header:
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
    if _is_row_of_units(first_rows[0][1]):  # a second header, such as `,kB/s,kB/s`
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
    """Of the `timed` columns, whose cells in the `example` row look like times, the likeliest."""
    titles = dict(enumerate(headings))
    with_clock = any(":" in example[column] for column in timed)

    def unlikeliness(column: int) -> tuple[bool, bool, bool]:
        """An id like 40211, a port like 1/1/12 and an amount of bytes can all pass for times."""
        heading, cell = titles.get(column, ""), example[column]
        is_something_else = is_label(heading) or meaning(heading).is_traffic
        is_vague = len(cell) < 10 or bool(_SPREADSHEET_DAY.fullmatch(cell))
        return not TIME_HEADING.fullmatch(heading), is_something_else, with_clock and is_vague

    time = min(timed, key=unlikeliness)
    clocks = [column for column, cell in enumerate(example) if _CLOCK.fullmatch(cell)]
    # A date with no time of day takes it from a column of its own, if there is one.
    return [time] if ":" in example[time] else [time, *clocks[:1]]


# Flow records

# The fields of a flow, as patterns for a heading's words run together.
_FLOW_FIELDS = [
    re.compile(pattern)
    for pattern in (
        r"[sd]a|(ip(v[46])?)?(src|dst|source|dest|destination)(ip(v[46])?)?(addr|address)?|id(orig|resp)h",
        r"[sd]p|[sd]port|(l4)?(src|dst|source|dest|destination)(transport)?port|port(src|dst)|id(orig|resp)p",
        r"pr|(ip)?proto(col)?(identifier)?",
        r"t[de]|dur|(flow)?duration.*|(flow|time|timestamp)?end(time|seconds|milliseconds)?|last(seen|switched|time)",
    )
]
_WHOLE_MINUTE = re.compile(r"(?<![\d:+-])\d\d?:\d\d(:00([.,]0+)?)?(?![:.,\d])")


def refuse_flows(header: Header) -> None:
    """A flow's bytes belong to its whole duration, and silence between flows means zero, so they are no samples.

    A table with two of a flow's fields is still read if its times are whole minutes: a collector has summed the flows.
    """
    if len(header.headings) > 500:  # no collector writes so many fields
        return
    headings = ["".join(words(heading)) for heading in header.headings]
    if sum(any(map(field.fullmatch, headings)) for field in _FLOW_FIELDS) < 2:
        return
    stamps = [cells[header.time[-1]] for _, cells in header.first_rows if len(cells) > header.time[-1]]
    if not all(_is_whole_minute(stamp) for stamp in stamps if stamp[:1].isdigit()):
        raise TraceError(
            "holds flow records, not traffic over time; have the collector sum the bytes of each tenant"
            " in steps of a minute or more, and export those"
        )


def _is_whole_minute(stamp: str) -> bool:
    if stamp.isdigit():
        return int(stamp[:10]) % 60 == 0 and not stamp[10:].strip("0")
    return bool(_WHOLE_MINUTE.search(stamp))


# What each column is for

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


def find_columns(header: Header, hints: Hints, notes: Notes) -> Columns:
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
    # Only over several times can a row's number be told from a tenant's id.
    if len({row[header.time[-1]] for row in rows}) > 2:
        useful = [column for column in useful if not _is_row_number(headings[column], cells[column])]
    numeric = _without_bookkeeping(headings, [column for column in useful if column not in textual], hints)
    worded = [column for column in useful if column in textual]
    if hints.labels:
        naming = [_label_column(headings, label) for label in hints.labels]
        # A column of directions or metrics still parts the series, which would otherwise be added up.
        of_measures = [column for column in useful if _names_measures(headings[column], cells[column])]
        labels = list(dict.fromkeys(naming + of_measures))
    else:
        # A long table has several different rows for each time.
        distinct_times = {tuple(row[column] for column in header.time) for row in rows}
        distinct_rows = {tuple(row) for row in rows}
        times_repeat = len(distinct_times) <= len(distinct_rows) / 2
        labels = [column for column in worded if _is_row_label(headings[column], cells[column])]
        labels = sorted(labels + _numeric_labels(headings, {column: cells[column] for column in numeric}, times_repeat))
        # Beside a name, an address only makes the tenant's id longer.
        naming = [column for column in labels if not _are_addresses(cells[column])]
    values = sorted(set(numeric) - set(labels))
    if not values:
        raise TraceError(f"has no column of numbers beside the time; its columns are {listed(headings)}")
    used = {*values, *labels, unit}
    if unused := [column for column in cells if column not in used and any(cells[column])]:
        notes.say("unused", listed([headings[column] or f"column {column + 1}" for column in unused]))
    values, wanted_labels = _chosen_values(headings, values, hints, has_labels=bool(labels))
    metric = next((column for column in labels if headings[column].lower() in _METRICS and len(values) == 1), None)
    return Columns(values, labels, naming, metric, unit, wanted_labels)


def _chosen_values(
    headings: Sequence[str], values: list[int], hints: Hints, has_labels: bool
) -> tuple[list[int], list[str]]:
    """The columns of values that --column names, and the names that must be labels of rows instead."""
    offered = [headings[column] for column in values]
    telling = [heading for heading in offered if len(offered) > 1 or not measures.is_anonymous(heading)]
    wanted, wanted_labels = [], []
    for name in hints.columns:
        is_heading = not has_labels or measures.fitting(offered, name) or measures.holding(telling, name)
        if is_heading:
            wanted.append(name)
        if has_labels and (not is_heading or name == measures.EVERYTHING):
            wanted_labels.append(name)
    chosen = [values[position] for position in measures.choose(offered, wanted)]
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
    """Whether a heading, like `value` or `bytes out`, names what was measured."""
    return measures.is_anonymous(heading) or meaning(heading).is_traffic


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
    """Text under an unknown heading is a label only if every row has some. Otherwise it is a remark."""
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


def _label_column(headings: Sequence[str], label: str) -> int:
    try:
        return [heading.casefold() for heading in headings].index(label.casefold())
    except ValueError:
        raise TraceError(f"--label {quoted(label)} names no column; choose from {listed(headings)}") from None
