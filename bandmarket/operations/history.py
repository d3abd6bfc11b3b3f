"""`bandmarket history`: the periods of the pool, one tenant or one link, as a table or as lines of JSON."""

import itertools
from dataclasses import dataclass
from datetime import datetime

import click

from bandmarket.reporting import period_rows
from controller.billing.link_periods import check_link, link_periods
from controller.billing.tenant_periods import check_known, tenant_periods
from controller.config import Config
from controller.ledger.store import existing_ledger
from controller.model.period import utc_now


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


def print_tenant(config: Config, tenant: str, selection: Selection, *, as_json: bool) -> None:
    """Each line is printed as it is read, so that years of periods need no more memory than a day's."""
    with existing_ledger(config.ledger, config) as ledger:
        check_known(tenant, config.pool.name, {each.id for each in config.tenants}, ledger)
        periods = tenant_periods(ledger, tenant, utc_now(), selection.since, selection.until, selection.last)
        first = next(periods, None)
        if first is None:
            click.echo(f"Tenant {tenant!r} has no such periods.", err=True)
            return
        if not as_json:
            click.echo(f"Tenant {tenant!r}. Rate, demand, promised and delivered are in Mbit/s.")
            click.echo(period_rows.TENANT_HEADER)
        for period in itertools.chain([first], periods):
            click.echo(period_rows.json_line(period) if as_json else period_rows.tenant_row(period))


def print_link(config: Config, link: str, selection: Selection, *, as_json: bool) -> None:
    with existing_ledger(config.ledger, config) as ledger:
        check_link(link, config.pool.name, {each.id for each in config.links}, ledger)
        periods = link_periods(ledger, link, selection.since, selection.until, selection.last)
        first = next(periods, None)
        if first is None:
            click.echo(f"Link {link!r} has no such periods.", err=True)
            return
        if not as_json:
            click.echo(f"Link {link!r}. Bandwidth is in Mbit/s, and prices are per Mbit/s and month.")
            click.echo(period_rows.LINK_HEADER)
        for period in itertools.chain([first], periods):
            click.echo(period_rows.json_line(period) if as_json else period_rows.link_row(period))
