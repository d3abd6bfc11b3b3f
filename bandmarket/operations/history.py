"""`bandmarket history`: the periods of the pool, one tenant or one link, as a table or as lines of JSON."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import TypeVar

import click

from bandmarket.reporting import period_rows
from controller.billing.history import LinkPeriod, TenantPeriod, check_known, check_link, link_periods, tenant_periods
from controller.config import Config
from controller.ledger.store import existing_ledger
from controller.model.period import utc_now

Entry = TypeVar("Entry", TenantPeriod, LinkPeriod)


@dataclass(frozen=True)
class Selection:
    """The periods that start in [since, until), or only the `last` few of them."""

    since: datetime | None
    until: datetime | None
    last: int | None


def print_pool(config: Config, selection: Selection, *, as_json: bool) -> None:
    with existing_ledger(config.ledger, config) as ledger:
        summaries = ledger.summaries(selection.since, selection.until, selection.last)
        if not summaries:
            click.echo(f"Pool {config.pool.name!r} has no such reservations.", err=True)
        elif as_json:
            for reservation in ledger.reservations(summaries[0].period.start, summaries[-1].period.end):
                click.echo(period_rows.json_line(reservation))
        else:
            scarce = ledger.links(summaries[0].period.start, summaries[-1].period.end, only_scarce=True)
            notes = {summary.period.start: period_rows.scarcity_note(links) for summary, links in scarce}
            click.echo("\n".join([period_rows.HEADER, *period_rows.rows(summaries, utc_now(), notes)]))
            # On standard error, so that the output stays a header and rows.
            click.echo("Guaranteed demand and reserved are in Mbit/s. A ! marks demand above reserved.", err=True)


def print_tenant(config: Config, tenant: str, selection: Selection, *, as_json: bool) -> None:
    with existing_ledger(config.ledger, config) as ledger:
        check_known(tenant, config.pool.name, {each.id for each in config.tenants}, ledger)
        periods = tenant_periods(ledger, tenant, utc_now(), selection.since, selection.until, selection.last)
        heading = f"Rate, demand, promised and delivered are in Mbit/s.\n{period_rows.TENANT_HEADER}"
        _print_periods(f"Tenant {tenant!r}", heading, periods, period_rows.tenant_row, as_json=as_json)


def print_link(config: Config, link: str, selection: Selection, *, as_json: bool) -> None:
    with existing_ledger(config.ledger, config) as ledger:
        check_link(link, config.pool.name, {each.id for each in config.named_links}, ledger)
        periods = link_periods(ledger, link, selection.since, selection.until, selection.last)
        heading = f"Bandwidth is in Mbit/s, and prices are per Mbit/s and month.\n{period_rows.LINK_HEADER}"
        _print_periods(f"Link {link!r}", heading, periods, period_rows.link_row, as_json=as_json)


def _print_periods(
    whose: str, heading: str, periods: Iterator[Entry], row: Callable[[Entry], str], *, as_json: bool
) -> None:
    """Each line is printed as it is read, so that years of periods need no more memory than a day's."""
    first = next(periods, None)
    if first is None:
        click.echo(f"{whose} has no such periods.", err=True)
        return
    if not as_json:
        click.echo(f"{whose}. {heading}")
    for period in itertools.chain([first], periods):
        click.echo(period_rows.json_line(period) if as_json else row(period))
