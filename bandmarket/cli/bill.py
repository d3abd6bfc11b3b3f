"""`bandmarket bill`."""

from datetime import datetime
from pathlib import Path

import click

from bandmarket.cli import options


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
    from bandmarket.operations.bills import formatted
    from bandmarket.reporting.statements.files import bill_with_statements
    from bandmarket_protocol.money import Month, time_zone
    from controller.billing import bills
    from controller.billing.history import check_known
    from controller.config import load
    from controller.ledger.store import existing_ledger
    from controller.model.period import utc_now

    options.check_span(since, until)
    if month_text is not None and (since or until):
        raise click.UsageError("give --month, or --from and --to, not both")
    if folder and month_text is None:
        raise click.UsageError("--statements needs --month, such as --month 2026-03")
    config = load(config_file)
    try:
        month = None if month_text is None else Month.parse(month_text, time_zone(config.pool.timezone))
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="--month") from None

    with existing_ledger(config.ledger, config) as ledger:
        if tenant is not None:
            check_known(tenant, config.pool.name, {each.id for each in config.tenants}, ledger)
        if folder and month:
            result = bill_with_statements(ledger, config, utc_now(), month, folder, tenant)
        else:
            result = bills.bill(ledger, config, utc_now(), month or (since, until))
    if tenant is not None:
        result = result.only(tenant)
    click.echo(formatted(result, "json" if as_json else form, statements=folder is not None))
    if folder:
        click.echo(f"Statements written to {folder}: {len(result.tenants):,}.", err=True)
