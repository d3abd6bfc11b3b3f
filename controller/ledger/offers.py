"""A standby's offer to take over: it says that some standby of the pool can run a round.

The offer is a row in `leaders` under a name that no pool can have, so it needs no table of its own, and a released
controller on the same ledger ignores it. All standbys of a pool renew the same row. It expires by the database's clock.
"""

import hashlib

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql

from controller.ledger.database import Database
from controller.ledger.schema import leaders

_NOW_MS = sa.cast(1000 * sa.extract("epoch", sa.func.clock_timestamp()), sa.BigInteger)


def make(database: Database, pool: str, seconds: float) -> None:
    """Only on PostgreSQL, like `stands`: SQLite has no standby."""
    expiry = {"expires_at": _NOW_MS + round(1000 * seconds)}
    with database.writing() as connection:
        connection.execute(
            postgresql.insert(leaders).values(pool=_name(pool), fence=0, **expiry).on_conflict_do_nothing()
        )
        connection.execute(leaders.update().filter_by(pool=_name(pool)).values(expiry))


def stands(database: Database, pool: str) -> bool:
    with database.reading() as connection:
        return bool(connection.scalar(sa.select(leaders.c.expires_at > _NOW_MS).filter_by(pool=_name(pool))))


def _name(pool: str) -> str:
    """A digest, since a pool's name may already fill the column."""
    return f"standby/{hashlib.sha256(pool.encode()).hexdigest()[:32]}"
