"""One pool's view of the ledger: all that the controller and the commands read and write.

    reservations    written once by `commit`, and scored in a `Transaction` when demand has been measured
    demand          joined with what is stored for its period, in the same `Transaction`
    the rest        what a leader leaves for the next one: the forecaster's state, bookings, and how far it has got

Every method blocks, and raises LedgerError when the database fails. A pool's writers take turns, and each write first
checks that its writer still leads (`fencing`). Reads of many periods come a page at a time, since history can be far
larger than memory. `rows` converts between table rows and the model.
"""

import contextlib
import dataclasses
import functools
import json
import math
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime, timedelta
from typing import Any, TypeVar

import msgspec
import sqlalchemy as sa

from bandmarket_protocol.messages import Booking
from controller.ledger import fencing, rows, schema, upkeep
from controller.ledger.database import Database, ReadOnlyDatabase
from controller.ledger.rows import Row, Rows
from controller.ledger.schema import batches, bookings, forecaster_parts, forecasters, tallies
from controller.ledger.settings import LedgerSettings
from controller.model.demand import Delivery, Demand
from controller.model.period import Period, from_ms, to_ms
from controller.model.reservation import LinkReservation, Reservation, Score, Summary
from controller.model.roster import NO_RENAMES, Renames
from controller.model.settings import PoolSettings

# A period of a large pool fills a page by itself.
_PAGE_PERIODS = 32
_PAGE_BYTES = 4 * 2**20

# The forecaster's state takes about 2 KB per tenant. A database driver copies each value whole, several times, and
# holds Python's global lock meanwhile, which stops the event loop. So the state goes in parts, one to a statement.
_PART_BYTES = 2**20

_reservations, _demand = schema.reservations, schema.demand

_Query = sa.Select[Any]
T = TypeVar("T")


