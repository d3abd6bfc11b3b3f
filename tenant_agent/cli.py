"""The `bandmarket-agent` command. Each subcommand parses its arguments, and calls the module that does the work.

    run                       daemon.py
    check                     check.py
    status, bill              statements.py
    book, bookings, cancel    bookings.py

The end of this file reads and writes times as people do. There, a zone of None is this machine's.
"""

import asyncio
import contextlib
import logging
import re
from collections.abc import Coroutine
from datetime import UTC, datetime, time, timedelta, tzinfo
from importlib import metadata
from importlib.resources import files
from pathlib import Path
from typing import Any, TypeVar

import click

from bandmarket_protocol.messages import Booking
from bandmarket_protocol.money import Month, time_zone
from bandmarket_protocol.topics import check_name
from bandmarket_runtime import logs, process
from bandmarket_runtime.commands import (
    Commands,
    Number,
    config_option,
    connect_option,
    log_option,
    reload,
    show,
)
from bandmarket_runtime.config import load, write_starter
from bandmarket_runtime.errors import UserError
from tenant_agent.bookings import BookingClient
from tenant_agent.check import check_file
from tenant_agent.config import Config
from tenant_agent.daemon import serve
from tenant_agent.statements import bill_of, month_of, read_record, status_of

_config_option = config_option("agent.toml")
_json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
_tenant_option = click.option("--tenant", metavar="ID", help="Needed if the file has several.")
_zone_option = click.option(
    "--timezone", "zone", type=time_zone, metavar="NAME", help="Such as Europe/Berlin.  [default: this machine's]"
)

T = TypeVar("T")

_YEARS = range(1971, 9000)  # well within what can be converted between zones


def _print_version(context: click.Context, _: click.Parameter, wanted: bool) -> None:
    """The agent comes in a package of its own, and in the main one."""
    if not wanted:
        return
    for package in ("bandmarket-agent", "bandmarket"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            click.echo(metadata.version(package))
            context.exit()
    raise click.ClickException("neither bandmarket-agent nor bandmarket is installed, so there is no version")


@click.group(cls=Commands, commands=[reload])
@click.option(
    "--version", is_flag=True, is_eager=True, expose_value=False, callback=_print_version,
    help="Show the version and exit.",
)  # fmt: skip
def main() -> None:
    """Buy guaranteed bandwidth from a bandmarket pool."""


@main.command()
@_config_option
@click.option("--id", "name", default="acme", show_default=True, help="The agent's id, as the operator gave it.")
@click.option("--trial", is_flag=True, help="With made-up demand, to watch it work.")
def init(config_file: Path, name: str, trial: bool) -> None:
    """Write a configuration file to start from."""
    try:
        check_name("the id", name)
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="--id") from None
    write_starter(config_file, files("tenant_agent") / ("trial.toml" if trial else "agent.toml"), id=name)
    advice = "Its demand is made up. Try" if trial else "Set its broker and utility, then try"
    click.echo(f"Wrote {config_file}. {advice} `bandmarket-agent check` and `run`.")


@main.command()
@_config_option
@log_option
def run(config_file: Path, log_format: str) -> None:
    """Answer the controller's quotes, until stopped."""
    logs.configure(as_json=log_format == "json")
    process.run(serve(config_file))


@main.command()
@_config_option
@connect_option
@click.option(
    "--mean", type=Number(1e-6, 1e9), default=100.0, show_default=True, help="The mean demand to assume, in Mbit/s."
)
@click.option(
    "--sd",
    type=Number(0, 1e9),
    help="How much that demand varies: its standard deviation.  [default: a fifth of the mean]",
)
@click.option(
    "--list-price",
    type=Number(1e-6, 1e12),
    help="The pool's list price, per Mbit/s and month.  [default: as in the last grant]",
)
def check(config_file: Path, connect: bool, mean: float, sd: float | None, list_price: float | None) -> None:
    """Check the configuration file, and show what each tenant would buy."""
    logs.configure(level=logging.WARNING)
    check_file(config_file, mean, mean / 5 if sd is None else sd, list_price, connect=connect)


@main.command()
@_config_option
@_json_option
def status(config_file: Path, as_json: bool) -> None:
    """Show the leases in force and the month so far. Exits with 1 unless the agent is connected."""
    config = load(config_file, Config)
    record, state = read_record(config, config_file)
    found = status_of(state, config.spending(), datetime.now(UTC), running=record.in_use())
    show(found, as_json)
    if not found.connected:
        raise SystemExit(1)


@main.command()
@_config_option
@click.option(
    "--month", "month_text", metavar="YYYY-MM", help="The month, in the pool's time zone.  [default: this month]"
)
@_json_option
def bill(config_file: Path, month_text: str | None, as_json: bool) -> None:
    """Show a month's charges by day, from the grants that the agent received."""
    config, now = load(config_file, Config), datetime.now(UTC)
    record, state = read_record(config, config_file)
    month = month_of(state, now)
    if month_text is not None:
        try:
            month = Month.parse(month_text, month.zone)
        except ValueError as error:
            raise click.BadParameter(str(error), param_hint="--month") from None
    show(bill_of(record, month, now), as_json)


