"""`bandmarket history`: the periods of the pool, one tenant or one link, as a table or as lines of JSON.

Each is read from the ledger alone, so no controller need be running. The pool's rows are those of `period_rows`, which
the demo prints too. A tenant's and a link's rows are here.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import TypeVar

import click

from bandmarket.reporting import period_rows
from bandmarket.reporting.sections import or_dash
from bandmarket_protocol.money import per_month
from bandmarket_runtime.commands import print_json
from bandmarket_runtime.tables import TableLayout
from controller.billing.history import LinkPeriod, TenantPeriod, check_known, check_link, link_periods, tenant_periods
from controller.config import Config
from controller.ledger.store import existing_ledger
from controller.model.period import utc_now

Entry = TypeVar("Entry", TenantPeriod, LinkPeriod)

_TENANT_LAYOUT = TableLayout.headed(
    {
        "period (UTC)": 19, "demand is": 11, "portion": 7, "rate": 9, "charge": 12, "demand": 9, "promised": 9,
        "delivered": 9, "short": 5,
    },
    labels=2,
)  # fmt: skip
_LINK_LAYOUT = TableLayout.headed(
    {
        "period (UTC)": 19,
        "forecast": 10,
        "demand": 10,
        "reserved": 10,
        "capacity": 10,
        "list price": 10,
        "scarcity": 10,
    },
    labels=1,
)
_SHORT = {None: "-", False: "no", True: click.style("yes", fg="red")}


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
                print_json(reservation.to_json())
        else:
            scarce = ledger.links(summaries[0].period.start, summaries[-1].period.end, only_scarce=True)
            notes = {summary.period.start: period_rows.scarcity_note(links) for summary, links in scarce}
            click.echo("\n".join([period_rows.LAYOUT.header, *period_rows.rows(summaries, utc_now(), notes)]))
            # On standard error, so that the output stays a header and rows.
            click.echo("Guaranteed demand and reserved are in Mbit/s. A ! marks demand above reserved.", err=True)


def print_tenant(config: Config, tenant: str, selection: Selection, *, as_json: bool) -> None:
    with existing_ledger(config.ledger, config) as ledger:
        check_known(tenant, config.pool.name, {each.id for each in config.tenants}, ledger)
        periods = tenant_periods(ledger, tenant, utc_now(), selection.since, selection.until, selection.last)
        heading = f"Rate, demand, promised and delivered are in Mbit/s.\n{_TENANT_LAYOUT.header}"
        _print_periods(f"Tenant {tenant!r}", heading, periods, _tenant_row, as_json=as_json)


def print_link(config: Config, link: str, selection: Selection, *, as_json: bool) -> None:
    with existing_ledger(config.ledger, config) as ledger:
        check_link(link, config.pool.name, {each.id for each in config.named_links}, ledger)
        periods = link_periods(ledger, link, selection.since, selection.until, selection.last)
        heading = f"Bandwidth is in Mbit/s, and prices are per Mbit/s and month.\n{_LINK_LAYOUT.header}"
        _print_periods(f"Link {link!r}", heading, periods, _link_row, as_json=as_json)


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
        if as_json:
            print_json(period.to_json())
        else:
            click.echo(row(period))


def _tenant_row(entry: TenantPeriod) -> str:
    delivery = entry.delivery
    received = (delivery.demand_mbps, delivery.promised_mbps, delivery.delivered_mbps)
    cells = [
        period_rows.start_cell(entry.period.start),
        delivery.demand_known.replace("_", " "),
        f"{entry.portion:.0%}",
        f"{entry.rate_mbps:,.2f}",
        f"{entry.charge:,.6f}",  # at real prices, a period costs less than a cent
        *(or_dash(mbps, ",.2f") for mbps in received),
        _SHORT[delivery.short],
    ]
    return _TENANT_LAYOUT.line(cells)


def _link_row(entry: LinkPeriod) -> str:
    """A red `!` at the end marks a violation on this link."""
    link, period = entry.link, entry.summary.period
    bandwidths = (link.forecast_mbps, link.realised_mbps, link.reserved_mbps, link.capacity_mbps)
    prices = (link.unit_cost, link.scarcity_price)
    cells = [
        period_rows.start_cell(period.start),
        *(or_dash(mbps, ",.1f") for mbps in bandwidths),
        *(f"{per_month(price, period.length):,.4f}" if price else "-" for price in prices),
    ]
    return _LINK_LAYOUT.line(cells) + (period_rows.VIOLATED if link.violated else "")
