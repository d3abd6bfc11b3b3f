"""The subcommands that work from a controller's configuration file. Their work is in `operations`."""

from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

import click

from bandmarket.cli import options
from bandmarket.cli.traces import Read, trace_options
from bandmarket_runtime import commands
from bandmarket_runtime.commands import connect_option, log_option

if TYPE_CHECKING:
    from bandmarket_protocol.money import Month
    from controller.config import Config

_RECENT_PERIODS = 24


@click.command()
@options.config
@click.option("--trial", is_flag=True, help="Use periods of 10 seconds, to watch it work.")
@click.option("--systemd", is_flag=True, help="Keep the ledger in /var/lib/bandmarket, as the systemd unit needs.")
def init(config_file: Path, trial: bool, systemd: bool) -> None:
    """Write a configuration file to start from."""
    from importlib.resources import files

    from bandmarket_runtime.config import write_starter

    period, lead, deadline = ("10s", "3s", "1s") if trial else ("10m", "30s", "3s")
    ledger = "sqlite:////var/lib/bandmarket/bandmarket.db" if systemd else "sqlite:///bandmarket.db"
    template = files("bandmarket") / "templates/bandmarket.toml"
    write_starter(config_file, template, period=period, lead=lead, deadline=deadline, ledger=ledger)
    click.echo(f"Wrote {config_file}. Put your tenants in it, then try `bandmarket check` and `bandmarket run`.")


@click.command()
@options.config
@log_option
def run(config_file: Path, log_format: str) -> None:
    """Run the controller, until stopped."""
    from bandmarket_runtime import logs, process
    from controller import daemon

    logs.configure(as_json=log_format == "json")
    process.run(daemon.serve(config_file))


@click.command()
@options.config
@connect_option
def check(config_file: Path, connect: bool) -> None:
    """Check the configuration file, and show what it sets up."""
    from bandmarket.operations import checking

    checking.check(config_file, connect=connect)


@click.command()
@options.config
@options.as_json
def status(config_file: Path, as_json: bool) -> None:
    """Show the reservation that is in force now.

    Exits with 3 if there is none.
    """
    from bandmarket.operations.status import read_status

    found = read_status(_load(config_file))
    commands.show(found, as_json)
    if not found.in_force:
        raise SystemExit(3)


@click.command()
@options.config
@options.since
@options.until
@click.option(
    "--last",
    type=click.IntRange(1, options.MOST_PERIODS),
    metavar="COUNT",
    help=f"List only the latest periods.  [default: {_RECENT_PERIODS}, or all with --from, --to or --json]",
)
@click.option("--tenant", metavar="ID", help="List this tenant's charge, demand, promised and delivered.")
@click.option("--link", metavar="ID", help="List this link's reservation, demand and prices.")
@options.as_json
def history(
    config_file: Path,
    since: datetime | None,
    until: datetime | None,
    last: int | None,
    tenant: str | None,
    link: str | None,
    as_json: bool,
) -> None:
    """List each period's reservation, oldest first."""
    from bandmarket.operations.history import Selection, print_link, print_pool, print_tenant

    options.check_span(since, until)
    if tenant is not None and link is not None:
        raise click.UsageError("give --tenant or --link, not both")
    if not (last or since or until or as_json):
        last = _RECENT_PERIODS
    config, selection = _load(config_file), Selection(since, until, last)
    if link is not None:
        print_link(config, link, selection, as_json=as_json)
    elif tenant is None:
        print_pool(config, selection, as_json=as_json)
    else:
        print_tenant(config, tenant, selection, as_json=as_json)


@click.command("import")
@click.argument("paths", type=Path, metavar="TRACE...", nargs=-1, required=True)
@options.config
@click.option("--tenant", metavar="ID", help="The tenant that a file with one series belongs to.")
@trace_options
def import_(paths: tuple[Path, ...], read: Read, config_file: Path, tenant: str | None) -> None:
    """Load past traffic into the ledger, to forecast from."""
    from bandmarket.operations.importing import import_traces

    config = _load(config_file)
    click.echo(import_traces(config, {path: read(path) for path in paths}, tenant))


@click.command()
@click.argument("target", type=Path, metavar="FILE")
@options.config
def backup(target: Path, config_file: Path) -> None:
    """Copy an SQLite ledger to FILE, even while it is in use."""
    from controller.ledger.store import existing_ledger
    from controller.ledger.upkeep import back_up

    config = _load(config_file)
    with existing_ledger(config.ledger, config) as ledger:
        back_up(ledger.database, target)
    click.echo(f"Copied {config.ledger} to {target}.")


@click.command()
@options.config
@click.option("--month", "month_text", metavar="YYYY-MM", help="Bill this month, with fees and amounts due.")
@options.since
@options.until
@click.option("--tenant", metavar="ID", help="Bill only this tenant.")
@click.option(
    "--statements", "folder", type=Path, metavar="FOLDER", help="Write each tenant's statement here. Needs --month."
)
@click.option(
    "--format",
    "form",
    type=click.Choice(["table", "csv", "json"]),
    default="table",
    show_default=True,
    help="How to print the bill.",
)
@options.as_json
def bill(
    config_file: Path,
    month_text: str | None,
    since: datetime | None,
    until: datetime | None,
    tenant: str | None,
    folder: Path | None,
    form: str,
    as_json: bool,
) -> None:
    """Add up what each tenant owes, and write statements.

    A month begins and ends in the time zone pool.timezone.
    """
    from bandmarket.operations.bills import make_bill, print_bill

    options.check_span(since, until)
    if month_text is not None and (since or until):
        raise click.UsageError("give --month, or --from and --to, not both")
    if folder and month_text is None:
        raise click.UsageError("--statements needs --month, such as --month 2026-03")
    config = _load(config_file)
    span = (since, until) if month_text is None else _month(month_text, config)
    result = make_bill(config, span, tenant, folder)
    print_bill(result, "json" if as_json else form, statements=folder is not None)
    if folder:
        click.echo(f"Statements written to {folder}: {len(result.tenants):,}.", err=True)


@click.command()
@options.config
@click.option("--remove", is_flag=True, help="Take bandmarket's qdisc off the interface instead.")
def htb(config_file: Path, remove: bool) -> None:
    """Print the tc commands that the shaper needs now.

    They are the changes that the interface in [enforce.htb] needs for the reservation in force. None of them is run.
    """
    from bandmarket.operations import shaping

    config = _load(config_file)
    if not config.enforce.htb:
        raise click.ClickException(f"{config_file} has no [enforce.htb] section")
    if remove:
        shaping.remove_qdisc(config.enforce.htb.interface)
    else:
        shaping.print_changes(config)


def _load(config_file: Path) -> "Config":
    from controller.config import load

    return load(config_file)


def _month(text: str, config: "Config") -> "Month":
    from bandmarket_protocol.money import Month, time_zone

    with options.value_of("--month"):
        return Month.parse(text, time_zone(config.pool.timezone))
