import pytest
import sqlalchemy as sa

from bandmarket_runtime.errors import UserError
from controller.ledger.database import check_ledger
from controller.ledger.settings import LedgerSettings
from tests.releases import ledgers
from tests.releases.folders import each_release
from tests.support.ledgers import only_postgresql, opened
from tests.support.machine import free_port
from tests.support.users import as_other_user, open_folder


def test_a_check_creates_nothing_and_refuses_a_later_format(ledger_url, database):
    settings = LedgerSettings(ledger_url)
    assert "no ledger yet" in check_ledger(settings)
    assert not (database.file and database.file.exists())
    with database.reading() as connection:
        assert sa.inspect(connection).get_table_names() == []
    database.upgrade()
    assert check_ledger(settings).removeprefix("format ").isdigit()
    with database.writing() as connection:
        connection.exec_driver_sql("UPDATE alembic_version SET version_num = '9999'")
    with pytest.raises(UserError, match="later version"):
        check_ledger(settings)


@each_release
def test_a_check_does_not_migrate(release, ledger_url):
    ledgers.restore(release, ledger_url)
    for _ in range(2):
        assert "which `bandmarket run` migrates" in check_ledger(LedgerSettings(ledger_url))


@only_postgresql
def test_a_check_refuses_a_server_that_a_controller_could_not_write_to(ledger_url, reader_url, database):
    with pytest.raises(UserError, match="connection"):
        check_ledger(LedgerSettings(f"postgresql://bandmarket@127.0.0.1:{free_port()}/ledger"))
    with pytest.raises(UserError, match="may not create tables"):
        check_ledger(LedgerSettings(reader_url))
    database.upgrade()
    with pytest.raises(UserError, match="no right to INSERT"):
        check_ledger(LedgerSettings(reader_url))
    with pytest.raises(UserError, match="read-only"):
        check_ledger(LedgerSettings(f"{ledger_url}?options=-cdefault_transaction_read_only%3Don"))


def test_a_check_refuses_a_file_that_a_controller_could_not_write():
    with open_folder() as folder:
        with pytest.raises(UserError, match="folder does not exist"):
            check_ledger(LedgerSettings(f"sqlite:///{folder}/absent/ledger.db"))
        url = f"sqlite:///{folder}/ledger.db"
        with opened(url) as database:
            database.upgrade()
        for mode, reason in ((0o755, "cannot write in its folder"), (0o777, "cannot write ledger.db")):
            folder.chmod(mode)
            with as_other_user(), pytest.raises(UserError, match=reason):
                check_ledger(LedgerSettings(url))
