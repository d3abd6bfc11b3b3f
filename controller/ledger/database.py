"""The ledger's database, SQLite or PostgreSQL: its connections, its transactions and its format.

There are three ways to open it, and only the first changes anything:

    Database            for a controller. `upgrade` creates the tables, or migrates them to today's format
    ReadOnlyDatabase    for commands. An older format is left as it is, and looks like today's to every query
    check_ledger        for `check --connect`: says whether a controller could use it

The format is the number of the last migration, which Alembic keeps in a table. Each of the three refuses a format
that is later than those in `migrations`.
"""

import contextlib
import fcntl
import functools
import os
import sqlite3
import time
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from alembic import command
from alembic.config import Config as AlembicConfig
from alembic.script import ScriptDirectory
from sqlalchemy.exc import SQLAlchemyError

from bandmarket_runtime.errors import UserError
from controller.ledger import schema
from controller.ledger.settings import LedgerSettings

# Released controllers look for the format in the usual table, and so refuse a later one. But every application that
# uses Alembic has a table of that name, so the spare one serves in a database where another has taken it.
_USUAL_TABLE = "alembic_version"
_SPARE_TABLE = "bandmarket_version"
_TABLES_OF_EVERY_FORMAT = {"rosters", "reservations", "demand", "forecasters", "leaders"}

_UNLOCKED = "immutable=1"  # SQLite then takes no lock, so `reading` must check that nobody wrote meanwhile

_NOT_CREATED = "no ledger yet; `bandmarket run` creates it"
_UNIT_FOLDER = Path("/var/lib/bandmarket")  # systemd makes it when the unit first starts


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
            found = _find_format(connection)
        if found.is_current:
            return
        _refuse(self._settings, found.refusal)
        with self.writing("the schema") as connection:  # several controllers may start at once
            if self.file is None:
                connection.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = '1min'")
            _migrate(connection)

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


class ReadOnlyDatabase(Database):
    """Needs no more than the right to read the file, or SELECT on the tables."""

    def __init__(self, settings: LedgerSettings) -> None:
        super().__init__(settings)
        self._stand_ins: list[sa.CTE] = []
        self._unlocked_mtime: int | None = None
        if self.file:
            try:
                self.file.stat()
            except FileNotFoundError:
                raise _no_ledger_yet(self) from None
            except OSError as error:
                raise LedgerError(f"ledger {self}: {error.strerror}") from None
            file = self.file.resolve()
            mode = _sqlite_mode(file)
            if mode == _UNLOCKED:
                self._unlocked_mtime = file.stat().st_mtime_ns
            self._engine = sa.create_engine(
                sa.URL.create("sqlite", database=str(file)),
                creator=lambda: sqlite3.connect(
                    f"{file.as_uri()}?{mode}", uri=True, isolation_level=None, check_same_thread=False
                ),
            )

    def require_ledger(self) -> None:
        """Call this before the first query. It raises unless the database holds a format that this version knows."""
        with self.reading() as connection:
            found = _find_format(connection)
            _refuse(self._settings, found.refusal)
            if found.revision is None and sa.inspect(connection).get_table_names():
                raise LedgerError(f"{self} holds other tables, and no ledger of bandmarket; check ledger.url")
            if found.revision is None:
                raise _no_ledger_yet(self)
            if not found.is_current:
                self._stand_ins = list(_stand_ins(connection))

    @contextlib.contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        with super().reading() as connection:
            if self._stand_ins:
                sa.event.listen(connection, "before_execute", self._add_stand_ins, retval=True)
            yield connection
        if self.file and self._unlocked_mtime not in (None, self.file.stat().st_mtime_ns):
            raise LedgerError(f"ledger {self}: a controller started while it was being read; try again")

    def _add_stand_ins(self, _connection: object, statement: Any, many: Any, one: Any, _options: object) -> Any:
        if isinstance(statement, sa.Select):
            statement = statement.add_cte(*self._stand_ins)
        return statement, many, one


def _no_ledger_yet(where: object) -> LedgerError:
    return LedgerError(f"there is no ledger at {where} yet; `bandmarket run` creates it")


def _sqlite_mode(file: Path) -> str:
    """A way to open it that leaves no `-wal` and `-shm` files behind: a reader's own would lock the controller out."""
    if file.with_name(f"{file.name}-wal").exists():
        return "mode=ro"
    if os.access(file, os.W_OK) and os.access(file.parent, os.W_OK):
        return "mode=rw"  # only such a connection removes the two files when it closes
    return _UNLOCKED  # nobody has it open, so the file itself is the whole ledger


