"""Ledgers to test on, and things to put into them."""

import contextlib
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
import sqlalchemy as sa
from click.testing import CliRunner

from bandmarket.cli import main
from controller.ledger.database import Database
from controller.ledger.settings import LedgerSettings
from controller.model.demand import Demand
from controller.model.period import Period

only_sqlite = pytest.mark.parametrize("ledger_url", ["sqlite"], indirect=True)
only_postgresql = pytest.mark.parametrize("ledger_url", ["postgresql"], indirect=True)

FIRST = Period.containing(datetime(2026, 3, 1, tzinfo=UTC), timedelta(minutes=10))


def ledger_table(url, **keys):
    return "[ledger]\n" + "".join(f'{key} = "{value}"\n' for key, value in ({"url": url} | keys).items())


def opened(url, **options):
    return contextlib.closing(Database(LedgerSettings(url), **options))


def measured(period, **mbps):
    """One sample of each tenant, that many periods after FIRST."""
    values = np.array(list(mbps.values()), dtype=float)
    return Demand.measured(FIRST.shifted(period), tuple(mbps), values, values)


def stored_demand(ledger, *, peak=False):
    demands = ledger.demand(FIRST.length, FIRST.start, FIRST.shifted(10_000).start)
    return [dict(zip(demand.tenants, demand.mbps(peak=peak).tolist(), strict=True)) for demand in demands]


def count_rows(database, table):
    with database.reading() as connection:
        return connection.scalar(sa.select(sa.func.count()).select_from(table))


def bandmarket(*arguments):
    """Run a command in this process, which saves its start-up."""
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
