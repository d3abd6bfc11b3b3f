"""A period as one line, of the pool, one tenant or one link: a row for people, or JSON for programs."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime

import click
import msgspec

from bandmarket.reporting.phrases import counted, or_dash
from bandmarket_protocol.money import per_month
from bandmarket_runtime.tables import TableLayout
from controller.billing.history import LinkPeriod, TenantPeriod
from controller.model.reservation import LinkReservation, Reservation, Summary

_COLOURS = {"converged": "green", "deadline": "yellow", "fallback": "red"}
_SHORT = {None: "-", False: "no", True: click.style("yes", fg="red")}
_VIOLATED = click.style(" !", fg="red")
_MOST_LINKS_NAMED = 3


def _table(widths: dict[str, int], labels: int) -> tuple[TableLayout, str]:
    """The layout and header of a table that begins with the period's start, and goes on with these columns.

    The widths are fixed, since each row is printed before the next is known.
    """
    widths = {"period (UTC)": 19} | widths
    layout = TableLayout(list(widths.values()), labels=labels)
    return layout, click.style(layout.line(list(widths)), bold=True)


_LAYOUT, HEADER = _table(
    {"status": 9, "demand": 10, "reserved": 10, "saving": 6, "exchanges": 9, "gap": 7, "time": 6, "heard": 5}, labels=2
)
_TENANT_LAYOUT, TENANT_HEADER = _table(
    {"demand is": 11, "portion": 7, "rate": 9, "charge": 12, "demand": 9, "promised": 9, "delivered": 9, "short": 5},
    labels=2,
)
_LINK_LAYOUT, LINK_HEADER = _table(
    {"forecast": 10, "demand": 10, "reserved": 10, "capacity": 10, "list price": 10, "scarcity": 10}, labels=1
)


def row(summary: Summary) -> str:
    """A red `!` at the end marks a violation."""
    cells = [
        _time(summary.period.start),
        click.style(summary.status, fg=_COLOURS[summary.status]),
        or_dash(summary.total.realised_mbps, ",.1f"),
        f"{summary.total.reserved_mbps:,.1f}",
        f"{summary.saving:.0%}",
        str(summary.exchanges),
        or_dash(summary.gap, ".1e"),
        f"{summary.round_seconds:.2f}s",
        _heard(summary),
    ]
    return _LAYOUT.line(cells) + (_VIOLATED if summary.total.violated else "")


def rows(summaries: Iterable[Summary], now: datetime, notes: Mapping[datetime, str]) -> Iterator[str]:
    """With a line for each run of periods that has no reservation, and a count of each finished one's short tenants.

    `notes` has what to add to a period's row, by its start.
    """
    previous_end = None
    for summary in summaries:
        if previous_end:
            missed = (summary.period.start - previous_end) // summary.period.length
            if missed:
                yield _missed_row(previous_end, missed)
        previous_end = summary.period.end
        line = row(summary)
        if summary.short_tenants and summary.period.end <= now:
            line += click.style(f" {summary.short_tenants:,} short", fg="red")
        yield line + notes.get(summary.period.start, "")


def scarcity_note(links: Sequence[LinkReservation]) -> str:
    """For the end of a row: the scarce links, the highest scarcity price first."""
    scarce = sorted((link for link in links if link.scarcity_price), key=lambda link: -link.scarcity_price)
    return click.style(f" scarce: {first_few([link.id for link in scarce])}", fg="yellow") if scarce else ""


def first_few(links: Sequence[str]) -> str:
    more = len(links) - _MOST_LINKS_NAMED
    return ", ".join(links[:_MOST_LINKS_NAMED]) + (f" and {more:,} more" if more > 0 else "")


def link_row(entry: LinkPeriod) -> str:
    """A red `!` at the end marks a violation on this link."""
    link, period = entry.link, entry.summary.period
    bandwidths = (link.forecast_mbps, link.realised_mbps, link.reserved_mbps, link.capacity_mbps)
    prices = (link.unit_cost, link.scarcity_price)
    cells = [
        _time(period.start),
        *(or_dash(mbps, ",.1f") for mbps in bandwidths),
        *(f"{per_month(price, period.length):,.4f}" if price else "-" for price in prices),
    ]
    return _LINK_LAYOUT.line(cells) + (_VIOLATED if link.violated else "")


def tenant_row(entry: TenantPeriod) -> str:
    delivery = entry.delivery
    received = (delivery.demand_mbps, delivery.promised_mbps, delivery.delivered_mbps)
    cells = [
        _time(entry.period.start),
        delivery.demand_known.replace("_", " "),
        f"{entry.portion:.0%}",
        f"{entry.rate_mbps:,.2f}",
        f"{entry.charge:,.6f}",  # at real prices, a period costs less than a cent
        *(or_dash(mbps, ",.2f") for mbps in received),
        _SHORT[delivery.short],
    ]
    return _TENANT_LAYOUT.line(cells)


def _heard(summary: Summary) -> str:
    if summary.hearing is None:
        return "-"
    return click.style(f"{summary.hearing.percent}%", fg="yellow" if summary.heard_too_few else None)


def _missed_row(start: datetime, count: int) -> str:
    return f"{_time(start)} " + click.style(f"missed    {counted(count, 'period')}", fg="red")


def _time(instant: datetime) -> str:
    return f"{instant:%Y-%m-%d %H:%M:%S}"


def json_line(period: Reservation | TenantPeriod | LinkPeriod) -> str:
    return msgspec.json.encode(period.to_json()).decode()