class Ledger:
    """Reads and writes one pool's rows. Commands call it directly; the cycle calls it through `client`.

    It owns the renames that reads follow, and the fencing number that writes must hold. The `Database` is its caller's.
    """

    def __init__(self, database: Database, pool: str, fence: int | None = None) -> None:
        """With a `fence`, writes succeed only while that is the pool's fencing number."""
        self.fence = fence
        self.database = database
        self._pool = pool
        self._rows = Rows(pool, NO_RENAMES)

    @property
    def renames(self) -> Renames:
        return self._rows.renames

    def follow(self, renames: Renames) -> None:
        """From now on, whatever is read has today's ids. The stored rows stay as they are."""
        self._rows = Rows(self._pool, renames)

    # Reservations. Wherever `since` and `until` are given, they select the periods that start in [since, until).

    def commit(self, reservation: Reservation) -> Reservation:
        """Store a reservation durably, unless its time is already reserved. Returns the one in force."""
        with self._writing() as connection:
            existing = self._overlapping(connection, reservation.summary.period)
            if existing:
                return existing
            connection.execute(_reservations.insert(), self._rows.from_reservation(connection, reservation))
        return reservation

    def latest(self, before: datetime | None = None) -> Reservation | None:
        with self.database.reading() as connection:
            return self._latest(connection, before)

    def current(self, now: datetime) -> Reservation | None:
        """The last one whose period has begun or, failing that, one that lies ahead. It may have expired."""
        return self.latest(before=now) or self.latest()

    def last_finished(self, now: datetime) -> tuple[Reservation, Delivery | None] | None:
        """The last one whose period is over, with its record of delivery."""
        query = self._reserved(None, now).where(_reservations.c.period_end <= to_ms(now))
        with self.database.reading() as connection:
            row = connection.execute(_newest(query, 1)).first()
            return None if row is None else self._with_delivery(connection, row)

    def reservations(self, since: datetime | None = None, until: datetime | None = None) -> Iterator[Reservation]:
        """Oldest first."""
        return self._paged(self._reserved(since, until), self._rows.to_reservation)

    def deliveries(
        self, since: datetime | None = None, until: datetime | None = None
    ) -> Iterator[tuple[Reservation, Delivery | None]]:
        """The same, each with its record of delivery, or None if nothing was measured in its period."""
        return self._paged(self._reserved(since, until), self._with_delivery)

    def summaries(
        self, since: datetime | None = None, until: datetime | None = None, last: int | None = None
    ) -> list[Summary]:
        """The reservations without their tenants, or only the `last` few of them, oldest first."""
        query = self._reserved(since, until).with_only_columns(*rows.SUMMARY_COLUMNS)
        with self.database.reading() as connection:
            newest = connection.execute(_newest(query, last)).all()
        return [rows.to_summary(row) for row in reversed(newest)]

    def links(
        self, since: datetime | None, until: datetime | None, *, only_scarce: bool = False
    ) -> Iterator[tuple[Summary, tuple[LinkReservation, ...]]]:
        """Each summary with its `Reservation.links`. `only_scarce` keeps the periods with a scarce `[[link]]`."""
        query: _Query = self._reserved(since, until).with_only_columns(*rows.LINK_COLUMNS)
        if only_scarce:
            query = query.where(rows.HAS_SCARCE_NAMED_LINK)
        return self._paged(query, self._rows.to_summary_and_links)

    def starts_of_last(
        self, tenant: str, count: int, since: datetime | None, until: datetime | None
    ) -> tuple[datetime, datetime] | None:
        """The narrower [since, until) in which the tenant's last `count` periods start, or None if it has none."""
        with self.database.reading() as connection:
            own = self._reserved(since, until).where(self._rows.has_tenant(connection, tenant))
            return _starts_of_last(connection, own, count)

    def starts_of_last_on(
        self, link: str, count: int, since: datetime | None, until: datetime | None
    ) -> tuple[datetime, datetime] | None:
        """The same for a link."""
        with self.database.reading() as connection:
            own = self._reserved(since, until).where(self._rows.has_link(connection, link))
            return _starts_of_last(connection, own, count)

    def tenant_ids(self) -> set[str]:
        """Every tenant of which anything is stored."""
        with self.database.reading() as connection:
            return self._rows.tenant_ids(connection)

    def link_ids(self) -> set[str]:
        """Every `[[link]]` of which anything is stored."""
        with self.database.reading() as connection:
            return self._rows.named_link_ids(connection)

    def count_and_undelivered(self, since: datetime, until: datetime) -> tuple[int, float]:
        """The number of reservations, and the sum of their `undelivered_mbps`."""
        figures = sa.func.count(), sa.func.sum(_reservations.c.undelivered_mbps)
        with self.database.reading() as connection:
            count, mbps = connection.execute(self._reserved(since, until).with_only_columns(*figures)).one()
        return count, mbps or 0.0

    # Demand. Periods of several lengths may cover the same time, so each read names the `length` that it wants.

    @contextlib.contextmanager
    def transaction(self) -> Iterator["Transaction"]:
        """For several changes that must be stored together or not at all."""
        with self._writing() as connection:
            transaction = Transaction(connection, self._pool, self._rows)
            yield transaction
            upkeep.drop_unused_rosters(connection, self._pool, transaction.displaced_rosters)

    def demand(self, length: timedelta, since: datetime, until: datetime) -> Iterator[Demand]:
        """Oldest first."""
        return self._paged(self._measured(length, since, until), self._rows.to_demand)

    def last_measured(self, length: timedelta, before: datetime) -> Period | None:
        query = self._measured(length, None, before).with_only_columns(sa.func.max(_demand.c.period_start))
        with self.database.reading() as connection:
            start = connection.scalar(query)
        return None if start is None else Period.containing(from_ms(start), length)

    def revised_since(self, revision: int, length: timedelta) -> tuple[int, datetime | None]:
        """The latest revision of demand, and the start of the oldest period that changed after `revision`."""
        changed = self._measured(length, None, None).where(_demand.c.revision > revision)
        query = changed.with_only_columns(sa.func.max(_demand.c.revision), sa.func.min(_demand.c.period_start))
        with self.database.reading() as connection:
            latest, oldest = connection.execute(query).one()
        return (revision, None) if latest is None else (latest, from_ms(oldest))

    def prune(self, finished: Period, keep_demand: timedelta, keep_reservations: timedelta | None) -> None:
        with self._writing() as connection:
            upkeep.prune(connection, self._pool, finished, keep_demand, keep_reservations)

    # What a leader leaves for the next one, so that it forgets nothing and does nothing twice.

    def save_forecaster(self, learnt_until: datetime, state: bytes, revision: int = 0) -> None:
        with self._writing() as connection:
            _forget_forecaster(connection, self._pool)
            row = {"learnt_until": to_ms(learnt_until), "state": state[:_PART_BYTES], "revision": revision}
            connection.execute(forecasters.insert(), {"pool": self._pool} | row)
            for number, start in enumerate(range(_PART_BYTES, len(state), _PART_BYTES), 1):
                part = state[start : start + _PART_BYTES]
                connection.execute(forecaster_parts.insert(), {"pool": self._pool, "number": number, "part": part})

    def saved_forecaster(self) -> tuple[datetime, bytes, int] | None:
        """How far it has learnt, the state, and the revision of the demand that it has learnt.

        A state that is replaced meanwhile comes out damaged, which its checksums show when it is restored.
        """
        with self.database.reading() as connection:
            row = connection.execute(sa.select(forecasters).filter_by(pool=self._pool)).first()
            if row is None:
                return None
            parts, query = [row.state], sa.select(forecaster_parts.c.part).filter_by(pool=self._pool)
            while part := connection.scalar(query.filter_by(number=len(parts))):
                parts.append(part)
        return from_ms(row.learnt_until), b"".join(parts), row.revision or 0

    def set_bookings(self, tenant: str, own: Sequence[Booking]) -> None:
        """In place of all that the tenant had, under any of its ids."""
        ids = (tenant, *self.renames.previous_ids.get(tenant, ()))
        with self._writing() as connection:
            connection.execute(bookings.delete().filter_by(pool=self._pool).where(bookings.c.tenant.in_(ids)))
            if own:
                key = {"pool": self._pool, "tenant": tenant}
                connection.execute(bookings.insert(), [key | rows.from_booking(booking) for booking in own])

    def bookings(self) -> list[Booking]:
        query = sa.select(bookings).filter_by(pool=self._pool).order_by(bookings.c.starts_at, bookings.c.id)
        with self.database.reading() as connection:
            return [rows.to_booking(row) for row in connection.execute(query)]

    def save_tally(self, counted: dict[int, Score]) -> None:
        """What the metrics have counted of each recent period, by its start in milliseconds."""
        with self._writing() as connection:
            connection.execute(tallies.delete().filter_by(pool=self._pool))
            connection.execute(tallies.insert().values(pool=self._pool, counted=json.dumps(counted)))

    def tally(self) -> dict[int, Score] | None:
        """None if it was never saved."""
        with self.database.reading() as connection:
            stored = connection.scalar(sa.select(tallies.c.counted).filter_by(pool=self._pool))
        return None if stored is None else {int(start): Score(*score) for start, score in json.loads(stored).items()}

    def reported(self) -> dict[str, float]:
        """The time of each tenant's latest stored report, in seconds since the epoch. `claim_batch` saves it."""
        with self.database.reading() as connection:
            stored = connection.scalar(sa.select(batches.c.reported).filter_by(pool=self._pool))
        times: dict[str, float] = msgspec.json.decode(stored or "{}")
        return dict(zip(self.renames.apply(tuple(times)), times.values(), strict=True))

    @contextlib.contextmanager
    def _writing(self) -> Iterator[sa.Connection]:
        with self.database.writing(f"pool {self._pool}") as connection:
            if self.fence is not None:
                fencing.check(connection, self._pool, self.fence)
            yield connection

    def _reserved(self, since: datetime | None, until: datetime | None) -> _Query:
        return _starting_in(_reservations, self._pool, since, until)

    def _measured(self, length: timedelta, since: datetime | None, until: datetime | None) -> _Query:
        length_ms = length // timedelta(milliseconds=1)
        return _starting_in(_demand, self._pool, since, until).filter_by(period_length=length_ms)

    def _paged(self, query: _Query, convert: Callable[[sa.Connection, Row], T]) -> Iterator[T]:
        """The query's periods, oldest first. No connection is held while the caller works on a page."""
        start = query.selected_columns.period_start
        rest, periods = query, 2  # their size is not known yet; a first page of 1 could not show that it is the last
        while True:
            with self.database.reading() as connection:
                page = connection.execute(rest.order_by(start).limit(periods)).all()
                records = [convert(connection, row) for row in page]
            yield from records
            if len(page) < periods:
                return
            size = sum(len(value) for value in page[-1] if isinstance(value, bytes))
            periods = min(math.ceil(_PAGE_BYTES / max(size, 1)), _PAGE_PERIODS)
            rest = query.where(start > page[-1].period_start)

    def _latest(self, connection: sa.Connection, before: datetime | None) -> Reservation | None:
        row = connection.execute(_newest(self._reserved(None, before), 1)).first()
        return None if row is None else self._rows.to_reservation(connection, row)

    def _overlapping(self, connection: sa.Connection, period: Period) -> Reservation | None:
        # Only the end is read at first, since there is hardly ever an overlap and a whole row is large.
        ends = self._reserved(None, period.end).with_only_columns(_reservations.c.period_end)
        end = connection.scalar(_newest(ends, 1))
        return self._latest(connection, period.end) if end is not None and end > to_ms(period.start) else None

    def _with_delivery(self, connection: sa.Connection, row: Row) -> tuple[Reservation, Delivery | None]:
        reservation = self._rows.to_reservation(connection, row)
        if row.delivery is not None:
            return reservation, rows.to_delivery(row, reservation)
        # A period from schema 0001 has no record, but its demand may still be stored.
        period = reservation.summary.period
        measured = connection.execute(self._measured(period.length, period.start, period.end)).first()
        return reservation, reservation.delivery(self._rows.to_demand(connection, measured)) if measured else None


