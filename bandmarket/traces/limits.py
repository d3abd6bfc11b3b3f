"""How much is read before a file is refused.

A small compressed file can unpack to more than any memory holds. So each reader checks these as early as it can, and
the user gets a message in place of a process that is killed.
"""

from bandmarket.traces.trace import TraceError

TABLE_BYTES = 2 * 2**30
JSON_BYTES = 256 * 2**20
LOG_BYTES = 64 * 2**20  # of what rrdtool, MRTG and the influx command write
WORKBOOK_BYTES = 256 * 2**20
LINE_BYTES = 16 * 2**20
CELLS = 250_000_000
HELD_CELLS = 20_000_000  # where a reader holds each cell as an object, at several times the cost
SERIES = 100_000
HEAD_LINES = 200  # in which a table must show its header and its width
YEARS = range(1990, 2100)


def check(amount: int, limit: int, what: str) -> None:
    if amount > limit:
        raise TraceError(f"is past the limit of {limit:,} {what}; export a shorter span or fewer series")


def check_table(rows: int, columns: int) -> None:
    """`columns` leaves out that of the time."""
    check(columns, SERIES, "columns")
    check(rows * columns, CELLS, "cells")