@main.command()
@click.argument("mbps", type=Number(1e-6, 1e9))
@click.option("--from", "since", metavar="TIME", help="20:00, or 2026-03-01T20:00.  [default: as soon as possible]")
@click.option("--to", "until", metavar="TIME", required=True, help="A plain time is the next one after the start.")
@_zone_option
@_tenant_option
@click.option("--id", "name", metavar="NAME", help="With a name of your own, repeating the command books only once.")
@_config_option
def book(
    mbps: float,
    since: str | None,
    until: str,
    zone: tzinfo | None,
    tenant: str | None,
    name: str | None,
    config_file: Path,
) -> None:
    """Book at least MBPS Mbit/s for an event."""
    now = datetime.now(UTC)
    start = None if since is None else _time_option("--from", since, now, zone)
    end = _time_option("--to", until, start or now, zone)
    config = load(config_file, Config)
    booking = _ask(_booking_client(config).book(_chosen_tenant(config, tenant), mbps, start, end, name))
    click.echo(f"Booked {_describe_booking(booking, zone)}")
    click.echo("It is priced like any demand: your utility, highest price and budget decide how much of it to buy.")


@main.command()
@_zone_option
@_config_option
def bookings(zone: tzinfo | None, config_file: Path) -> None:
    """List the bookings that are running or lie ahead."""
    found = _ask(_booking_client(load(config_file, Config)).bookings())
    click.echo("\n".join(_describe_booking(booking, zone) for booking in found) or "There are no bookings.")


@main.command()
@click.argument("name", metavar="ID")
@_zone_option
@_tenant_option
@_config_option
def cancel(name: str, zone: tzinfo | None, tenant: str | None, config_file: Path) -> None:
    """Cancel a booking, but for its committed periods."""
    config = load(config_file, Config)
    booking = _ask(_booking_client(config).cancel(_chosen_tenant(config, tenant), name))
    stands = f" It stands until {format_time(booking.end, zone)}, since that much is already committed."
    click.echo(f"Cancelled {booking.id}.{stands if booking.start < booking.end else ''}")


def _booking_client(config: Config) -> BookingClient:
    config.broker.endpoint()  # a secret that cannot be read is not worth waiting for
    return BookingClient(config.id, config.broker, config.pool)


def _ask(request: Coroutine[Any, Any, T]) -> T:
    logging.getLogger("bandmarket_protocol.connection").setLevel(logging.ERROR)  # our error names a missing broker
    try:
        return asyncio.run(request)
    except ValueError as error:
        raise UserError(str(error)) from None


def _chosen_tenant(config: Config, tenant: str | None) -> str:
    if tenant is None and len(config.tenants) > 1:
        raise click.UsageError(f"This agent has {len(config.tenants):,} tenants. Name one with --tenant.")
    return config.tenants[0].id if tenant is None else tenant


def _describe_booking(booking: Booking, zone: tzinfo | None) -> str:
    span = f"from {format_time(booking.start, zone)} to {format_time(booking.end, zone)}"
    note = " (cancelled from then on)" if booking.cancelled else ""
    return f"{booking.id}: at least {booking.mbps:,.12g} Mbit/s for {booking.tenant} {span}{note}"


def _time_option(flag: str, text: str, after: datetime, zone: tzinfo | None) -> datetime:
    try:
        return parse_time(text, after, zone)
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint=flag) from None


def parse_time(text: str, after: datetime, zone: tzinfo | None) -> datetime:
    """In UTC. A plain time like 20:00 is the next such time after `after`. Raises ValueError."""
    # H:MM or H:MM:SS. The hour 24 is allowed only as 24:00.
    plain = re.fullmatch(r"([01]?\d|2[0-3]|24(?=:00$)):([0-5]\d)(?::([0-5]\d))?", text.strip(), re.ASCII)
    if plain:
        hour, minute, second = (int(part or 0) for part in plain.groups())
        local = datetime.combine(after.astimezone(zone).date(), time(hour % 24, minute, second))
        if max(_readings(local, zone)) <= after:
            local += timedelta(days=1)
    else:
        try:
            local = datetime.fromisoformat(text.strip())
        except ValueError:
            local = datetime.min  # noqa: DTZ901
        if local.year not in _YEARS:
            raise ValueError(f"{text!r} is not a time like 20:00, 2026-03-01T20:00 or 2026-03-01T20:00+01:00")
        if local.tzinfo:
            return local.astimezone(UTC)
    before_change, after_change = _readings(local, zone)
    if before_change != after_change:
        raise ValueError(
            f"the clocks change at {local:%Y-%m-%d %H:%M}, so that time comes twice or never;"
            f" give its offset, like {local:%Y-%m-%dT%H:%M}+01:00"
        )
    return before_change


def format_time(instant: datetime, zone: tzinfo | None) -> str:
    """Such as "Sun 2026-03-01 20:00 CET"."""
    local = instant.astimezone(zone)
    return local.strftime("%a %Y-%m-%d %H:%M:%S %Z" if local.second else "%a %Y-%m-%d %H:%M %Z")


def _readings(local: datetime, zone: tzinfo | None) -> list[datetime]:
    """A wall clock's time by the offsets before and after a change of the clocks. Mostly the two are the same."""
    return [datetime.fromtimestamp(local.replace(tzinfo=zone, fold=fold).timestamp(), UTC) for fold in (0, 1)]
