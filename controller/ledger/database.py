"""The ledger's database, SQLite or PostgreSQL: its connections, transactions and schema version."""

import contextlib
import fcntl
import sqlite3
import time
import zlib
from collections.abc import Iterator
from typing import Any

import sqlalchemy as sa
from sqlalchemy.exc import SQLAlchemyError

from bandmarket_runtime.errors import UserError
from controller.ledger import formats
from controller.ledger.settings import LedgerSettings


class LedgerError(UserError):
    """The ledger cannot be read or written just now."""


class Database:
    """Owns the pool of connections, and turns every failure of the database into a LedgerError."""

    def __init__(self, settings: LedgerSettings, idle_seconds: float = 60, *, primary: bool = False) -> None:
        """PostgreSQL ends a transaction that idles for `idle_seconds`, so a paused writer blocks nobody for long.

        Whoever is going to write asks for the `primary`. Others may be served by a replica.
        """
        self.file = settings.file
        self._settings = settings
        self._idle_seconds = idle_seconds
        if self.file:
            self._engine = sa.create_engine(sa.URL.create("sqlite", database=str(self.file)))
            sa.event.listen(self._engine, "connect", _configure_sqlite)
        else:
            from controller.ledger.postgresql import create_engine  # psycopg is slow to import

            self._engine = create_engine(settings.server_url, self._password, primary=primary)

    def __str__(self) -> str:
        return str(self._settings)

    def close(self) -> None:
        self._engine.dispose()

    @contextlib.contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        try:
            with self._engine.connect() as connection:
                yield connection
        except SQLAlchemyError as error:
            reason = str(getattr(error, "orig", None) or error).partition("\n")[0]
            raise LedgerError(f"ledger {self}: {reason}") from None

    @contextlib.contextmanager
    def writing(self, subject: str | None = None) -> Iterator[sa.Connection]:
        """One transaction, durable when the block ends. Those with the same `subject` take turns; on SQLite, all do."""
        with self.reading() as connection:
            idle = f"SET LOCAL idle_in_transaction_session_timeout = {round(1000 * self._idle_seconds)}"
            connection.exec_driver_sql("BEGIN IMMEDIATE" if self.file else idle)
            if subject and self.file is None:
                connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({zlib.crc32(subject.encode())})")
            yield connection
            connection.commit()

    @contextlib.contextmanager
    def exclusive(self, pool: str) -> Iterator[None]:
        """On SQLite, be the pool's only controller. The kernel frees the lock however the process ends."""
        if self.file is None:
            yield
            return
        try:
            lock = self.file.resolve().with_name(f"{self.file.resolve().name}.{pool}.lock").open("a")
        except OSError as error:
            raise LedgerError(f"ledger {self}: cannot write in its folder: {error.strerror}") from None
        with lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise LedgerError(
                    f"ledger {self}: a running controller already leads pool {pool!r}; a standby needs PostgreSQL"
                ) from None
            yield

    def upgrade(self) -> None:
        """Create or migrate the schema, all at once or not at all."""
        with self.reading() as connection:
            found = formats.find(connection)
        if found.is_current:
            return
        if found.refusal:
            raise LedgerError(f"ledger {self}: {found.refusal}")
        with self.writing("the schema") as connection:  # several controllers may start at once
            if self.file is None:
                connection.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = '1min'")
            formats.migrate(connection)

    def _password(self) -> str | None:
        try:
            return self._settings.password()  # read anew, which picks up a rotated one
        except UserError as error:
            raise LedgerError(str(error)) from None


def _configure_sqlite(connection: Any, _: object) -> None:
    connection.isolation_level = None  # transactions begin where `writing` says
    for attempts_left in reversed(range(50)):  # unlike other statements, this one does not wait for a lock
        try:
            connection.execute("PRAGMA journal_mode = WAL")
            break
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or not attempts_left:
                raise
            time.sleep(0.1)
    connection.execute("PRAGMA synchronous = FULL")
    connection.execute("PRAGMA journal_size_limit = 67108864")
