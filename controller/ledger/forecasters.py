"""The forecaster's saved state as table rows.

The state takes about 2 KB per tenant. A database driver copies each value whole, several times, and holds Python's
global lock meanwhile, which stops the event loop. So the state is written and read in parts, one to a statement.
"""

from datetime import datetime

import sqlalchemy as sa

from controller.ledger.schema import forecaster_parts, forecasters
from controller.model.period import from_ms, to_ms

PART_BYTES = 2**20


def replace(connection: sa.Connection, pool: str, learnt_until: datetime, state: bytes, revision: int) -> None:
    forget(connection, pool)
    row = {"pool": pool, "learnt_until": to_ms(learnt_until), "state": state[:PART_BYTES], "revision": revision}
    connection.execute(forecasters.insert(), row)
    for number, start in enumerate(range(PART_BYTES, len(state), PART_BYTES), 1):
        part = state[start : start + PART_BYTES]
        connection.execute(forecaster_parts.insert(), {"pool": pool, "number": number, "part": part})


def read(connection: sa.Connection, pool: str) -> tuple[datetime, bytes, int] | None:
    """How far it has learnt, the state, and the revision of the demand that it has learnt.

    A state that is replaced meanwhile comes out damaged, which its checksums show when it is restored.
    """
    row = connection.execute(sa.select(forecasters).filter_by(pool=pool)).first()
    if row is None:
        return None
    parts, query = [row.state], sa.select(forecaster_parts.c.part).filter_by(pool=pool)
    while part := connection.scalar(query.filter_by(number=len(parts))):
        parts.append(part)
    return from_ms(row.learnt_until), b"".join(parts), row.revision or 0


def forget(connection: sa.Connection, pool: str) -> None:
    for table in (forecasters, forecaster_parts):
        connection.execute(table.delete().filter_by(pool=pool))
