"""A trace's file as text, within the limits. `bandmarket_runtime.text_files` decodes it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from bandmarket.traces import limits
from bandmarket_runtime import text_files

_OPTION = "--encoding"


def is_json(path: Path, encoding: str | None) -> bool:
    with _opened(path, encoding) as file:
        return bool(re.match(r'[\s\ufeff]*(\{|\[\s*[\[{\]"])', file.read(4096)))


def whole(path: Path, encoding: str | None) -> str:
    with _opened(path, encoding) as file:
        text = file.read(limits.JSON_BYTES + 1)
    limits.check(len(text), limits.JSON_BYTES, "bytes of JSON")
    return text_files.checked(text, 1, _OPTION)


def lines(path: Path, encoding: str | None) -> Iterator[str]:
    size = 0
    with _opened(path, encoding) as file:
        for number, line in enumerate(iter(lambda: file.readline(limits.LINE_BYTES + 1), ""), 1):
            size += len(line)
            limits.check(len(line), limits.LINE_BYTES, "bytes in a line")
            limits.check(size, limits.TABLE_BYTES, "bytes")
            yield text_files.checked(line, number, _OPTION)


@contextmanager
def _opened(path: Path, encoding: str | None) -> Iterator[IO[str]]:
    with text_files.opened(path, encoding, _OPTION) as file:
        limits.check(path.stat().st_size, limits.TABLE_BYTES, "bytes")
        yield file