class Transaction:
    """The writes that measured demand leads to. `controller.sources.recording` says which go together."""

    def __init__(self, connection: sa.Connection, pool: str, converter: Rows) -> None:
        self.displaced_rosters: set[str] = set()
        """Rosters that a rewritten row no longer names, and that may now be unused."""
        self._connection = connection
        self._pool = pool
        self._rows = converter

    def add_demand(self, demand: Demand, *, replace: bool) -> Demand:
        """Join it with what is stored for its period, as `Demand.joined` does. Returns the result."""
        connection = self._connection
        demand = dataclasses.replace(demand, tenants=self._rows.renames.apply(demand.tenants))
        start, end = to_ms(demand.period.start), to_ms(demand.period.end)
        key = {"pool": self._pool, "period_length": end - start, "period_start": start}
        stored = connection.execute(sa.select(_demand).filter_by(**key)).first()
        if stored is None:
            connection.execute(_demand.insert(), key | self._rows.from_demand(connection, demand) | self._revision)
            return demand
        before = self._rows.to_demand(connection, stored)
        joined = before.joined(demand, replace=replace)
        row = self._rows.from_demand(connection, joined) | (self._revision if joined.differs_from(before) else {})
        connection.execute(_demand.update().filter_by(**key), row)
        if stored.roster != row["roster"]:
            self.displaced_rosters.add(stored.roster)
        return joined

    @functools.cached_property
    def _revision(self) -> dict[str, int]:
        """Of the demand that this transaction changes. A pool's writers take turns, so no two get the same number."""
        latest = self._connection.scalar(sa.select(sa.func.max(_demand.c.revision)).where(_demand.c.pool == self._pool))
        return {"revision": (latest or 0) + 1}

    def reservation(self, period: Period) -> Reservation | None:
        query = sa.select(_reservations).filter_by(
            pool=self._pool, period_start=to_ms(period.start), period_end=to_ms(period.end)
        )
        row = self._connection.execute(query).first()
        return None if row is None else self._rows.to_reservation(self._connection, row)

    def set_score(
        self, period: Period, realised_mbps: float | None, delivery: Delivery, links_mbps: Sequence[float | None] = ()
    ) -> None:
        """Store what `Reservation.score` returned."""
        update = _reservations.update().filter_by(pool=self._pool, period_start=to_ms(period.start))
        self._connection.execute(update, rows.from_score(realised_mbps, delivery, links_mbps))

    def claim_batch(self, writer: str, number: int, reported: dict[str, float] | None) -> bool:
        """Note that this batch of samples is stored. Returns False if it was already: a writer's numbers only rise."""
        connection, pool = self._connection, self._pool
        last = connection.execute(sa.select(batches.c.writer, batches.c.number).filter_by(pool=pool)).first()
        if last and last.writer == writer and last.number >= number:
            return False
        row = {"writer": writer, "number": number}
        if reported:  # `json` takes several times as long, and stops the event loop meanwhile
            row["reported"] = msgspec.json.encode(reported).decode()
        write = batches.update().filter_by(pool=pool) if last else batches.insert().values(pool=pool)
        connection.execute(write.values(row))
        return True

    def forget_forecaster(self) -> None:
        _forget_forecaster(self._connection, self._pool)


