"""What all JSON formats share: decoding, envelopes and tests of shape.

People save a whole answer, or only the part of it that holds the series. So `layers` peels off envelopes such as
`{"data": {"result": ...}}`, and each layer is tried against the shapes in `FORMATS`, which are built with `has` and
`lists`. A list of flat records that fits no exporter is read as a table, with its keys for headings.
"""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from bandmarket.traces import limits, tables, text
from bandmarket.traces.layout import Row
from bandmarket.traces.series import Series
from bandmarket.traces.trace import Hints, Notes, TraceError
from bandmarket_runtime.errors import quoted

# What opens the points of a series. Counting these refuses too many series before gigabytes are spent on decoding.
_SERIES = re.compile(r'"(?:[vV]alues|datapoints|pointlist|points|data)"\s*:\s*\[\s*[^\]\s]')


def load(path: Path, hints: Hints) -> Any:
    """One document, or one on each line as a list."""
    source = text.whole(path, hints.encoding, limits.JSON_BYTES, "JSON")
    limits.check(sum(1 for _ in _SERIES.finditer(source)), limits.SERIES, "series")
    try:
        return json.loads(source)
    except json.JSONDecodeError as error:
        with suppress(ValueError, RecursionError):
            return [json.loads(line) for line in source.split("\n") if line.strip()]
        raise TraceError(f"line {error.lineno} is not valid JSON ({error.msg}); export it again") from None
    except (ValueError, RecursionError):
        raise TraceError("is nested too deeply, or has too long a number, to be an export of traffic") from None


def layers(document: Any) -> Iterator[Any]:
    """A document, then what each of its envelopes holds. An answer that reports a failure is refused."""
    while True:
        match document:
            case {"status": "error"} | {"error": {"code": _}}:
                raise failure(document.get("error"))
            case {"resultType": "vector" | "scalar" | "string"}:
                raise TraceError("is an instant query; export one from /api/v1/query_range")
            case {"data": dict() | list() as inner} | {"result": list() as inner}:
                yield document
                document = inner
            case _:
                yield document
                return


def failure(error: object) -> TraceError:
    if isinstance(error, dict):
        error = error.get("data") or error.get("message") or error
    return TraceError(f"holds an error from the query, {quoted(str(error))}; export it again")


def as_list(document: Any) -> list[Any]:
    """A file of JSON lines that has only one line decodes to that line alone."""
    return document if isinstance(document, list) else [document]


def has(*keys: str) -> Callable[[Any], bool]:
    """A test for an object with these keys."""
    return lambda document: isinstance(document, dict) and all(key in document for key in keys)


def lists(*keys: str) -> Callable[[Any], bool]:
    """A test for one or more objects with these keys, the last of which holds a list."""
    return lambda document: any(
        has(*keys)(first) and isinstance(first[keys[-1]], list) for first in as_list(document)[:1]
    )


def are_records(document: Any) -> bool:
    return isinstance(document, list) and all(isinstance(record, dict) for record in document)


def records(document: list[dict[str, Any]], hints: Hints, notes: Notes) -> list[Series]:
    keys = list(dict.fromkeys(key for record in document for key in record))
    limits.check_table(len(document), len(keys) - 1)

    def rows() -> Iterator[Row]:
        yield 0, keys
        for number, record in enumerate(document, 1):
            yield number, ["" if record.get(key) is None else str(record[key]) for key in keys]

    return tables.read(rows, hints, notes)
