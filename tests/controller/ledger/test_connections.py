"""Connections to PostgreSQL that are stale, silent, slow, pooled, or to one of several hosts."""

import os
import signal

import pytest

from controller.ledger import fencing, postgresql
from controller.ledger.database import LedgerError
from controller.ledger.settings import LedgerSettings
from tests.support.ledgers import only_postgresql, opened
from tests.support.machine import free_port
from tests.support.replication import pgbouncer, replica_of


@pytest.fixture
def impatient(monkeypatch):
    """A loaded server can be silent for this long too, so it is not for `make test`."""
    monkeypatch.setattr(postgresql, "SILENCE_SECONDS", 0.3)


def one(database, query):
    with database.reading() as connection:
        return connection.exec_driver_sql(query).scalar()


@only_postgresql
def test_a_connection_that_can_only_read_is_dropped(database):
    with database.writing() as connection:
        connection.exec_driver_sql("SET default_transaction_read_only = on")
    with pytest.raises(LedgerError, match="read-only"), database.writing() as connection:
        connection.exec_driver_sql("CREATE TABLE written ()")
    with database.writing() as connection:
        connection.exec_driver_sql("CREATE TABLE written ()")


@only_postgresql
@pytest.mark.system
@pytest.mark.timeout(30)
def test_a_silent_connection_is_dropped_in_a_transaction_and_in_the_pool(database, impatient):
    stopped = []

    def freeze(pid):
        stopped.append(pid)
        os.kill(pid, signal.SIGSTOP)

    try:
        with pytest.raises(LedgerError, match="stopped answering"), database.writing() as connection:
            freeze(connection.exec_driver_sql("SELECT pg_backend_pid()").scalar())
        freeze(one(database, "SELECT pg_backend_pid()"))
        assert one(database, "SELECT pg_backend_pid()") not in stopped
    finally:
        for pid in stopped:
            os.kill(pid, signal.SIGCONT)


@only_postgresql
@pytest.mark.system
def test_a_long_statement_finishes(database, impatient):
    assert one(database, "SELECT 7 FROM pg_sleep(1.5)") == 7


@only_postgresql
@pytest.mark.services
def test_of_several_hosts_a_writer_takes_the_primary_and_a_reader_may_take_a_replica(ledger_url, postgres):
    with replica_of(postgres) as replica:
        url = ledger_url.replace("@", f"@127.0.0.1:{free_port()},127.0.0.1:{replica.port},")
        with opened(url, primary=True) as writer, opened(url) as reader:
            assert [one(database, "SELECT pg_is_in_recovery()") for database in (writer, reader)] == [False, True]


@only_postgresql
@pytest.mark.services
def test_the_election_and_long_work_hold_behind_pgbouncer_in_transaction_mode(ledger_url, postgres, impatient):
    with pgbouncer(postgres) as port:
        url = ledger_url.replace(f":{postgres.port}/", f":{port}/")
        with opened(url, primary=True) as leader, opened(url, primary=True) as standby:
            leader.upgrade()
            fence = fencing.claim(leader, "default", 60)
            for _ in range(30):
                fencing.extend(leader, "default", fence, 60)
                assert fencing.claim(standby, "default", 60) is None
            assert one(leader, "SELECT 7 FROM pg_sleep(1.5)") == 7


@pytest.mark.parametrize(
    ("hosts", "parameters"),
    [
        ("h1:5432,h2:5433", {"host": "h1,h2", "port": "5432,5433"}),
        ("h1,h2:5433", {"host": "h1,h2", "port": ",5433"}),
        ("h1,h2", {"host": "h1,h2"}),
        ("[::1]:1,[::2]:2", {"host": "::1,::2", "port": "1,2"}),
    ],
)
def test_a_url_may_list_several_hosts(hosts, parameters):
    settings = LedgerSettings(f"postgresql://me:s3,cr/et@{hosts}/ledger?sslmode=require")
    assert settings.server_url.query == parameters | {"sslmode": "require"}
    assert settings.server_url.password == "s3,cr/et"
    assert str(settings) == f"postgresql://me@{hosts}/ledger"


@pytest.mark.parametrize(
    "rest", ["me:cret@h1:x,h2/db", "me:cret,h2/db", "me:s3@cret@h1,h2/db", "h1:1,h2:2/db?password=s3@cret"]
)
def test_a_broken_list_of_hosts_is_refused_without_its_password(rest):
    with pytest.raises(ValueError, match="url") as refusal:
        LedgerSettings(f"postgresql://{rest}")
    assert "cret" not in str(refusal.value)


def test_a_password_among_the_parameters_is_not_taken_for_hosts():
    assert str(LedgerSettings("postgresql://h1,h2/db?password=s3@cr,et")) == "postgresql://h1,h2/db"


def test_a_password_that_looks_like_hosts_is_a_password():
    assert str(LedgerSettings("postgresql://me:12,34/x@host/db")) == "postgresql://me@host/db"
