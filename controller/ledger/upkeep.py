"""Keeping the ledger bounded, and copying it.

The leader prunes once a period, and only a few rows each time, so that a backlog never holds up a commit. A roster, or
a set of routes or plans, goes with the last row that names it.
"""

import contextlib
import math
import os
from collections.abc import Iterable, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from controller.ledger import schema
from controller.ledger.database import Database, LedgerError
from controller.model.period import Period, to_ms

_ROWS_AT_ONCE = 64


def prune(
    connection: sa.Connection, pool: str, finished: Period, keep_demand: timedelta, keep_reservations: timedelta | None
) -> None:
    """Delete a row only if stored periods, from after it up to `finished`, fill the whole time to keep.

    Counting, rather than dating, makes a wrong clock harmless. Only periods as long as `finished` count, since those
    of two lengths can cover the same time.
    """
    demand, reservations = schema.demand, schema.reservations
    rosters = [row.roster for row in _prune(connection, demand, demand.c.period_length, pool, finished, keep_demand)]
    if keep_reservations is not None:
        length = reservations.c.period_end - reservations.c.period_start
        deleted = _prune(connection, reservations, length, pool, finished, keep_reservations)
        rosters += [row.roster for row in deleted]
        routes, plans = [row.routes for row in deleted if row.routes], [row.plans for row in deleted if row.plans]
        _drop_unused(connection, pool, schema.routes, routes, reservations.c.routes)
        _drop_unused(connection, pool, schema.plans, plans, reservations.c.plans)
    drop_unused_rosters(connection, pool, rosters)


def drop_unused_rosters(connection: sa.Connection, pool: str, digests: Iterable[str]) -> None:
    _drop_unused(connection, pool, schema.rosters, digests, schema.demand.c.roster, schema.reservations.c.roster)


def _drop_unused(
    connection: sa.Connection, pool: str, table: sa.Table, digests: Iterable[str], *named_in: sa.Column[str]
) -> None:
    """Delete from `table` those of the `digests` that none of the columns `named_in` still has."""
    for digest in set(digests):
        uses = (sa.exists().where(column.table.c.pool == pool, column == digest) for column in named_in)
        connection.execute(table.delete().filter_by(pool=pool, digest=digest).where(~sa.or_(*uses)))


def _prune(
    connection: sa.Connection,
    table: sa.Table,
    length: sa.ColumnElement[int],
    pool: str,
    finished: Period,
    keep: timedelta,
) -> Sequence[sa.Row[Any]]:
    """Of each row that was deleted: its `roster` and, if it is a reservation, its `routes` and `plans`."""
    start, length_ms = table.c.period_start, to_ms(finished.end) - to_ms(finished.start)
    starts = sa.select(start).filter_by(pool=pool)
    counted = starts.where(length == length_ms, start <= to_ms(finished.start))
    newest_spare = connection.scalar(counted.order_by(start.desc()).offset(math.ceil(keep / finished.length)).limit(1))
    if newest_spare is None:
        return []
    cutoff = newest_spare + length_ms
    spare = sa.and_(start < cutoff, start + length <= cutoff)  # the first half lets an index do the work
    oldest = connection.scalars(starts.where(spare).order_by(start).limit(_ROWS_AT_ONCE))
    delete = table.delete().filter_by(pool=pool).where(spare, start <= max(oldest))
    digests = [column for column in table.c if column.name in ("roster", "routes", "plans")]
    return connection.execute(delete.returning(*digests)).all()


def back_up(database: Database, target: Path) -> None:
    """A consistent copy of an SQLite ledger, even beside a running controller. It appears whole or not at all."""
    if database.file is None:
        raise LedgerError("a PostgreSQL ledger is backed up with pg_dump; see docs/ledger.md")
    if target.exists():
        raise LedgerError(f"{target}: exists already")
    if not target.parent.is_dir():
        raise LedgerError(f"{target}: its folder does not exist")
    draft = target.with_name(f".{target.name}.{os.getpid()}")
    try:
        with database.reading() as connection:
            connection.exec_driver_sql("VACUUM INTO ?", (str(draft),))
        with draft.open("rb") as file:
            os.fsync(file.fileno())
        draft.rename(target)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
