"""A Parquet file, as a table. It needs pyarrow, which is large and so is an extra."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from bandmarket.traces import limits, tables
from bandmarket.traces.header import Row
from bandmarket.traces.notes import Notes
from bandmarket.traces.series import Series
from bandmarket.traces.trace import Hints, TraceError
from bandmarket_runtime.errors import quoted

_BATCH_CELLS = 1_000_000


def read(path: Path, hints: Hints, notes: Notes) -> list[Series]:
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
            return tables.read(lambda: _rows(file), replace(hints, decimal="point"), notes)
    except (pyarrow.ArrowException, OSError, UnicodeError) as error:
        raise TraceError(f"is not a flat, whole Parquet table ({quoted(str(error))}); save it as CSV") from None


def _rows(file: Any) -> Iterator[Row]:
    # pandas stores an index that has no name under a made-up one.
    headings = ["" if name.startswith("__index_level_") else name for name in file.schema_arrow.names]
    yield 0, headings
    number = 1
    for batch in file.iter_batches(batch_size=max(_BATCH_CELLS // max(len(headings), 100), 1)):
        columns = [column.cast("string").fill_null("").to_pylist() for column in batch.columns]
        yield from enumerate(map(list, zip(*columns, strict=True)), number)
        number += batch.num_rows
