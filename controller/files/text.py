"""A user's file as text, whatever its compression, encoding and line ends. Traces and customer lists come this way.

The first bytes tell the compression, and UTF-16. Anything else is UTF-8 unless the user names an encoding. `opened`
lets bytes that do not decode pass, so that `checked` can say on which line they stand.
"""

import bz2
import io
import json
import lzma
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from isal import igzip, isal_zlib

from bandmarket_runtime.errors import ContentError

# igzip is over twice as fast as gzip, which counts where gigabytes must be measured against a limit.
_OPENERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": igzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1")  # zip and .xlsx, .xls, Parquet
_UNDECODED = re.compile("[\udc80-\udcff]")  # what "surrogateescape" makes of bytes that do not decode


@contextmanager
def opened(path: Path, encoding: str | None, option: str) -> Iterator[IO[str]]:
    """Pass what is read through `checked`. `option` is the flag or key with which the user names an encoding."""
    try:
        with binary(path) as raw:
            # It reads byte-order marks and spots UTF-16 in any text. Either overrules `encoding`.
            marked = json.detect_encoding(raw.read(4))
            raw.seek(0)
            encoding = encoding if encoding and marked == "utf-8" else marked
            try:
                file = io.TextIOWrapper(raw, encoding, errors="surrogateescape")
            except LookupError:
                raise ContentError(f"{option} {encoding} is unknown; try cp1252, cp1251 or shift_jis") from None
            yield file
    except UnicodeError:
        raise ContentError(f"is not valid {encoding}; {_name_the_encoding(option)}") from None


@contextmanager
def binary(path: Path) -> Iterator[IO[bytes]]:
    """The file's bytes, decompressed."""
    try:
        with _decompressed(path) as raw:
            yield raw
    except (OSError, EOFError, isal_zlib.error, lzma.LZMAError) as error:  # type: ignore[misc]  # isal mistypes it
        raise ContentError(getattr(error, "strerror", None) or f"is damaged or cut short ({error})") from None


def checked(text: str, first_line: int, option: str) -> str:
    """Without the marks that editors leave, once it is known to have been decoded."""
    if "\0" in text:
        raise ContentError("is not text; export it as CSV")
    if not text.isascii() and (undecoded := _UNDECODED.search(text)):
        line = first_line + text.count("\n", 0, undecoded.start())
        raise ContentError(f"line {line} is in another encoding than expected; {_name_the_encoding(option)}")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _name_the_encoding(option: str) -> str:
    return f"name its code page, such as {option} cp1252 for Western Windows, or save it as UTF-8"


def _decompressed(path: Path) -> IO[bytes]:
    path.stat()  # so that a missing file is reported as that
    if not path.is_file():
        raise ContentError("is not a regular file; save the data to one first")
    with path.open("rb") as file:
        magic = file.read(8)
    if magic.startswith(_ARCHIVES):
        raise ContentError("is a workbook, a zip archive or Parquet; save it as CSV")
    opener = next((opener for mark, opener in _OPENERS.items() if magic.startswith(mark)), open)
    return opener(path, "rb")
