"""Try the `[ledger]` table once, for `check --connect`. It changes nothing, and makes no file."""

import contextlib
import os
import sqlite3
from pathlib import Path

import sqlalchemy as sa
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory

from controller.ledger import schema
from controller.ledger.database import Database, LedgerError
from controller.ledger.settings import LedgerSettings
from controller.worker import Worker

_SECONDS = 20.0
_UNIT_FOLDER = Path("/var/lib/bandmarket")  # systemd makes it when the unit first starts
_EMPTY = "has no ledger yet; `bandmarket run` will create it"


async def probe(settings: LedgerSettings) -> str:
    """Says what is there, or raises LedgerError if a controller could not commit to it."""
    try:
        found = await Worker("connecting").run(lambda: _look(settings), _SECONDS)
    except TimeoutError as error:
        raise LedgerError(f"ledger {settings}: {error}") from None
    return f"{settings} {found}"


def _look(settings: LedgerSettings) -> str:
    if settings.file:
        try:
            return _look_at_file(settings, settings.file)
        except (OSError, sa.exc.DBAPIError) as error:
            reason = error.strerror if isinstance(error, OSError) else error.orig
            raise LedgerError(f"ledger {settings}: {reason}") from None
    with contextlib.closing(Database(settings)) as database, database.reading() as connection:
        if connection.scalar(sa.text("SHOW transaction_read_only")) == "on":
            raise LedgerError(f"ledger {settings}: the server is read-only; is it a replica?")
        found = _contents(settings, connection)
        if found == _EMPTY:
            may_write = sa.func.has_schema_privilege(sa.func.current_schema(), "CREATE")
        else:
            may_write = sa.func.has_table_privilege(schema.reservations.name, "INSERT")
        if not connection.scalar(sa.select(may_write)):
            raise LedgerError(f"ledger {settings}: this user may not write to it")
        return found


def _look_at_file(settings: LedgerSettings, file: Path) -> str:
    if file.parent == _UNIT_FOLDER and not file.parent.exists():
        return _EMPTY
    if not (file.parent.is_dir() and os.access(file.resolve().parent, os.W_OK)):
        raise LedgerError(f"ledger {settings}: its folder does not exist, or this user cannot write in it")
    if not file.exists():
        return _EMPTY
    if not os.access(file, os.W_OK):
        raise LedgerError(f"ledger {settings}: this user may not write to it")
    # Not through `Database`, which would switch the file to WAL.
    engine = sa.create_engine("sqlite://", creator=lambda: sqlite3.connect(file), poolclass=sa.NullPool)
    with engine.connect() as connection:
        return _contents(settings, connection)


def _contents(settings: LedgerSettings, connection: sa.Connection) -> str:
    if not sa.inspect(connection).has_table(schema.reservations.name):
        return _EMPTY
    found = MigrationContext.configure(connection).get_current_revision()
    known = {script.revision for script in ScriptDirectory(Path(__file__).with_name("migrations")).walk_revisions()}
    if found and found.isdigit() and found > max(known):
        raise LedgerError(f"ledger {settings}: its format {found} is from a later version of bandmarket")
    return "can be read and written"