@contextlib.contextmanager
def existing_ledger(settings: LedgerSettings, pool: PoolSettings) -> Iterator[Ledger]:
    """Open a ledger only to read it, beside a running controller or not. It follows the renames of `pool`."""
    with contextlib.closing(ReadOnlyDatabase(settings)) as database:
        database.require_ledger()
        ledger = Ledger(database, pool.pool.name)
        ledger.follow(pool.renames)
        yield ledger


def _forget_forecaster(connection: sa.Connection, pool: str) -> None:
    for table in (forecasters, forecaster_parts):
        connection.execute(table.delete().filter_by(pool=pool))


def _starting_in(table: sa.Table, pool: str, since: datetime | None, until: datetime | None) -> _Query:
    query = sa.select(table).where(table.c.pool == pool)
    if since is not None:
        query = query.where(table.c.period_start >= to_ms(since))
    if until is not None:
        query = query.where(table.c.period_start < to_ms(until))
    return query


def _newest(reservations: _Query, count: int | None) -> _Query:
    """The last `count` of them, or all, newest first."""
    return reservations.order_by(_reservations.c.period_start.desc()).limit(count)


def _starts_of_last(connection: sa.Connection, reservations: _Query, count: int) -> tuple[datetime, datetime] | None:
    """The [since, until) in which the last `count` of them start, or None if there are none."""
    starts = _newest(reservations.with_only_columns(_reservations.c.period_start), count).subquery().c.period_start
    first, last = connection.execute(sa.select(sa.func.min(starts), sa.func.max(starts))).one()
    return None if first is None else (from_ms(first), from_ms(last + 1))