def _stand_ins(connection: sa.Connection) -> Iterator[sa.CTE]:
    """For each table that differs from today's, a WITH clause of the same name, which hides it from a query.

    Later formats only add tables and nullable columns, so a missing table is empty and a missing column is null.
    """
    inspector = sa.inspect(connection)
    stored_tables = inspector.get_table_names()
    # Without the schema's name, SQLite would take the clause to be recursive.
    home = "main" if connection.dialect.name == "sqlite" else None
    for name, table in schema.metadata.tables.items():
        stored = {column["name"] for column in inspector.get_columns(name)} if name in stored_tables else set()
        if stored.issuperset(table.c.keys()):
            continue
        columns: list[sa.ColumnElement[Any]] = [
            sa.column(column.name) if column.name in stored else sa.cast(sa.null(), column.type).label(column.name)
            for column in table.c
        ]
        query = sa.select(*columns)
        query = query.select_from(sa.table(name, schema=home)) if stored else query.where(sa.false())
        yield query.cte(name).prefix_with("NOT MATERIALIZED")


@dataclass(frozen=True)
class _Format:
    version_table: str
    """Where the revision is kept, or is going to be."""
    revision: str | None
    """None if the database holds no ledger."""

    @property
    def is_current(self) -> bool:
        return self.revision == _known_revisions()[0]

    @property
    def refusal(self) -> str | None:
        if self.revision is None or self.revision in _known_revisions():
            return None
        return f"its format {self.revision} is from a later version of bandmarket"


def _find_format(connection: sa.Connection) -> _Format:
    """Only reads. An `alembic_version` without the ledger's tables beside it is another application's."""
    tables = set(sa.inspect(connection).get_table_names())
    if _SPARE_TABLE in tables:
        table = _SPARE_TABLE
    elif _USUAL_TABLE not in tables:
        return _Format(_USUAL_TABLE, None)
    elif tables >= _TABLES_OF_EVERY_FORMAT:
        table = _USUAL_TABLE
    else:
        return _Format(_SPARE_TABLE, None)
    return _Format(table, connection.exec_driver_sql(f"SELECT max(version_num) FROM {table}").scalar())


def _migrate(connection: sa.Connection) -> None:
    """Inside the caller's transaction, which must keep other controllers from doing the same."""
    config = _alembic_config()
    config.attributes.update(connection=connection, version_table=_find_format(connection).version_table)
    command.upgrade(config, "head")


@functools.cache
def _known_revisions() -> list[str]:
    """Newest first."""
    return [script.revision for script in ScriptDirectory.from_config(_alembic_config()).walk_revisions()]


def _alembic_config() -> AlembicConfig:
    config = AlembicConfig()
    config.set_main_option("script_location", "controller.ledger:migrations")
    return config


def check_ledger(settings: LedgerSettings) -> str:
    """Says what it found, or raises a UserError. A file's permissions are judged for the user who runs this."""
    if settings.file:
        if settings.file.parent == _UNIT_FOLDER and not _UNIT_FOLDER.exists():
            return _NOT_CREATED
        _refuse(settings, _file_obstacle(settings.file.resolve()))
        if not settings.file.exists():
            return _NOT_CREATED
    database = ReadOnlyDatabase(settings) if settings.file else Database(settings, primary=True)
    with contextlib.closing(database), database.reading() as connection:
        found = _find_format(connection)
        _refuse(settings, found.refusal)
        if settings.file is None:
            _refuse(settings, _postgresql_obstacle(connection, found))
    if found.revision is None:
        return _NOT_CREATED
    return f"format {found.revision}" + ("" if found.is_current else ", which `bandmarket run` migrates")


def _refuse(settings: LedgerSettings, obstacle: str | None) -> None:
    if obstacle:
        raise LedgerError(f"ledger {settings}: {obstacle}")


def _file_obstacle(file: Path) -> str | None:
    if not os.path.isdir(file.parent):  # noqa: PTH112 (Path.is_dir raises where a folder above is closed)
        return "its folder does not exist, or this user cannot reach it"
    if not os.access(file.parent, os.W_OK | os.X_OK):
        return "this user cannot write in its folder"
    for part in (file, file.with_name(f"{file.name}-wal"), file.with_name(f"{file.name}-shm")):
        if part.exists() and not os.access(part, os.R_OK | os.W_OK):
            return f"this user cannot write {part.name}"
    return None


def _postgresql_obstacle(connection: sa.Connection, found: _Format) -> str | None:
    def holds(condition: str, **values: str) -> bool:
        return bool(connection.scalar(sa.text(f"SELECT {condition}"), values))

    if holds("current_setting('transaction_read_only') = 'on'"):
        return "the database is read-only; is it a replica?"
    if not (found.is_current or holds("has_schema_privilege(current_schema(), 'CREATE')")):
        return "this role may not create tables"
    for table in sorted(schema.metadata.tables.keys() & sa.inspect(connection).get_table_names()):
        if found.revision is None:
            return f"another application has a table named {table}"
        for right in ("SELECT", "INSERT", "UPDATE", "DELETE"):
            if not holds("has_table_privilege(:table, :right)", table=table, right=right):
                return f"this role has no right to {right} in the table {table}"
        owns = "pg_has_role(relowner, 'USAGE') FROM pg_class WHERE oid = to_regclass(:table)"
        if not (found.is_current or holds(owns, table=table)):
            return f"this role must own the table {table} to migrate it"
    return None
