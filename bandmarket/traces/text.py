"""A trace's file as text, within the limits. `controller.files.text` decodes it.

Parsing is a hundred times slower than counting. So a large file is measured first, and one that is past a limit is
refused in seconds, not after the minutes that it would take to parse up to the limit.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from bandmarket.traces import limits
from controller.files import text

_OPTION = "--encoding"
_START_CHARACTERS = 2**18  # to reach the first row below a very wide header
_BLOCK_BYTES = 2**18
_LONGEST_TITLE = 200  # words
# A table is measured once it passes any of these. A smaller one is parsed in a second or two, and is spared the pass.
_LARGE_BYTES, _LARGE_CELLS, _LARGE_LINES = 32 * 2**20, 8_000_000, 200_000
_QUOTED = re.compile(r'"[^"]*"')


def start(path: Path, encoding: str | None) -> str:
    """Enough of the text to tell its format."""
    with _opened(path, encoding) as file:
        return file.read(_START_CHARACTERS).lstrip("\ufeff")


def whole(path: Path, encoding: str | None, limit: int, what: str) -> str:
    for size, _ in _measured(path):
        limits.check(size, limit, f"bytes of {what}")
    with _opened(path, encoding) as file:
        return text.checked(file.read(), 1, _OPTION)


def filled_lines(path: Path, encoding: str | None, what: str) -> list[tuple[int, str]]:
    """The lines of a tool's output that hold anything, each with its number."""
    source = whole(path, encoding, limits.LOG_BYTES, what)
    return [(number, line) for number, line in enumerate(source.split("\n"), 1) if line.strip()]


def lines(path: Path, encoding: str | None) -> Iterator[str]:
    """The lines of a table."""
    size, columns, measured = 0, 0, False
    with _opened(path, encoding) as file:
        for number, line in enumerate(iter(partial(file.readline, limits.LINE_BYTES + 1), ""), 1):
            size += len(line)
            limits.check(len(line), limits.LINE_BYTES, "bytes in a line")
            limits.check(size, limits.TABLE_BYTES, "bytes")
            if number <= limits.HEAD_LINES:
                if columns <= _LONGEST_TITLE:
                    columns = 0  # the lines above may have been a title, whose words are no columns
                columns = max(_columns(line), columns)  # short rows are filled to the width of their header
                limits.check(columns, limits.SERIES, "columns")
            if not measured and (size > _LARGE_BYTES or number > _LARGE_LINES or number * columns > _LARGE_CELLS):
                _check_whole_table(path, columns)
                measured = True
            yield text.checked(line, number, _OPTION)


def _columns(line: str) -> int:
    """How many follow the first, by the least ambiguous delimiter in the line. Comments have none."""
    if line.startswith("#"):
        return 0
    bare = _QUOTED.sub("_", line).rstrip().rstrip("\t;|,") if '"' in line else line.rstrip()
    counts = (bare.count(delimiter) for delimiter in "\t;|,")
    return next(filter(None, counts), 0) or max(len(bare.split(maxsplit=limits.SERIES + 1)) - 1, 0)


def _check_whole_table(path: Path, columns: int) -> None:
    for size, line_ends in _measured(path):
        limits.check(size, limits.TABLE_BYTES, "bytes")
        limits.check_table(line_ends - 1, max(columns, 1))


def _measured(path: Path) -> Iterator[tuple[int, int]]:
    """The bytes and the lines so far, after each block that is decompressed."""
    size = line_ends = 0
    with text.binary(path) as file:
        while block := file.read(_BLOCK_BYTES):
            size += len(block)
            # Several times faster than bytes.count.
            line_ends += int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n" if b"\n" in block else "\r")))
            yield size, line_ends


@contextmanager
def _opened(path: Path, encoding: str | None) -> Iterator[IO[str]]:
    with text.opened(path, encoding, _OPTION) as file:
        limits.check(path.stat().st_size, limits.TABLE_BYTES, "bytes")
        yield file
