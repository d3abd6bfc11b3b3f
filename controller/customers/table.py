"""A CSV file as a header and rows of text, and the faults that are found in it.

A `Layout` says which keys may head a column. A spreadsheet may have a title above its header, and any of several
delimiters, so each of the first lines is tried with each delimiter, and the one that names the most keys is the header.
A fault in a cell or a row goes to `Faults`, and reading goes on. Only a file that is no table at all ends it at once.
"""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

from bandmarket_runtime.errors import ContentError, UserError, nearest, quoted
from controller.files.numbers import DecimalMark
from controller.files.text import checked, opened
from controller.model.settings import Pool

MAX_CHARACTERS = 32 * 2**20
MAX_LINES = 1_100_000  # a spreadsheet may save all its 1,048,576 rows, though they are empty
MAX_COLUMNS = 16_384
MAX_FAULTS = 1000

_DELIMITERS = ",;\t|"
_HEAD_LINES, _HEAD_CHARACTERS = 200, 20_000  # where the header is looked for, and how much of each line
_FOR_PEOPLE = re.compile(r"#.*|(note|comment|remark|description|name|company|contact|email|phone|address)s?")


@dataclass(frozen=True, kw_only=True)
class Layout:
    """What one kind of file holds."""

    types: Mapping[str, Any]
    """The type of each key that may head a column."""
    required: tuple[str, ...]
    example: str
    """A header, for messages."""
    rows_are: str
    """Their name in messages, such as "customers"."""
    max_rows: int
    settings: Literal["tenants", "network"]
    """Which of the pool's `_encoding` and `_decimal` keys apply."""
    synonyms: Mapping[str, str] = field(default_factory=dict)

    def encoding(self, pool: Pool) -> str | None:
        return pool.tenants_encoding if self.settings == "tenants" else pool.network_encoding

    def decimal(self, pool: Pool) -> DecimalMark | None:
        return pool.tenants_decimal if self.settings == "tenants" else pool.network_decimal

    def key(self, heading: str, currency: str | None) -> str | None:
        """The key that a heading like `Expected Mbit/s` or `Monthly fee (EUR)` names."""
        plain = _plain(heading)
        return self._by_plain.get(plain) or self._by_plain.get(plain.removesuffix((currency or "").casefold()))

    @cached_property
    def _by_plain(self) -> dict[str, str]:
        return {_plain(key): key for key in self.types} | dict(self.synonyms)


class Faults:
    """Collects what is wrong, so that the user can mend it all in one go."""

    def __init__(self) -> None:
        self._found: list[tuple[int, int, str]] = []

    def __len__(self) -> int:
        return len(self._found)

    def add(self, line: int, column: int, key: str | None, cause: str) -> None:
        """`column` counts from 0."""
        place = f"line {line}, column {_letters(column)}" + (f" ({key})" if key else "")
        self._found.append((line, column, f"{place}: {cause}"))
        if len(self._found) == MAX_FAULTS:
            raise ContentError(f"{self}\nReading stopped at {MAX_FAULTS:,} errors.")

    def __str__(self) -> str:
        count = "1 error" if len(self) == 1 else f"{len(self):,} errors"
        return "\n  ".join([f"has {count}:", *(text for _, _, text in sorted(self._found))])


@contextmanager
def collecting_faults(path: Path) -> Iterator[Faults]:
    """Raises one UserError that names the file, if the block adds any fault or raises ContentError."""
    faults = Faults()
    try:
        yield faults
    except ContentError as error:
        raise UserError(f"{path}: {error}") from None
    if faults:
        raise UserError(f"{path}: {faults}")


@dataclass(frozen=True)
class Table:
    layout: Layout
    delimiter: str
    columns: dict[str, int]
    """Where each key stands."""
    rows: list[tuple[int, dict[str, str]]]
    """Each row's line, and its cells that are not empty, by key."""


