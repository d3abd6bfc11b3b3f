"""What several subcommands share: options, the types of their values, checks of them, and how a result is printed."""

import contextlib
from collections.abc import Callable, Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from bandmarket_runtime import commands

MOST_PERIODS = 10**9


config = commands.config_option("bandmarket.toml")
as_json = click.option("--json", "as_json", is_flag=True, help="Print only JSON on standard output.")
utility = click.option(
    "--utility",
    type=click.Choice(["paper", "sensitive", "linear", "mixed"]),
    default="paper",
    show_default=True,
    help="What bandwidth is worth to the made-up tenants. paper: so much that nearly all buy everything. sensitive:"
    " about what it costs. linear: a fixed amount per Mbit/s. mixed: half of them sensitive, and half linear.",
)
method = click.option(
    "--method",
    type=click.Choice(["ladder", "pricing", "bidding"]),
    default="ladder",
    show_default=True,
    help="How prices are found. ladder asks tenants about several prices at once. The others are the paper's"
    " Algorithms 1 and 2.",
)
inertia = click.option(
    "--inertia",
    type=commands.Number(0, 1, min_open=True),
    default=0.5,
    show_default=True,
    metavar="SHARE",
    help="How much of each step the methods pricing and bidding take. The paper calls it γ.",
)


class Length(click.ParamType):  # type: ignore[type-arg]  # generic only in recent versions
    name = "duration"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> timedelta:
        from bandmarket_runtime.config import Duration  # which brings msgspec and tomllib

        try:
            length = Duration.parse(value)
        except ValueError as error:
            self.fail(str(error))
        if not length:
            self.fail(f"{value!r} is no time at all")
        return length


class Portions(click.ParamType):  # type: ignore[type-arg]  # generic only in recent versions
    name = "portion,..."

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> tuple[float, ...]:
        return tuple(commands.Number(0, 1).convert(part, param, ctx) for part in value.split(","))


class Instant(click.ParamType):  # type: ignore[type-arg]  # generic only in recent versions
    name = "time"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> datetime:
        try:
            instant = datetime.fromisoformat(value)
        except ValueError:
            self.fail(f"{value!r} is not a time like 2026-03-01 or 2026-03-01T12:00 (UTC unless it has an offset)")
        return instant if instant.tzinfo else instant.replace(tzinfo=UTC)


since = click.option(
    "--from", "since", type=Instant(), help="Only periods that start at or after this time, such as 2026-03-01 (UTC)."
)
until = click.option("--to", "until", type=Instant(), help="Only periods that start before this time.")


_NETWORK_OPTIONS = (
    click.option(
        "--links", "links_file", type=Path, metavar="CSV", help="A file of a network's links. Needs --routes."
    ),
    click.option(
        "--routes", "routes_file", type=Path, metavar="CSV", help="A file of the links that each tenant crosses."
    ),
    click.option(
        "--capacity-scale",
        type=commands.Number(1e-6, 1e6),
        metavar="FACTOR",
        help="Multiply each link's capacity by this.  [default: 1]",
    ),
)


def network(command: Callable[..., Any]) -> Callable[..., Any]:
    for option in reversed(_NETWORK_OPTIONS):
        command = option(command)
    return command


def given() -> frozenset[str]:
    """The names of the running command's parameters that were set, even if to their defaults."""
    context = click.get_current_context()
    return frozenset(name for name in context.params if context.get_parameter_source(name) != ParameterSource.DEFAULT)


@contextlib.contextmanager
def value_of(flag: str) -> Iterator[None]:
    """Report a ValueError as a wrong value of this option."""
    try:
        yield
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint=flag) from None


def check_span(since: datetime | None, until: datetime | None) -> None:
    if since and until and since >= until:
        raise click.UsageError("--from must be before --to")


def check_network(links_file: Path | None, routes_file: Path | None) -> None:
    if bool(links_file) != bool(routes_file):
        raise click.UsageError("give both --links and --routes")
