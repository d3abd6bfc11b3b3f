"""The `bandmarket-agent` command."""

import contextlib
import logging
from datetime import UTC, datetime, timedelta
from importlib import metadata
from importlib.resources import files
from pathlib import Path

import click

from bandmarket_protocol.money import Month, per_month, per_period
from bandmarket_protocol.topics import check_name
from bandmarket_runtime import checks, logs, process
from bandmarket_runtime.commands import Commands, Number, config_option, connect_option, log_option, print_json, reload
from bandmarket_runtime.config import load, write_starter
from bandmarket_runtime.errors import UserError
from tenant_agent.commands.bills import bill_json, bill_text, tenant_bills
from tenant_agent.commands.booking import book, bookings, cancel
from tenant_agent.commands.checking import check_controller, machine_faults
from tenant_agent.commands.preview import preview
from tenant_agent.commands.status import month_of, status_of
from tenant_agent.config import Config
from tenant_agent.daemon import serve
from tenant_agent.record import Record, State

_config_option = config_option("agent.toml")
_json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
_USUAL_PERIOD = timedelta(minutes=10)


def _print_version(context: click.Context, _: click.Parameter, wanted: bool) -> None:
    """The agent comes in a package of its own, and in the main one."""
    if not wanted:
        return
    for package in ("bandmarket-agent", "bandmarket"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            click.echo(metadata.version(package))
            context.exit()
    raise click.ClickException("neither bandmarket-agent nor bandmarket is installed, so there is no version")


@click.group(cls=Commands, commands=[book, bookings, cancel, reload])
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
    config = load(config_file, Config)
    endpoint = config.broker.endpoint()
    period, granted_price = _last_period_and_price(config, config_file)
    price = per_period(list_price, period) if list_price else granted_price
    sd = mean / 5 if sd is None else sd
    table = preview(config.utilities(config_file), config.spending(), mean, sd, period, price)
    if price:
        table += f"\n\nThe list price is taken as {per_month(price, period):,.6g} per Mbit/s and month."
    click.echo(f"{config_file} is valid: agent {config.id!r} in pool {config.pool!r}, through {endpoint}\n\n{table}")
    faults = list(machine_faults(config))
    if connect:
        checks.try_all({"controller": check_controller(config)}, faults)
    else:
        checks.warn_of_machine(faults)


@main.command()
@_config_option
@_json_option
def status(config_file: Path, as_json: bool) -> None:
    """Show the leases in force and the month so far. Exits with 1 unless the agent is connected."""
    config = load(config_file, Config)
    record, state = _recorded(config, config_file)
    found = status_of(state, config.spending(), datetime.now(UTC), running=record.in_use())
    if as_json:
        print_json(found.to_json())
    else:
        click.echo(found.text())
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
    record, state = _recorded(config, config_file)
    month = month_of(state, now)
    if month_text is not None:
        try:
            month = Month.parse(month_text, month.zone)
        except ValueError as error:
            raise click.BadParameter(str(error), param_hint="--month") from None
    bills = tenant_bills(record.charges(month.start, month.end), month, now)
    if as_json:
        print_json(bill_json(config.id, config.pool, month, bills))
    else:
        click.echo(bill_text(month, bills))


def _recorded(config: Config, config_file: Path) -> tuple[Record, State]:
    record = Record(config.record_path(config_file, reading=True), config.pool, config.id)
    state = record.state()
    if state is None:
        raise UserError(f"{record.path}: no record yet; `bandmarket-agent run` keeps one, if it can write there")
    return record, state


def _last_period_and_price(config: Config, config_file: Path) -> tuple[timedelta, float | None]:
    """The period's length and list price in the last grant. `check` must also work before there is one."""
    try:
        calendar = _recorded(config, config_file)[1].books.calendar
    except UserError:
        calendar = None
    return (calendar.length, calendar.list_price) if calendar else (_USUAL_PERIOD, None)