def read_table(path: Path, layout: Layout, pool: Pool, faults: Faults) -> Table:
    """Raises ContentError if the file is no table at all. Whatever else is wrong goes to `faults`."""
    text = io.StringIO(_decoded(path, layout.encoding(pool), f"pool.{layout.settings}_encoding"))
    head = list(itertools.islice(text, _HEAD_LINES))
    above, delimiter = _find_header(head, layout, pool.currency)
    records = _records(itertools.chain(head[above:], text), delimiter, above, faults)
    header_line, headings = next(records, (0, []))
    columns = _columns(header_line, headings, layout, pool.currency, faults)
    if not columns.keys() >= set(layout.required):
        raise ContentError(f"line {above + 1}: the header cannot be read; check its quotes")

    rows = []
    for line, cells in records:
        if cells == headings:  # two lists were joined, or the header is on each printed page
            continue
        for column, cell in enumerate(cells):
            if cell and not (column < len(headings) and headings[column]):
                cause = f"{quoted(cell)} has no heading; a cell with {delimiter!r} in it needs double quotes around it"
                faults.add(line, column, None, cause)
                break
        else:
            filled = {key: cells[column] for key, column in columns.items() if column < len(cells) and cells[column]}
            if filled:  # else the row holds only a note
                rows.append((line, filled))
        if len(rows) > layout.max_rows:
            raise ContentError(f"is past the limit of {layout.max_rows:,} {layout.rows_are}")
    return Table(layout, delimiter, columns, rows)


def _decoded(path: Path, encoding: str | None, encoding_key: str) -> str:
    """UTF-8 is tried first. Otherwise a list that is saved as UTF-8 one day would get other ids, without an error."""
    try:
        return _text(path, None, encoding_key)
    except ContentError:
        if encoding is None:
            raise
    return _text(path, encoding, encoding_key)


def _text(path: Path, encoding: str | None, encoding_key: str) -> str:
    with opened(path, encoding, encoding_key) as file:
        text = file.read(MAX_CHARACTERS + 1)
    if len(text) > MAX_CHARACTERS:
        raise ContentError(f"is past the limit of {MAX_CHARACTERS:,} characters")
    if text.count("\n") > MAX_LINES:
        raise ContentError(f"is past the limit of {MAX_LINES:,} lines")
    return checked(text, 1, encoding_key)


def _find_header(head: list[str], layout: Layout, currency: str | None) -> tuple[int, str]:
    """How many lines stand above the header, and the delimiter. The header has the required keys, and most others."""
    best, most = None, 0
    for (above, line), delimiter in itertools.product(enumerate(head), _DELIMITERS):
        cells = next(csv.reader([line[:_HEAD_CHARACTERS]], delimiter=delimiter, skipinitialspace=True))
        keys = {layout.key(cell, currency) for cell in cells} - {None}
        # Among equals, such as where `id` is the only key, the delimiter that splits the line is the right one.
        score = len(keys) * _HEAD_CHARACTERS + len(cells)
        if keys.issuperset(layout.required) and score > most:
            best, most = (above, delimiter), score
    if best is None:
        wanted = " and ".join(f"a column `{key}`" for key in layout.required)
        raise ContentError(f"has no header with {wanted} in its first {_HEAD_LINES} lines, like {layout.example}")
    return best


def _records(lines: Iterator[str], delimiter: str, above: int, faults: Faults) -> Iterator[tuple[int, list[str]]]:
    """The rows that hold anything, each with the line on which it starts."""
    # Strict, or else an unclosed quote in a note would swallow the customers below it.
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    while True:
        line = above + reader.line_num + 1
        try:
            cells = next(reader)
        except StopIteration:
            return
        except csv.Error:
            faults.add(line, 0, None, "in this row a quote is not closed, text follows one, or a cell is too long")
            continue
        if len(cells) > MAX_COLUMNS:
            raise ContentError(f"line {line} is past the limit of {MAX_COLUMNS:,} columns")
        if "".join(cells).strip():
            yield line, [cell.strip() for cell in cells]


def _columns(line: int, headings: list[str], layout: Layout, currency: str | None, faults: Faults) -> dict[str, int]:
    """An unknown heading is a fault: it may be a misspelt key, and customers would be billed by its default."""
    columns: dict[str, int] = {}
    for column, heading in enumerate(headings):
        key, plain = layout.key(heading, currency), _plain(heading)
        if key in columns:
            faults.add(line, column, key, f"column {_letters(columns[key])} has the same heading")
        elif key:
            columns[key] = column
        elif heading and not _FOR_PEOPLE.fullmatch(plain):
            near = nearest(heading, layout.types)
            hint = f"did you mean `{near}`?" if near else f"the keys are {', '.join(layout.types)}."
            advice = "To have a column ignored, start its heading with #"
            faults.add(line, column, None, f"unknown heading {quoted(heading)}; {hint} {advice}")
    return columns


def _plain(heading: str) -> str:
    return re.sub(r"[\s_()\[\]/.\ufeff\u200b-]", "", heading.casefold().replace("mbit/s", "mbps"))


def _letters(column: int) -> str:
    """As a spreadsheet heads it: A to Z, then AA."""
    before, last = divmod(column, 26)
    return (_letters(before - 1) if before else "") + chr(ord("A") + last)
