"""A database driver stops the event loop while it copies a statement's values, so those must stay small."""

import random

import pytest
import sqlalchemy as sa

from controller.ledger import schema, store
from controller.ledger.rows import Rows
from controller.ledger.store import Ledger
from controller.sources.recording import import_demand, record_demand
from tests.support.ledgers import FIRST, count_rows, measured, stored_demand

PART = 1000


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(store, "_PART_BYTES", PART)


def test_a_state_of_any_size_replaces_the_last_and_no_row_holds_more_than_a_part(ledger, database):
    other, others_state = Ledger(database, "other"), b"o" * 3 * PART
    other.save_forecaster(FIRST.start, others_state)
    for size in (12 * PART + 1, 2 * PART, PART + 1, PART, 1):
        state = random.Random(size).randbytes(size)
        ledger.save_forecaster(FIRST.end, state, size)
        assert ledger.saved_forecaster() == (FIRST.end, state, size)
        with database.reading() as connection:
            for column in (schema.forecasters.c.state, schema.forecaster_parts.c.part):
                assert connection.scalar(sa.select(sa.func.max(sa.func.length(column)))) <= PART
    assert other.saved_forecaster() == (FIRST.start, others_state, 0)


def test_a_save_that_fails_midway_leaves_the_last_state_whole(ledger):
    class FailingMidway(bytes):
        def __getitem__(self, part):
            if part.start == 2 * PART:
                raise MemoryError
            return super().__getitem__(part)

    ledger.save_forecaster(FIRST.start, b"a" * 3 * PART)
    with pytest.raises(MemoryError):
        ledger.save_forecaster(FIRST.end, FailingMidway(3 * PART))
    assert ledger.saved_forecaster() == (FIRST.start, b"a" * 3 * PART, 0)


def test_an_import_leaves_no_part_of_the_state_behind(ledger, database):
    ledger.save_forecaster(FIRST.end, bytes(3 * PART))
    import_demand(ledger, [measured(0, acme=1)])
    assert count_rows(database, schema.forecaster_parts) == 0


def test_large_periods_are_read_a_few_at_a_time(ledger, monkeypatch):
    record_demand(ledger, [measured(period, acme=period) for period in range(9)], peak=False)
    monkeypatch.setattr(store, "_PAGE_BYTES", 3 * 12)  # a tenant's demand takes 12 bytes
    assert stored_demand(ledger) == [{"acme": period} for period in range(9)]

    read, to_demand = [], Rows.to_demand
    monkeypatch.setattr(Rows, "to_demand", lambda *arguments: read.append(1) or to_demand(*arguments))
    demands = ledger.demand(FIRST.length, FIRST.start, FIRST.shifted(9).start)
    assert [len(read) for _ in demands] == [2, 2, 5, 5, 5, 8, 8, 8, 9]


def test_what_is_read_back_shares_the_writers_list_of_tenants(ledger):
    written = measured(0, acme=1, bolt=2)
    record_demand(ledger, [written], peak=False)
    [read] = ledger.demand(FIRST.length, FIRST.start, FIRST.end)
    assert read.tenants is written.tenants
