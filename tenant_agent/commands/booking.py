"""The subcommands `book`, `bookings` and `cancel`."""

import asyncio
import logging
from collections.abc import Coroutine
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from typing import Any, TypeVar

import click

from bandmarket_protocol.messages import Booking
from bandmarket_protocol.money import time_zone
from bandmarket_runtime.commands import Number, config_option
from bandmarket_runtime.config import load
from bandmarket_runtime.errors import UserError
from tenant_agent.bookings import BookingClient
from tenant_agent.commands.times import format_time, parse_time
from tenant_agent.config import Config

T = TypeVar("T")

_config_option = config_option("agent.toml")
_tenant_option = click.option("--tenant", metavar="ID", help="Needed if the file has several.")
_zone_option = click.option(
    "--timezone", "zone", type=time_zone, metavar="NAME", help="Such as Europe/Berlin.  [default: this machine's]"
)


@click.command()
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
    start = None if since is None else _time("--from", since, now, zone)
    end = _time("--to", until, start or now, zone)
    config = load(config_file, Config)
    booking = _run(_client(config).book(_tenant(config, tenant), mbps, start, end, name))
    click.echo(f"Booked {_describe(booking, zone)}")
    click.echo("It is priced like any demand: your utility, highest price and budget decide how much of it to buy.")


@click.command()
@_zone_option
@_config_option
def bookings(zone: tzinfo | None, config_file: Path) -> None:
    """List the bookings that are running or lie ahead."""
    found = _run(_client(load(config_file, Config)).bookings())
    click.echo("\n".join(_describe(booking, zone) for booking in found) or "There are no bookings.")


@click.command()
@click.argument("name", metavar="ID")
@_zone_option
@_tenant_option
@_config_option
def cancel(name: str, zone: tzinfo | None, tenant: str | None, config_file: Path) -> None:
    """Cancel a booking, but for its committed periods."""
    config = load(config_file, Config)
    booking = _run(_client(config).cancel(_tenant(config, tenant), name))
    stands = f" It stands until {format_time(booking.end, zone)}, since that much is already committed."
    click.echo(f"Cancelled {booking.id}.{stands if booking.start < booking.end else ''}")


def _client(config: Config) -> BookingClient:
    config.broker.endpoint()  # a secret that cannot be read is not worth waiting for
    return BookingClient(config.id, config.broker, config.pool)


def _run(request: Coroutine[Any, Any, T]) -> T:
    logging.getLogger("bandmarket_protocol.connection").setLevel(logging.ERROR)  # our error names a missing broker
    try:
        return asyncio.run(request)
    except ValueError as error:
        raise UserError(str(error)) from None


def _tenant(config: Config, tenant: str | None) -> str:
    if tenant is None and len(config.tenants) > 1:
        raise click.UsageError(f"This agent has {len(config.tenants):,} tenants. Name one with --tenant.")
    return config.tenants[0].id if tenant is None else tenant


def _time(flag: str, text: str, after: datetime, zone: tzinfo | None) -> datetime:
    try:
        return parse_time(text, after, zone)
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint=flag) from None


def _describe(booking: Booking, zone: tzinfo | None) -> str:
    span = f"from {format_time(booking.start, zone)} to {format_time(booking.end, zone)}"
    note = " (cancelled from then on)" if booking.cancelled else ""
    return f"{booking.id}: at least {booking.mbps:,.12g} Mbit/s for {booking.tenant} {span}{note}"
