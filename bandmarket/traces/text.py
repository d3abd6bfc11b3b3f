"""A file as text, whatever its compression, encoding and line ends."""

import bz2
import gzip
import io
import json
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from bandmarket.traces import limits
from bandmarket.traces.trace import TraceError

_OPENERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1")  # zip and .xlsx, .xls, Parquet
_UNDECODED = re.compile("[\udc80-\udcff]")  # what "surrogateescape" makes of bytes that do not decode
_NAME_THE_ENCODING = "name its code page, such as --encoding cp1252 for Western Windows, or save it as UTF-8"


def is_json(path: Path, encoding: str | None) -> bool:
    with _opened(path, encoding) as file:
        return bool(re.match(r'[\s\ufeff]*(\{|\[\s*[\[{\]"])', file.read(4096)))


def whole(path: Path, encoding: str | None) -> str:
    with _opened(path, encoding) as file:
        text = file.read(limits.JSON_BYTES + 1)
    limits.check(len(text), limits.JSON_BYTES, "bytes of JSON")
    return _checked(text, 1)


def lines(path: Path, encoding: str | None) -> Iterator[str]:
    size = 0
    with _opened(path, encoding) as file:
        for number, line in enumerate(iter(lambda: file.readline(limits.LINE_BYTES + 1), ""), 1):
            size += len(line)
            limits.check(len(line), limits.LINE_BYTES, "bytes in a line")
            limits.check(size, limits.TABLE_BYTES, "bytes")
            yield _checked(line, number)


@contextmanager
def _opened(path: Path, encoding: str | None) -> Iterator[IO[str]]:
    try:
        with _decompressed(path) as raw:
            # It reads byte-order marks and spots UTF-16 in any text. Either overrules --encoding.
            marked = json.detect_encoding(raw.read(4))
            raw.seek(0)
            encoding = encoding if encoding and marked == "utf-8" else marked
            try:
                file = io.TextIOWrapper(raw, encoding, errors="surrogateescape")
            except LookupError:
                raise TraceError(f"--encoding {encoding} is unknown; try cp1252, cp1251 or shift_jis") from None
            yield file
    except UnicodeError:
        raise TraceError(f"is not valid {encoding}; {_NAME_THE_ENCODING}") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise TraceError(getattr(error, "strerror", None) or f"is damaged or cut short ({error})") from None


def _decompressed(path: Path) -> IO[bytes]:
    limits.check(path.stat().st_size, limits.TABLE_BYTES, "bytes")
    if not path.is_file():
        raise TraceError("is not a regular file; save the data to one first")
    with path.open("rb") as file:
        magic = file.read(8)
    if magic.startswith(_ARCHIVES):
        raise TraceError("is a workbook, a zip archive or Parquet; save it as CSV")
    opener = next((opener for mark, opener in _OPENERS.items() if magic.startswith(mark)), open)
    return opener(path, "rb")


def _checked(text: str, first_line: int) -> str:
    """Without the marks that editors leave, once it is known to have been decoded."""
    if "\0" in text:
        raise TraceError("is not text; export it as CSV or JSON")
    if not text.isascii() and (undecoded := _UNDECODED.search(text)):
        line = first_line + text.count("\n", 0, undecoded.start())
        raise TraceError(f"line {line} is in another encoding than expected; {_NAME_THE_ENCODING}")
    return text.lstrip("\ufeff").rstrip("\x1a")
