"""Ledgers to test on, and things to put into them."""

import contextlib
import dataclasses
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
import sqlalchemy as sa
from click.testing import CliRunner

from bandmarket.cli import main
from bandmarket_shaper.samples import Known, ShaperSample, ShaperState
from controller.ledger.database import Database
from controller.ledger.settings import LedgerSettings
from controller.model.demand import Demand, ShaperTotals
from controller.model.period import Period

only_sqlite = pytest.mark.parametrize("ledger_url", ["sqlite"], indirect=True)
only_postgresql = pytest.mark.parametrize("ledger_url", ["postgresql"], indirect=True)

FIRST = Period.containing(datetime(2026, 3, 1, tzinfo=UTC), timedelta(minutes=10))


def ledger_table(url, **keys):
    return "[ledger]\n" + "".join(f'{key} = "{value}"\n' for key, value in ({"url": url} | keys).items())


def opened(url, **options):
    return contextlib.closing(Database(LedgerSettings(url), **options))


def measured_in(period, mbps):
    """One sample of each tenant. `mbps` maps a tenant to its demand."""
    values = np.array(list(mbps.values()), dtype=float)
    return Demand.measured(period, tuple(mbps), values, values)


def measured(period, **mbps):
    """One sample of each tenant, that many periods after FIRST."""
    return measured_in(FIRST.shifted(period), mbps)


def shaped(period, tenants, known=Known.PROBED):
    """What a shaper saw in a period. Each tenant has (demand, delivered), and was throttled if they differ."""
    demand, delivered = np.array(list(tenants.values()), dtype=float).T
    totals, how = ShaperTotals.empty(len(tenants)), np.where(delivered < demand, known, Known.MEASURED)
    totals.add(ShaperSample(tuple(tenants), period.length.total_seconds(), demand, demand, delivered, how))
    return dataclasses.replace(Demand.unmeasured(period, tuple(tenants)), shaper=totals)


def full_link(*tenants):
    """The first tenant's class has sent 1 MB, dropped 10 packets and queued 1 kB; the second's twice that."""
    scale = np.arange(1.0, len(tenants) + 1)
    return ShaperState(
        link_full=True,
        unmatched_mbps=40,
        probe_mbps=2,
        tenants=tenants,
        sent_bytes=1e6 * scale,
        dropped_packets=10 * scale,
        backlog_bytes=1e3 * scale,
        unmatched_bytes=5e9,
        unmatched_dropped_packets=700,
        unmatched_backlog_bytes=9e3,
    )


def stored_demand(ledger, *, peak=False):
    demands = ledger.demand(FIRST.length, FIRST.start, FIRST.shifted(10_000).start)
    return [dict(zip(demand.tenants, demand.mbps(peak=peak).tolist(), strict=True)) for demand in demands]


def count_rows(database, table):
    with database.reading() as connection:
        return connection.scalar(sa.select(sa.func.count()).select_from(table))


def bandmarket(*arguments):
    """Run a command in this process, which saves its start-up."""
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
