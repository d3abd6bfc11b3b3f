"""One pool's view of the ledger. Every method blocks, and raises LedgerError when the database fails.

`queries` selects periods, `rows` converts them, and `transaction` has the writes of measured demand. The smaller tables
have a module each: `bookings`, `forecasters` and `progress`.

The writes that measured demand leads to, which are stored together or not at all.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta

import sqlalchemy as sa

from bandmarket_protocol.messages import Booking
from controller.ledger import bookings, fencing, forecasters, progress, queries, schema, upkeep
from controller.ledger.database import Database, LedgerError, ReadOnlyDatabase, no_ledger_yet
from controller.ledger.links import from_realised
from controller.ledger.rows import Row, Rows, from_delivery, to_delivery, to_summary
from controller.ledger.settings import LedgerSettings
from controller.model.demand import Delivery, Demand
from controller.model.period import Period, from_ms, to_ms
from controller.model.reservation import LinkReservation, Reservation, Score, Summary
from controller.model.roster import NO_RENAMES, Renames
from controller.model.settings import PoolSettings

_reservations, _demand = schema.reservations, schema.demand
_SUMMARY_COLUMNS = [column for column in _reservations.c if not isinstance(column.type, sa.LargeBinary)]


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

    def reservations(self, since: datetime | None = None, until: datetime | None = None) -> Iterator[Reservation]:
        """Those whose period starts in [since, until), oldest first."""
        query = queries.reservations(self._pool, since, until)
        return queries.paged(self.database, query, self._rows.to_reservation)

    def deliveries(
        self, since: datetime | None = None, until: datetime | None = None
    ) -> Iterator[tuple[Reservation, Delivery | None]]:
        """The same, each with its record of delivery, or None if nothing was measured in its period."""
        return queries.paged(self.database, queries.reservations(self._pool, since, until), self._with_delivery)

    def summaries(
        self, since: datetime | None = None, until: datetime | None = None, last: int | None = None
    ) -> list[Summary]:
        """The reservations in [since, until) without their tenants, or only the `last` few of them, oldest first."""
        query = queries.reservations(self._pool, since, until).with_only_columns(*_SUMMARY_COLUMNS)
        with self.database.reading() as connection:
            rows = connection.execute(queries.newest(query, last)).all()
        return [to_summary(row) for row in reversed(rows)]

    def last_finished(self, now: datetime) -> tuple[Reservation, Delivery | None] | None:
        """The last one whose period is over, with its record of delivery."""
        query = queries.reservations(self._pool, None, now).where(_reservations.c.period_end <= to_ms(now))
        with self.database.reading() as connection:
            row = connection.execute(queries.newest(query, 1)).first()
            return None if row is None else self._with_delivery(connection, row)

    def starts_of_last(
        self, tenant: str, count: int, since: datetime | None, until: datetime | None
    ) -> tuple[datetime, datetime] | None:
        """The narrower [since, until) in which the tenant's last `count` periods start, or None if it has none."""
        with self.database.reading() as connection:
            digests = [digest for digest, tenants in self._rows.rosters.ids_by_digest(connection) if tenant in tenants]
            own = queries.reservations(self._pool, since, until).where(_reservations.c.roster.in_(digests))
            return queries.starts_of_last(connection, own, count)

    def starts_of_last_on(
        self, link: str, count: int, since: datetime | None, until: datetime | None
    ) -> tuple[datetime, datetime] | None:
        """The same for a link."""
        with self.database.reading() as connection:
            digests = [digest for digest, links in self._rows.links.ids_by_digest(connection) if link in links]
            has_link: sa.ColumnElement[bool] = _reservations.c.routes.in_(digests)
            if link == self._pool:
                # Without `[[link]]`, the one link is named after the pool.
                has_link |= _reservations.c.routes.is_(None)
            return queries.starts_of_last(
                connection, queries.reservations(self._pool, since, until).where(has_link), count
            )

    def link_ids(self) -> set[str]:
        """Every `[[link]]` of which anything is stored."""
        with self.database.reading() as connection:
            return {link for _, links in self._rows.links.ids_by_digest(connection) for link in links}

    def tenant_ids(self) -> set[str]:
        """Every tenant of which anything is stored."""
        with self.database.reading() as connection:
            return {tenant for _, tenants in self._rows.rosters.ids_by_digest(connection) for tenant in tenants}

    def links(
        self, since: datetime | None, until: datetime | None, *, only_scarce: bool = False
    ) -> Iterator[tuple[Summary, tuple[LinkReservation, ...]]]:
        """Each summary with its `Reservation.links`. `only_scarce` keeps the periods with a scarce `[[link]]`."""
        columns = _reservations.c
        wanted = (*_SUMMARY_COLUMNS, columns.links, columns.links_realised)
        query: queries.Query = queries.reservations(self._pool, since, until).with_only_columns(*wanted)
        if only_scarce:
            query = query.where(columns.link_count > 0, columns.scarcity_price > 0)
        return queries.paged(self.database, query, self._with_links)

    def count_and_undelivered(self, since: datetime, until: datetime) -> tuple[int, float]:
        """Of the periods that start in [since, until): their number, and the sum of their `undelivered_mbps`."""
        figures = sa.func.count(), sa.func.sum(_reservations.c.undelivered_mbps)
        with self.database.reading() as connection:
            count, mbps = connection.execute(
                queries.reservations(self._pool, since, until).with_only_columns(*figures)
            ).one()
        return count, mbps or 0.0

    @contextlib.contextmanager
    def transaction(self) -> Iterator["Transaction"]:
        """For several changes that must be stored together or not at all."""
        with self._writing() as connection:
            transaction = Transaction(connection, self._pool, self._rows)
            yield transaction
            upkeep.drop_unused_rosters(connection, self._pool, transaction.displaced_rosters)

    def demand(self, length: timedelta, since: datetime, until: datetime) -> Iterator[Demand]:
        """Measured periods of this length that start in [since, until), oldest first."""
        query = queries.demand(self._pool, length, since, until)
        return queries.paged(self.database, query, self._rows.to_demand)

    def last_measured(self, length: timedelta, before: datetime) -> Period | None:
        query = queries.demand(self._pool, length, None, before).with_only_columns(sa.func.max(_demand.c.period_start))
        with self.database.reading() as connection:
            start = connection.scalar(query)
        return None if start is None else Period.containing(from_ms(start), length)

    def revised_since(self, revision: int, length: timedelta) -> tuple[int, datetime | None]:
        """The latest revision of demand, and the start of the oldest period that changed after `revision`."""
        changed = queries.demand(self._pool, length, None, None).where(_demand.c.revision > revision)
        query = changed.with_only_columns(sa.func.max(_demand.c.revision), sa.func.min(_demand.c.period_start))
        with self.database.reading() as connection:
            latest, oldest = connection.execute(query).one()
        return (revision, None) if latest is None else (latest, from_ms(oldest))

    def save_forecaster(self, learnt_until: datetime, state: bytes, revision: int = 0) -> None:
        with self._writing() as connection:
            forecasters.replace(connection, self._pool, learnt_until, state, revision)

    def saved_forecaster(self) -> tuple[datetime, bytes, int] | None:
        with self.database.reading() as connection:
            return forecasters.read(connection, self._pool)

    def reported(self) -> dict[str, float]:
        """The time of each tenant's latest stored report, in seconds since the epoch."""
        with self.database.reading() as connection:
            times = progress.read_reported(connection, self._pool)
        return dict(zip(self.renames.apply(tuple(times)), times.values(), strict=True))

    def tally(self) -> dict[int, Score] | None:
        """What has been counted of each recent period, by its start in milliseconds. None if it was never saved."""
        with self.database.reading() as connection:
            return progress.read_tally(connection, self._pool)

    def save_tally(self, counted: dict[int, Score]) -> None:
        with self._writing() as connection:
            progress.replace_tally(connection, self._pool, counted)

    def bookings(self) -> list[Booking]:
        with self.database.reading() as connection:
            return bookings.read(connection, self._pool)

    def set_bookings(self, tenant: str, own: Sequence[Booking]) -> None:
        """In place of all that the tenant had, under any of its ids."""
        with self._writing() as connection:
            for previous_id in self.renames.previous_ids.get(tenant, ()):
                bookings.replace(connection, self._pool, previous_id, ())
            bookings.replace(connection, self._pool, tenant, own)

    def prune(self, finished: Period, keep_demand: timedelta, keep_reservations: timedelta | None) -> None:
        with self._writing() as connection:
            upkeep.prune(connection, self._pool, finished, keep_demand, keep_reservations)

    @contextlib.contextmanager
    def _writing(self) -> Iterator[sa.Connection]:
        with self.database.writing(f"pool {self._pool}") as connection:
            if self.fence is not None:
                fencing.check(connection, self._pool, self.fence)
            yield connection

    def _latest(self, connection: sa.Connection, before: datetime | None) -> Reservation | None:
        row = connection.execute(queries.newest(queries.reservations(self._pool, None, before), 1)).first()
        return None if row is None else self._rows.to_reservation(connection, row)

    def _overlapping(self, connection: sa.Connection, period: Period) -> Reservation | None:
        ends = queries.reservations(self._pool, None, period.end).with_only_columns(_reservations.c.period_end)
        end = connection.scalar(queries.newest(ends, 1))
        return self._latest(connection, period.end) if end is not None and end > to_ms(period.start) else None

    def _with_links(self, connection: sa.Connection, row: Row) -> tuple[Summary, tuple[LinkReservation, ...]]:
        summary = to_summary(row)
        return summary, self._rows.links.to_network(connection, row) or (summary.total,)

    def _with_delivery(self, connection: sa.Connection, row: Row) -> tuple[Reservation, Delivery | None]:
        reservation = self._rows.to_reservation(connection, row)
        if row.delivery is not None:
            return reservation, to_delivery(row, reservation)
        # A period from schema 0001 has no record, but its demand may still be stored.
        period = reservation.summary.period
        query = queries.demand(self._pool, period.length, period.start, period.end)
        measured = connection.execute(query).first()
        return reservation, reservation.delivery(self._rows.to_demand(connection, measured)) if measured else None


