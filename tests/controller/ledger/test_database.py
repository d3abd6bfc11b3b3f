import multiprocessing

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext

from controller.ledger import schema
from controller.ledger.database import LedgerError
from controller.ledger.store import Ledger
from tests.releases import ledgers
from tests.releases.folders import each_release
from tests.support.ledgers import only_sqlite, opened


def differences(database):
    with database.reading() as connection:
        return compare_metadata(MigrationContext.configure(connection), schema.metadata)


def test_the_migrations_build_the_schema_that_the_code_uses(database):
    database.upgrade()
    assert differences(database) == []


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_controllers_that_start_at_once_all_migrate(ledger_url, database):
    processes = multiprocessing.get_context("fork")
    together = processes.Barrier(4)

    def migrate():
        with opened(ledger_url) as own:
            together.wait(30)
            own.upgrade()

    children = [processes.Process(target=migrate, daemon=True) for _ in range(together.parties)]
    for child in children:
        child.start()
    for child in children:
        child.join(60)
    assert [child.exitcode for child in children] == [0] * together.parties
    assert differences(database) == []


def test_a_ledger_from_a_later_version_is_refused(database):
    database.upgrade()
    with database.writing() as connection:
        connection.exec_driver_sql("UPDATE alembic_version SET version_num = '9999'")
    with pytest.raises(LedgerError, match="format 9999 is from a later version"):
        database.upgrade()


@only_sqlite
def test_another_kind_of_file_is_refused_untouched(database):
    database.file.write_text("my notes " * 100)
    with pytest.raises(LedgerError, match="file is not a database"):
        database.upgrade()
    assert database.file.read_text() == "my notes " * 100


@only_sqlite
def test_sqlite_takes_one_controller_for_each_pool(database):
    with (
        database.exclusive("east"),
        database.exclusive("west"),
        pytest.raises(LedgerError, match="already leads pool 'east'; a standby needs PostgreSQL"),
        database.exclusive("east"),
    ):
        pass


@pytest.mark.parametrize("theirs", [["ae1027a6acf"], ["0001"], ["one", "two"], []])
def test_another_applications_alembic_version_is_left_alone(database, theirs):
    table = sa.Table("alembic_version", sa.MetaData(), sa.Column("version_num", sa.String(32)))
    with database.writing() as connection:
        table.create(connection)
        for revision in theirs:
            connection.execute(table.insert().values(version_num=revision))
    database.upgrade()
    database.upgrade()
    assert Ledger(database, "default").bookings() == []
    with database.writing() as connection:
        assert connection.scalars(sa.select(table)).all() == theirs
        connection.exec_driver_sql("UPDATE bandmarket_version SET version_num = '9999'")
    with pytest.raises(LedgerError, match="format 9999 is from a later version"):
        database.upgrade()


@each_release
@pytest.mark.parametrize("migrated", [True, False])
def test_the_format_stands_where_a_released_controller_looks_for_it(release, ledger_url, database, migrated):
    """It refuses any but its own."""
    if migrated:
        ledgers.restore(release, ledger_url)
    database.upgrade()
    assert differences(database) == []
    with database.reading() as connection:
        assert MigrationContext.configure(connection).get_current_revision() > "0001"
