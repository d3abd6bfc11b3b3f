"""`bandmarket bill`: a bill as a table for people, or as CSV for a spreadsheet."""

import csv
import io

from bandmarket.reporting.sections import Section, Table
from controller.billing.bills import COLUMNS, Bill
from controller.model.period import iso


def as_csv(bill: Bill) -> str:
    text = io.StringIO()
    table = csv.DictWriter(text, ("id", *COLUMNS), lineterminator="\n")
    table.writeheader()
    table.writerows(row | {"id": escape_formula(row["id"])} for row in bill.rows())
    return text.getvalue()


def escape_formula(name: str) -> str:
    """A spreadsheet would run a name that starts like a formula. A leading apostrophe marks it as text."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@")) else name


def as_section(bill: Bill) -> Section:
    if bill.span is None:
        return Section(f"Pool {bill.pool}", "There are no reservations to bill in that time.")
    rows = [
        (row["id"], f"{row['periods']:,}", *(f"{row[column]:,.2f}" for column in COLUMNS[1:]))
        for row in (*bill.rows(), {"id": "all tenants"} | bill.totals)
    ]
    header = ("tenant", "periods", "Mbit/s·h", "cost", "scarcity rent", "total", "cost alone", "saving")
    note = "The costs add up to that of all that was reserved. The saving is against reserving alone."
    if bill.missed_periods:
        note += f" {bill.missed_periods:,} missed periods in between are not billed."
    return Section(f"Pool {bill.pool}, {iso(bill.span.start)} to {iso(bill.span.end)}", note, Table(header, rows))