@contextlib.contextmanager
def existing_ledger(settings: LedgerSettings, pool: PoolSettings) -> Iterator[Ledger]:
    """Open a ledger only to read it, beside a running controller or not. It follows the renames of `pool`."""
    try:
        if settings.file:
            settings.file.stat()
    except FileNotFoundError:
        raise no_ledger_yet(settings) from None
    except OSError as error:
        raise LedgerError(f"ledger {settings}: {error.strerror}") from None
    with contextlib.closing(ReadOnlyDatabase(settings)) as database:
        database.require_ledger()
        ledger = Ledger(database, pool.pool.name)
        ledger.follow(pool.renames)
        yield ledger


class Transaction:
    """`Ledger.transaction` opens and commits it, and `controller.sources.recording` says what goes into it."""

    def __init__(self, connection: sa.Connection, pool: str, rows: Rows) -> None:
        self.displaced_rosters: set[str] = set()
        """Rosters that a rewritten row no longer names, and that may now be unused."""
        self._connection = connection
        self._pool = pool
        self._rows = rows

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
        """`links_mbps` is what was realised on each link of the reservation's `network`."""
        update = _reservations.update().filter_by(pool=self._pool, period_start=to_ms(period.start))
        score = {"realised_mbps": realised_mbps} | from_delivery(delivery) | from_realised(links_mbps)
        self._connection.execute(update, score)

    def claim_batch(self, writer: str, number: int, reported: dict[str, float] | None) -> bool:
        """Note that this batch is stored. Returns False if it was already: a writer's numbers only rise."""
        return progress.claim_batch(self._connection, self._pool, writer, number, reported)

    def forget_forecaster(self) -> None:
        forecasters.forget(self._connection, self._pool)
