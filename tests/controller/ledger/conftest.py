import secrets

import psycopg
import pytest

from controller.ledger.store import Ledger
from tests.support.ledgers import ledger_table, opened
from tests.support.pools import write_config


@pytest.fixture
def database(ledger_url):
    with opened(ledger_url) as database:
        yield database


@pytest.fixture
def ledger(database):
    database.upgrade()
    return Ledger(database, "default")


@pytest.fixture
def config_file(tmp_path, ledger_url, mosquitto):
    return write_config(tmp_path, broker=mosquitto.url, extra=ledger_table(ledger_url))


@pytest.fixture
def reader_url(ledger_url):
    """Of the same PostgreSQL database, for a role that may read every table and write none."""
    role = f"reader_{secrets.token_hex(4)}"
    with psycopg.connect(ledger_url, autocommit=True) as connection:
        connection.execute(f"CREATE ROLE {role} LOGIN PASSWORD 'reads' IN ROLE pg_read_all_data")
        connection.execute("REVOKE CREATE ON SCHEMA public FROM PUBLIC")
    return f"postgresql://{role}:reads@{ledger_url.partition('@')[2]}"
