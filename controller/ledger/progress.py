"""How far a pool's leaders have got, so that the next one does nothing twice.

The table `batches` says which samples are stored, and `tallies` which scores the metrics have counted.
"""

import json

import msgspec
import sqlalchemy as sa

from controller.ledger.schema import batches, tallies
from controller.model.reservation import Score


def claim_batch(
    connection: sa.Connection, pool: str, writer: str, number: int, reported: dict[str, float] | None
) -> bool:
    last = connection.execute(sa.select(batches.c.writer, batches.c.number).filter_by(pool=pool)).first()
    if last and last.writer == writer and last.number >= number:
        return False
    row = {"writer": writer, "number": number}
    if reported:  # `json` takes several times as long, and stops the event loop meanwhile
        row["reported"] = msgspec.json.encode(reported).decode()
    write = batches.update().filter_by(pool=pool) if last else batches.insert().values(pool=pool)
    connection.execute(write.values(row))
    return True


def read_reported(connection: sa.Connection, pool: str) -> dict[str, float]:
    stored = connection.scalar(sa.select(batches.c.reported).filter_by(pool=pool))
    times: dict[str, float] = msgspec.json.decode(stored or "{}")
    return times


def read_tally(connection: sa.Connection, pool: str) -> dict[int, Score] | None:
    stored = connection.scalar(sa.select(tallies.c.counted).filter_by(pool=pool))
    return None if stored is None else {int(start): Score(*score) for start, score in json.loads(stored).items()}


def replace_tally(connection: sa.Connection, pool: str, counted: dict[int, Score]) -> None:
    connection.execute(tallies.delete().filter_by(pool=pool))
    connection.execute(tallies.insert().values(pool=pool, counted=json.dumps(counted)))
