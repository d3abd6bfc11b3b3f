"""`bandmarket bill`: add a bill up from the ledger, write its statements, and print it.

A bill is printed as a table for people, as CSV for a spreadsheet, or as JSON. `controller.billing` has the arithmetic.
"""

import csv
import io
from datetime import datetime
from decimal import Decimal
from pathlib import Path
from typing import Any

import click

from bandmarket.reporting.sections import Section, Table, as_text
from bandmarket.reporting.statements.files import bill_with_statements, file_name
from bandmarket_protocol.money import Month
from bandmarket_runtime.commands import print_json
from controller.billing import bills
from controller.billing.bills import COLUMNS, Bill, Line
from controller.billing.history import check_known
from controller.config import Config
from controller.ledger.store import existing_ledger
from controller.model.period import iso, utc_now


def make_bill(
    config: Config, span: Month | tuple[datetime | None, datetime | None], tenant: str | None, statements: Path | None
) -> Bill:
    """Of one `tenant`, or of all. Only a month has `statements`, which are written to that folder."""
    with existing_ledger(config.ledger, config) as ledger:
        if tenant is not None:
            check_known(tenant, config.pool.name, {each.id for each in config.tenants}, ledger)
        if statements and isinstance(span, Month):
            bill = bill_with_statements(ledger, config, utc_now(), span, statements, tenant)
        else:
            bill = bills.bill(ledger, config, utc_now(), span)
    return bill if tenant is None else bill.only(tenant)


def print_bill(bill: Bill, form: str, *, statements: bool) -> None:
    """With `statements`, each row of the CSV and the JSON also names its tenant's page."""
    if form == "table":
        click.echo(as_text(_as_section(bill)))
        return
    rows, columns = bill.rows(), ["id", *COLUMNS]
    if statements and bill.month:
        rows = [row | {"statement": file_name(row["id"], bill.month, "html")} for row in rows]
        columns.append("statement")
    if form == "json":
        print_json(_with_plain_numbers(bill.heading()) | {"tenants": [_with_plain_numbers(row) for row in rows]})
    else:
        click.echo(_as_csv(columns, rows))


def _with_plain_numbers(figures: dict[str, Any]) -> dict[str, Any]:
    """Rounded amounts are Decimals, which JSON does not have."""
    return {name: float(value) if isinstance(value, Decimal) else value for name, value in figures.items()}


def escape_formula(name: str) -> str:
    """A spreadsheet would run a name that starts like a formula. A leading apostrophe marks it as text."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@")) else name


def _as_csv(columns: list[str], rows: list[dict[str, Any]]) -> str:
    text = io.StringIO()
    table = csv.DictWriter(text, columns, lineterminator="\n")
    table.writeheader()
    table.writerows(row | {"id": escape_formula(row["id"])} for row in rows)
    return text.getvalue().rstrip("\n")


def _as_section(bill: Bill) -> Section:
    title = f"Pool {bill.pool}"
    if bill.month:
        title += f", {bill.month} ({bill.month.zone.key})"
    elif bill.span:
        title += f", {iso(bill.span.start)} to {iso(bill.span.end)}"
    if bill.span is None:
        return Section(title, "There are no reservations to bill in that time.")
    if bill.currency:
        title += f", in {bill.currency}"

    cells = _month_cells if bill.month else _span_cells
    lines = [*bill.tenants.items(), ("all tenants", bill.total)]
    rows = [(name, f"{line.sums['periods']:,.0f}", *cells(line).values()) for name, line in lines]
    if bill.month:
        note = "Amount due = charges + monthly fee - credit. The charges include the scarcity rent."
    else:
        note = "The total is cost + scarcity rent. For fees and the amount due, give --month."
    note += " The saving is against reserving alone."
    if bill.missed_periods:
        note += f" Missed periods, which are not billed: {bill.missed_periods:,}."
    if bill.month_over is False:
        note += " The month is not over, so these amounts will change."
    return Section(title, note, Table(("tenant", "periods", *cells(bill.total)), rows))


def _month_cells(line: Line) -> dict[str, str]:
    amounts = line.amounts
    return {
        "charges": f"{amounts.charges:,}",
        "monthly fee": f"{amounts.monthly_fee:,}",
        "credit": f"{amounts.credit:,}",
        "amount due": f"{amounts.due:,}",
        "scarcity rent": f"{amounts.scarcity_rent:,}",
        "saving": f"{amounts.saving:,}",
    }


def _span_cells(line: Line) -> dict[str, str]:
    amounts = line.amounts
    return {
        "Mbit/s·h": f"{line.sums['reserved_mbps_hours']:,.2f}",
        "cost": f"{amounts.cost:,}",
        "scarcity rent": f"{amounts.scarcity_rent:,}",
        "total": f"{amounts.charges:,}",
        "cost alone": f"{amounts.cost_alone:,}",
        "saving": f"{amounts.saving:,}",
        "credit": f"{amounts.credit:,}",
    }
