"""Tables in binary files: a sheet of an .xlsx workbook, or a Parquet file.

Their cells are turned into text and handed to `tables.read`, so that they are judged exactly as the same table would
be in CSV. Both formats are compressed, so the size that they declare is checked before anything is unpacked.
"""

import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from datetime import datetime, time
from pathlib import Path
from typing import Any

from bandmarket.traces import layout, limits, tables
from bandmarket.traces.layout import Row
from bandmarket.traces.series import Series
from bandmarket.traces.trace import Hints, Notes, TraceError
from bandmarket_runtime.errors import listed, quoted

# Workbooks. openpyxl parses their XML through defusedxml.

Sheet = list[tuple[int, tuple[Any, ...]]]


def workbook(path: Path, hints: Hints, notes: Notes) -> list[Series]:
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which do not matter here
            sheets = _sheets(path, hints.sheet)
    except (TraceError, MemoryError):
        raise
    except Exception as error:  # openpyxl has no error of its own for a damaged file
        raise TraceError(f"is not a readable .xlsx workbook ({quoted(str(error))}); save it as CSV") from None
    name = _only_table(sheets)
    notes.say("sheet", quoted(name))
    # Cells that are numbers have no decimal mark, so they are written with the one that text is read with.
    if any(isinstance(cell, float) for _, cells in sheets[name] for cell in cells):
        hints = replace(hints, decimal=hints.decimal or "point")
    rows = _as_text(sheets.pop(name), "," if hints.decimal == "comma" else ".")
    return tables.read(lambda: ((number, list(cells)) for number, cells in rows), hints, notes)


def _sheets(path: Path, wanted: str | None) -> dict[str, Sheet]:
    """The sheet that --sheet names, or else all that are visible."""
    with zipfile.ZipFile(path) as archive:
        # zipfile never unpacks more than the size that is declared.
        limits.check(sum(part.file_size for part in archive.infolist()), limits.WORKBOOK_BYTES, "bytes, unpacked")
    import openpyxl  # slow to import

    with path.open("rb") as file, closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
        chosen = [
            sheet
            for sheet in book.worksheets
            if (sheet.title.casefold() == wanted.casefold() if wanted else sheet.sheet_state == "visible")
        ]
        if not chosen:
            raise TraceError(f"has no such sheet; choose with --sheet from {listed(book.sheetnames)}")
        sheets: dict[str, Sheet] = {}
        spanned = 0
        for sheet in chosen:
            sheet.reset_dimensions()  # some programs declare them wrongly
            sheets[sheet.title], spanned = _filled_rows(sheet.values, spanned)
        return sheets


def _filled_rows(rows: Iterable[tuple[Any, ...]], spanned: int) -> tuple[Sheet, int]:
    """Also adds to the cells `spanned` so far. Empty ones count, since they take no room in the file but do here."""
    filled, width = [], 1
    for number, cells in enumerate(rows, 1):
        width = max(width, len(cells))
        spanned += width
        limits.check(spanned, limits.HELD_CELLS, "cells")
        if cells.count(None) < len(cells):
            filled.append((number, cells))
    return filled, spanned


def _only_table(sheets: dict[str, Sheet]) -> str:
    """Two sheets could be two tenants, two months or two directions, so they are never read together."""
    names = [name for name, sheet in sheets.items() if _is_table(sheet)]
    if len(names) > 1:
        raise TraceError(f"has several sheets with times and numbers; choose with --sheet from {listed(names)}")
    return (names or list(sheets))[0]


def _is_table(sheet: Sheet) -> bool:
    try:
        layout.find_header(_as_text(sheet[: limits.HEAD_LINES], "."))
    except TraceError:
        return False
    return True


def _as_text(sheet: Sheet, mark: str) -> list[Row]:
    width = max((len(cells) for _, cells in sheet), default=0)
    return [(number, [_text(cell, mark) for cell in cells] + [""] * (width - len(cells))) for number, cells in sheet]


def _text(cell: object, mark: str) -> str:
    if isinstance(cell, float):
        return repr(cell).replace(".", mark)
    if isinstance(cell, datetime):
        # A bare date may have its time of day in the next column.
        return cell.date().isoformat() if cell.time() == time.min else cell.isoformat()
    return "" if cell is None else str(cell)


# Parquet needs pyarrow, which is large and so is an extra.

_BATCH_CELLS = 1_000_000


def parquet(path: Path, hints: Hints, notes: Notes) -> list[Series]:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise TraceError(
            "is Parquet, which needs pyarrow; install the extra `parquet` or run `pip install pyarrow`,"
            " or save it as CSV"
        ) from None
    try:
        with path.open("rb") as source, pyarrow.parquet.ParquetFile(source) as file:
            about = file.metadata
            limits.check_table(about.num_rows, about.num_columns - 1)
            size = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
            limits.check(size, limits.TABLE_BYTES, "bytes")
            return tables.read(lambda: _parquet_rows(file), replace(hints, decimal="point"), notes)
    except (pyarrow.ArrowException, OSError, UnicodeError) as error:
        raise TraceError(f"is not a flat, whole Parquet table ({quoted(str(error))}); save it as CSV") from None


def _parquet_rows(file: Any) -> Iterator[Row]:
    # pandas stores an index that has no name under a made-up one.
    headings = ["" if name.startswith("__index_level_") else name for name in file.schema_arrow.names]
    yield 0, headings
    number = 1
    for batch in file.iter_batches(batch_size=max(_BATCH_CELLS // max(len(headings), 100), 1)):
        columns = [column.cast("string").fill_null("").to_pylist() for column in batch.columns]
        yield from enumerate(map(list, zip(*columns, strict=True)), number)
        number += batch.num_rows
