import contextlib
import json
import sqlite3

import pytest
import sqlalchemy as sa

from controller.config import load
from controller.ledger import schema
from controller.ledger.database import LedgerError
from controller.ledger.store import existing_ledger
from tests.releases import ledgers
from tests.releases.folders import each_release
from tests.support.ledgers import bandmarket, count_rows, ledger_table, only_postgresql, only_sqlite, opened
from tests.support.pools import running_pool, write_config
from tests.support.users import as_other_user, open_folder

READERS = [["status"], ["history"], ["history", "--tenant", "video"], ["bill"], ["bill", "--month", "2025-03"]]


def outputs(path):
    results = [bandmarket(*arguments, "--config", path) for arguments in READERS]
    assert [result.exit_code for result in results] == [3, 0, 0, 0, 0], [result.output for result in results]
    return [result.stdout for result in results[1:]]


def files(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


@each_release
def test_commands_read_a_released_ledger_as_if_migrated_and_leave_it_as_it_is(release, ledger_url, database, tmp_path):
    ledgers.restore(release, ledger_url)
    path = release.pool_file(tmp_path, ledger=ledger_url).path
    printed, config = outputs(path), load(path)
    with existing_ledger(config.ledger, config) as ledger:
        assert ledger.bookings() == []
        counts = [count_rows(ledger.database, table) for table in schema.metadata.sorted_tables]
    with database.reading() as connection:
        assert "bookings" not in sa.inspect(connection).get_table_names()
    database.upgrade()
    assert outputs(path) == printed
    assert [count_rows(database, table) for table in schema.metadata.sorted_tables] == counts


@each_release
@only_postgresql
def test_a_role_that_may_only_read_is_enough(release, ledger_url, reader_url, tmp_path):
    ledgers.restore(release, ledger_url)
    printed = outputs(release.pool_file(tmp_path, ledger=reader_url).path)
    assert printed == outputs(release.pool_file(tmp_path, ledger=ledger_url).path)


@each_release
@pytest.mark.parametrize(("journal", "folder_mode"), [("WAL", 0o755), ("WAL", 0o777), ("DELETE", 0o755)])
def test_a_file_that_may_only_be_read_is_enough_and_no_byte_changes(release, journal, folder_mode):
    with open_folder() as folder, open_folder() as copies:
        ledgers.restore(release, f"sqlite:///{folder}/ledger.db")
        with contextlib.closing(sqlite3.connect(folder / "ledger.db")) as connection:
            connection.execute(f"PRAGMA journal_mode = {journal}")
        path = release.pool_file(folder).path
        folder.chmod(folder_mode)
        copies.chmod(0o777)
        before, printed = files(folder), outputs(path)
        assert bandmarket("backup", copies / "root.db", "--config", path).exit_code == 0
        with as_other_user():
            assert outputs(path) == printed
            assert bandmarket("backup", copies / "other.db", "--config", path).exit_code == 0
        assert files(folder) == before
        assert outputs(release.pool_file(copies, ledger="sqlite:///other.db").path) == printed


async def test_a_reader_sees_what_a_running_controller_has_only_in_its_log(mosquitto):
    with open_folder() as folder:
        path = write_config(folder, broker=mosquitto.url)
        async with running_pool(path) as pool:
            reservation = await pool.play()
            assert json.loads(bandmarket("history", "--json", "--config", path).stdout) == reservation.to_json()


def test_a_reader_without_locks_notices_a_writer():
    with open_folder() as folder:
        config = load(write_config(folder))
        with opened(config.ledger.url) as database:
            database.upgrade()
        with contextlib.ExitStack() as stack:
            with as_other_user():
                ledger = stack.enter_context(existing_ledger(config.ledger, config))
            with opened(config.ledger.url) as database, database.writing() as connection:
                connection.execute(schema.leaders.insert().values(pool="default", fence=1, expires_at=0))
            with pytest.raises(LedgerError, match="try again"):
                ledger.latest()


@only_sqlite
@pytest.mark.parametrize("table", ["notes", "alembic_version"])
def test_an_unrelated_file_is_named_and_left_alone(tmp_path, ledger_url, database, table):
    with contextlib.closing(sqlite3.connect(database.file)) as connection:
        connection.execute(f"CREATE TABLE {table} AS SELECT '0001' AS version_num")
    path = write_config(tmp_path, extra=ledger_table(ledger_url))
    before = files(tmp_path)
    for arguments in [*READERS, ["backup", tmp_path / "copy.db"]]:
        assert "holds other tables, and no ledger" in bandmarket(*arguments, "--config", path).stderr
    assert files(tmp_path) == before
