"""What the two commands share: their common options, JSON as output, and errors as one message."""

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

import click

from bandmarket_runtime.errors import UserError


class Number(click.FloatRange):
    """A range that also refuses NaN, which passes every comparison of click's own."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        number: float = super().convert(value, param, ctx)
        if math.isnan(number):
            self.fail(f"{value} is not a number.")
        return number


def config_option(default: str) -> Callable[[Any], Any]:
    return click.option(
        "--config", "config_file", type=Path, default=default, show_default=True, metavar="FILE",
        help="The configuration file.",
    )  # fmt: skip


log_option = click.option(
    "--log-format", type=click.Choice(["text", "json"]), default="text", show_default=True,
    help="One line a record, on standard error.",
)  # fmt: skip
connect_option = click.option(
    "--connect", is_flag=True, help="Also try the services that it names, and fail on what this machine lacks."
)


def print_json(document: object) -> None:
    """Print one line. `document` is made of plain dicts and lists, as a result's `to_json()` returns them."""
    click.echo(json.dumps(document))


@click.command()
@click.argument("pid", type=click.IntRange(1, 2**31 - 1))
def reload(pid: int) -> None:
    """For systemd's ExecReload: fails if the file is refused."""
    from bandmarket_runtime.process import request_reload

    request_reload(pid)


class Commands(click.Group):
    """A group whose commands print a UserError as one message, without a traceback."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except UserError as error:
            raise click.ClickException(str(error)) from None
        except BrokenPipeError:
            raise  # click ends quietly
        except OSError as error:  # such as a full disk under the output
            raise click.ClickException(f"{error.filename or 'cannot go on'}: {error.strerror or error}") from None


class Result(Protocol):
    """What a command has found, in words for people and as a document for programs."""

    def describe(self) -> str: ...

    def to_json(self) -> dict[str, Any]: ...


def show(result: Result, as_json: bool) -> None:
    if as_json:
        print_json(result.to_json())
    else:
        click.echo(result.describe())
