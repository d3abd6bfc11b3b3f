"""The customer list as a header and rows of text, and the faults that are found in it. `cells` comes next."""

import csv
import difflib
import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from msgspec import structs

from bandmarket_runtime import text_files
from bandmarket_runtime.errors import ContentError
from bandmarket_runtime.wording import quoted
from controller.model.settings import Pool, Tenant

MAX_CHARACTERS = 32 * 2**20
MAX_LINES = 1_100_000  # a spreadsheet may save all its 1,048,576 rows, though they are empty
MAX_CUSTOMERS = 200_000
MAX_COLUMNS = 16_384
MAX_FAULTS = 1000

KEYS = {field.encode_name: field for field in structs.fields(Tenant)}

_ENCODING_KEY = "pool.tenants_encoding"
_DELIMITERS = ",;\t|"
_HEAD_LINES, _HEAD_CHARACTERS = 200, 20_000  # where the header is looked for, and how much of each line
_FOR_PEOPLE = re.compile(r"#.*|(note|comment|remark|description|name|company|contact|email|phone|address)s?")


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


@dataclass(frozen=True)
class Table:
    delimiter: str
    columns: dict[str, int]
    """Where each key stands."""
    rows: list[tuple[int, dict[str, str]]]
    """Each customer's line, and its cells that are not empty, by key."""


def read_table(path: Path, pool: Pool, faults: Faults) -> Table:
    """Raises ContentError if the file is no table at all. Whatever else is wrong goes to `faults`."""
    text = io.StringIO(_decoded(path, pool.tenants_encoding))
    head = list(itertools.islice(text, _HEAD_LINES))
    above, delimiter = _find_header(head, pool.currency)
    records = _records(itertools.chain(head[above:], text), delimiter, above, faults)
    header_line, headings = next(records, (0, []))
    columns = _columns(header_line, headings, pool.currency, faults)
    if "id" not in columns:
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
        if len(rows) > MAX_CUSTOMERS:
            raise ContentError(f"is past the limit of {MAX_CUSTOMERS:,} customers")
    return Table(delimiter, columns, rows)


def _decoded(path: Path, encoding: str | None) -> str:
    """UTF-8 is tried first. Otherwise a list that is saved as UTF-8 one day would get other ids, without an error."""
    try:
        return _text(path, None)
    except ContentError:
        if encoding is None:
            raise
    return _text(path, encoding)


def _text(path: Path, encoding: str | None) -> str:
    with text_files.opened(path, encoding, _ENCODING_KEY) as file:
        text = file.read(MAX_CHARACTERS + 1)
    if len(text) > MAX_CHARACTERS:
        raise ContentError(f"is past the limit of {MAX_CHARACTERS:,} characters")
    if text.count("\n") > MAX_LINES:
        raise ContentError(f"is past the limit of {MAX_LINES:,} lines")
    return text_files.checked(text, 1, _ENCODING_KEY)


def _find_header(head: list[str], currency: str | None) -> tuple[int, str]:
    """How many lines stand above the header, and the delimiter. The header has `id`, and the most other keys."""
    best, most = None, 0
    for (above, line), delimiter in itertools.product(enumerate(head), _DELIMITERS):
        cells = next(csv.reader([line[:_HEAD_CHARACTERS]], delimiter=delimiter, skipinitialspace=True))
        keys = {_key(cell, currency) for cell in cells} - {None}
        # Among equals, such as where `id` is the only key, the delimiter that splits the line is the right one.
        score = len(keys) * _HEAD_CHARACTERS + len(cells)
        if "id" in keys and score > most:
            best, most = (above, delimiter), score
    if best is None:
        raise ContentError(
            f"has no header with a column `id` in its first {_HEAD_LINES} lines, like id,agent,expected_mbps"
        )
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


def _columns(line: int, headings: list[str], currency: str | None, faults: Faults) -> dict[str, int]:
    """An unknown heading is a fault: it may be a misspelt key, and customers would be billed by its default."""
    columns: dict[str, int] = {}
    for column, heading in enumerate(headings):
        key, plain = _key(heading, currency), _plain(heading)
        if key in columns:
            faults.add(line, column, key, f"column {_letters(columns[key])} has the same heading")
        elif key:
            columns[key] = column
        elif heading and not _FOR_PEOPLE.fullmatch(plain):
            near = difflib.get_close_matches(heading.casefold()[:100], KEYS, n=1)
            hint = f"did you mean `{near[0]}`?" if near else f"the keys are {', '.join(KEYS)}."
            advice = "To have a column ignored, start its heading with #"
            faults.add(line, column, None, f"unknown heading {quoted(heading)}; {hint} {advice}")
    return columns


def _key(heading: str, currency: str | None) -> str | None:
    """The key that a heading like `Expected Mbit/s` or `Monthly fee (EUR)` names."""
    plain = _plain(heading)
    return _KEYS_BY_PLAIN.get(plain) or _KEYS_BY_PLAIN.get(plain.removesuffix((currency or "").casefold()))


def _plain(heading: str) -> str:
    return re.sub(r"[\s_()\[\]/.\ufeff\u200b-]", "", heading.casefold().replace("mbit/s", "mbps"))


_KEYS_BY_PLAIN = {_plain(key): key for key in KEYS}


def _letters(column: int) -> str:
    """As a spreadsheet heads it: A to Z, then AA."""
    before, last = divmod(column, 26)
    return (_letters(before - 1) if before else "") + chr(ord("A") + last)
