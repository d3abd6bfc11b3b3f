"""Which format of the ledger a database holds, and migrating it to today's."""

import functools
from dataclasses import dataclass

import sqlalchemy as sa
from alembic import command
from alembic.config import Config as AlembicConfig
from alembic.script import ScriptDirectory

# Released controllers look here, and so refuse a later format. But any application that uses Alembic has this name.
_USUAL_TABLE = "alembic_version"
_SPARE_TABLE = "bandmarket_version"
_TABLES_OF_EVERY_FORMAT = {"rosters", "reservations", "demand", "forecasters", "leaders"}


@dataclass(frozen=True)
class Format:
    version_table: str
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


def find(connection: sa.Connection) -> Format:
    """Only reads. An `alembic_version` without the ledger's tables beside it is another application's."""
    tables = set(sa.inspect(connection).get_table_names())
    if _SPARE_TABLE in tables:
        table = _SPARE_TABLE
    elif _USUAL_TABLE not in tables:
        return Format(_USUAL_TABLE, None)
    elif tables >= _TABLES_OF_EVERY_FORMAT:
        table = _USUAL_TABLE
    else:
        return Format(_SPARE_TABLE, None)
    return Format(table, connection.exec_driver_sql(f"SELECT max(version_num) FROM {table}").scalar())


def migrate(connection: sa.Connection) -> None:
    """Inside the caller's transaction, which must keep other controllers from doing the same."""
    config = _alembic_config()
    config.attributes.update(connection=connection, version_table=find(connection).version_table)
    command.upgrade(config, "head")


@functools.cache
def _known_revisions() -> list[str]:
    """Newest first."""
    return [script.revision for script in ScriptDirectory.from_config(_alembic_config()).walk_revisions()]


def _alembic_config() -> AlembicConfig:
    config = AlembicConfig()
    config.set_main_option("script_location", "controller.ledger:migrations")
    return config
