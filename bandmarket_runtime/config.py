"""Read a TOML file into a typed structure, or say what is wrong with it and where.

Each table of a file is a `Section`, whose annotations are its rules. msgspec checks them, and `_explain` turns its
complaint into the file's own terms. Two types need a hand: a `Duration` is written like `30s` or `1h30m`, and a path
is relative to the file's folder.
"""

import json
import operator
import os
import re
import string
import tomllib
from collections.abc import Iterator
from datetime import timedelta
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any, Self, TypeVar

import msgspec
import msgspec.inspect

from bandmarket_runtime.errors import UserError, nearest

_UNIT_MS = {"d": 86_400_000, "h": 3_600_000, "m": 60_000, "s": 1000, "ms": 1}
_DURATION_PART = re.compile(r"\s*(\d{1,9}(?:\.\d+)?)\s*(ms|[dhms])\s*")
_LONGEST_MS = 36_500 * _UNIT_MS["d"]
_MAX_FILE_BYTES = 64 * 2**20
# msgspec's names for types, and ours.
_TYPE_WORDS = {
    "float": "a number",
    "int": "a whole number",
    "str": "text",
    "bool": "true or false",
    "array": "a list",
    "object": "a table",
}

T = TypeVar("T")


class Duration(timedelta):
    """A timedelta that reads and prints in the configuration's spelling, to the millisecond."""

    @classmethod
    def parse(cls, text: object) -> Self:
        # Anything that remains when the parts are taken out is a mistake.
        if not isinstance(text, str) or not text or _DURATION_PART.sub("", text):
            raise ValueError(f'{text!r} is not a duration; write it like "500ms", "30s", "10m" or "1h"')
        milliseconds = sum(float(number) * _UNIT_MS[unit] for number, unit in _DURATION_PART.findall(text))
        if milliseconds > _LONGEST_MS:
            raise ValueError(f"{text!r} is longer than 100 years")
        return cls(milliseconds=round(milliseconds))

    def __str__(self) -> str:
        left = round(self.total_seconds() * 1000)
        text = ""
        for unit, size in _UNIT_MS.items():
            count, left = divmod(left, size)
            if count:
                text += f"{count}{unit}"
        return text or "0s"


class Section(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A table of a configuration file. Checks across keys raise ValueError in `__post_init__`."""


def load(path: Path, kind: type[T]) -> T:
    """Read a TOML file. Paths in it are relative to its folder, unless systemd has a credential of that name."""
    text = read_text(path)
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise UserError(f"{path}: not valid TOML: {error}") from None
    except RecursionError:
        raise UserError(f"{path}: nested too deeply") from None
    # The two commands are easily mixed up, and only the agent's file has `id` at the top.
    if "id" in document and "id" not in getattr(kind, "__struct_fields__", ()):
        raise UserError(f"{path}: unknown key `id`; is this an agent's file? `bandmarket-agent` reads those")
    return convert(document, kind, path)


def convert(document: object, kind: type[T], path: Path) -> T:
    """Check the parsed content of the file at `path` against `kind`."""

    def decode(wanted: type, value: object) -> object:
        if wanted is Duration:
            return Duration.parse(value)
        if wanted is Path and isinstance(value, str):
            return _locate(value, path)
        raise TypeError("expected text in quotes")

    try:
        return msgspec.convert(document, kind, dec_hook=decode)
    except msgspec.ValidationError as error:
        raise UserError(f"{path}: {_explain(str(error), kind)}") from None


def read_text(path: Path) -> str:
    """The text of a file in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    try:
        with path.open("rb") as file:
            raw = file.read(_MAX_FILE_BYTES + 1)
    except OSError as error:
        raise UserError(f"{path}: {error.strerror}") from None
    if len(raw) > _MAX_FILE_BYTES:
        raise UserError(f"{path}: larger than the limit of {_MAX_FILE_BYTES >> 20} MiB")
    try:
        # JSON's detection of the encoding suits any text that starts in ASCII.
        text = raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise UserError(f"{path}: line {line} is not UTF-8; save the file as UTF-8") from None
    return re.sub(r"\r\n?", "\n", text)


def write_starter(path: Path, template: Traversable, **values: str) -> None:
    """Write a first configuration file, filling in the template's `$names`. It never overwrites one."""
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(string.Template(template.read_text("utf-8")).substitute(values))
    except FileExistsError:
        raise UserError(f"{path}: exists already, and was left as it is") from None
    except OSError as error:
        raise UserError(f"{path}: {error.strerror}") from None


def check_unchanged(running: object, new: object, *keys: str) -> None:
    """For a reload: these keys only take effect at a start."""
    for key in keys:
        if operator.attrgetter(key)(running) != operator.attrgetter(key)(new):
            raise UserError(f"a change of `{key}` needs a restart")


def _locate(name: str, config_file: Path) -> Path:
    credentials = os.environ.get("CREDENTIALS_DIRECTORY")  # where systemd puts what LoadCredential= names
    if credentials and Path(credentials, name).is_file():
        return Path(credentials, name)
    return config_file.absolute().parent / name


def _explain(message: str, kind: type) -> str:
    """Turn msgspec's "Object contains unknown field `x` - at `$.a[0]`" into the file's own terms."""
    cause, _, place = message.partition(" - at `$")
    if unknown := re.fullmatch(r"Object contains unknown field `(.*)`", cause, re.DOTALL):
        cause = f"unknown key `{unknown[1]}`" + _suggestion(unknown[1], kind, "`")
    elif unknown := re.fullmatch(r"Invalid (?:enum )?value '(.*)'", cause, re.DOTALL):
        cause = f"unknown value '{unknown[1]}'" + _suggestion(unknown[1], kind, "'")
    cause = cause.replace("Object missing required field", "missing key").replace("Expected", "expected")
    for name, words in _TYPE_WORDS.items():
        cause = re.sub(rf"`{name}( \| null)?`", words, cause)
    # People count a file's tables from 1: `tenant[0]` becomes `tenant #1`.
    place = re.sub(r"\[(\d+)\]", lambda index: f" #{int(index[1]) + 1}", place.strip("`."))
    return f"{place}: {cause}" if place else cause


def _suggestion(word: str, kind: type, quote: str) -> str:
    near = nearest(word, set(_keys(msgspec.inspect.type_info(kind))) - {word})
    return f" (did you mean {quote}{near}{quote}?)" if near else ""


def _keys(info: Any) -> Iterator[str]:
    """Every key, tag and choice in a structure."""
    yield from filter(None, (getattr(info, "tag", None), *getattr(info, "values", ())))
    for field in getattr(info, "fields", ()):
        yield field.encode_name
        yield from _keys(field.type)
    for inner in getattr(info, "types", ()):
        yield from _keys(inner)
    if hasattr(info, "item_type"):
        yield from _keys(info.item_type)
