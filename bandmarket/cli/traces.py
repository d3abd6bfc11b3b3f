"""The options of every command that reads a file of traffic."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from bandmarket.traces.trace import Trace

Read = Callable[[Path], "Trace"]

# By the field of `Hints` that each one sets.
_OPTIONS: dict[str, tuple[str, dict[str, Any]]] = {
    "unit": ("--unit", {"metavar": "UNIT", "help": "Of the file: Mbit/s, B/s, bytes/sample, bytes/counter..."}),
    "columns": ("--column", {"metavar": "NAME", "multiple": True, "help": "Read only this one. Repeatable."}),
    "labels": ("--label", {"metavar": "NAME", "multiple": True, "help": "What names the tenants. Repeatable."}),
    "timezone": ("--timezone", {"metavar": "ZONE", "help": "Of times that name none.  [default: UTC]"}),
    "date_order": ("--date-order", {"type": click.Choice(["dmy", "mdy", "ymd"]), "help": "Of dates like 01/02/26."}),
    "decimal": ("--decimal", {"type": click.Choice(["point", "comma"]), "help": "The mark in numbers like 1,234."}),
    "encoding": ("--encoding", {"metavar": "NAME", "help": "A legacy code page, such as cp1252."}),
    "sheet": ("--sheet", {"metavar": "NAME", "help": "Of a workbook that has several."}),
}


def trace_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add the options, and hand the command one argument, `read`, that applies them to a path."""

    @functools.wraps(command)
    def with_reader(**arguments: Any) -> None:
        hints = {field: arguments.pop(field) for field in _OPTIONS}
        given = [_OPTIONS[field][0] for field, hint in hints.items() if hint]
        if given and "trace" in arguments and arguments["trace"] is None:
            raise click.UsageError(f"{given[0]} says how to read a file of traffic, so it needs --trace")
        command(read=functools.partial(_read, hints), **arguments)

    decorated: Callable[..., None] = with_reader
    # Decorators apply from the bottom up, so this keeps the order above in --help.
    for field, (flag, settings) in reversed(_OPTIONS.items()):
        decorated = click.option(flag, field, **settings)(decorated)
    return decorated


def _read(hints: dict[str, Any], path: Path) -> "Trace":
    from bandmarket.traces import Hints, read_trace
    from bandmarket.traces.trace import TraceError

    try:
        reading = read_trace(path, Hints(**hints))
    except TraceError as error:
        raise click.ClickException(str(error)) from None
    click.echo(reading.describe(), err=True)
    return reading.trace
