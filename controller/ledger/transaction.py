"""The writes that measured demand leads to, which are stored together or not at all."""

import dataclasses
import functools
from collections.abc import Sequence

import sqlalchemy as sa

from controller.ledger import forecasters, progress, schema
from controller.ledger.links import from_realised
from controller.ledger.rows import Rows, from_delivery
from controller.model.demand import Delivery, Demand
from controller.model.period import Period, to_ms
from controller.model.reservation import Reservation

_reservations, _demand = schema.reservations, schema.demand


class Transaction:
    """`Ledger.transaction` opens and commits it, and `controller.sources.recording` says what goes into it."""

    def __init__(self, connection: sa.Connection, pool: str, rows: Rows) -> None:
        self.displaced_rosters: set[str] = set()
        """Rosters that a rewritten row no longer names, and that may now be unused."""
        self._connection = connection
        self._pool = pool
        self._rows = rows

    def add_demand(self, demand: Demand, *, replace: bool) -> Demand:
        """Join it with what is stored for its period, as `Demand.joined` does. Returns the result."""
        connection = self._connection
        demand = dataclasses.replace(demand, tenants=self._rows.renames.apply(demand.tenants))
        start, end = to_ms(demand.period.start), to_ms(demand.period.end)
        key = {"pool": self._pool, "period_length": end - start, "period_start": start}
        stored = connection.execute(sa.select(_demand).filter_by(**key)).first()
        if stored is None:
            connection.execute(_demand.insert(), key | self._rows.from_demand(connection, demand) | self._revision)
            return demand
        before = self._rows.to_demand(connection, stored)
        joined = before.joined(demand, replace=replace)
        row = self._rows.from_demand(connection, joined) | (self._revision if joined.differs_from(before) else {})
        connection.execute(_demand.update().filter_by(**key), row)
        if stored.roster != row["roster"]:
            self.displaced_rosters.add(stored.roster)
        return joined

    @functools.cached_property
    def _revision(self) -> dict[str, int]:
        """Of the demand that this transaction changes. A pool's writers take turns, so no two get the same number."""
        latest = self._connection.scalar(sa.select(sa.func.max(_demand.c.revision)).where(_demand.c.pool == self._pool))
        return {"revision": (latest or 0) + 1}

    def reservation(self, period: Period) -> Reservation | None:
        query = sa.select(_reservations).filter_by(
            pool=self._pool, period_start=to_ms(period.start), period_end=to_ms(period.end)
        )
        row = self._connection.execute(query).first()
        return None if row is None else self._rows.to_reservation(self._connection, row)

    def set_score(
        self, period: Period, realised_mbps: float | None, delivery: Delivery, links_mbps: Sequence[float | None] = ()
    ) -> None:
        """`links_mbps` is what was realised on each link of the reservation's `network`."""
        update = _reservations.update().filter_by(pool=self._pool, period_start=to_ms(period.start))
        score = {"realised_mbps": realised_mbps} | from_delivery(delivery) | from_realised(links_mbps)
        self._connection.execute(update, score)

    def claim_batch(self, writer: str, number: int, reported: dict[str, float] | None) -> bool:
        """Note that this batch is stored. Returns False if it was already: a writer's numbers only rise."""
        return progress.claim_batch(self._connection, self._pool, writer, number, reported)

    def forget_forecaster(self) -> None:
        forecasters.forget(self._connection, self._pool)
