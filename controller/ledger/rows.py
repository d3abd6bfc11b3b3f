"""Reservations and demand as table rows, and back."""

import dataclasses
import hashlib
import json
from typing import Any

import numpy as np
import sqlalchemy as sa

from bandmarket_runtime.arrays import Array
from controller.ledger import schema
from controller.model.demand import Demand
from controller.model.period import Period, from_ms, to_ms
from controller.model.reservation import Reservation, Summary

_RESERVATION_COLUMNS = ("portions", "prices", "mean_mbps", "sd_mbps", "silent_periods", "basis")
_CONVERTED = ("period", "gaps", "committed_at")
_PLAIN = tuple(field.name for field in dataclasses.fields(Summary) if field.name not in _CONVERTED)
_ROSTERS_CACHED = 8

Row = sa.Row[Any]


class Rows:
    """Converts for one pool, with a small cache of its rosters."""

    def __init__(self, pool: str) -> None:
        self._pool = pool
        self._rosters: dict[str, tuple[str, ...]] = {}

    def from_reservation(self, connection: sa.Connection, reservation: Reservation) -> dict[str, Any]:
        summary = reservation.summary
        return {name: getattr(summary, name) for name in _PLAIN} | {
            "period_start": to_ms(summary.period.start),
            "period_end": to_ms(summary.period.end),
            "gaps": json.dumps(summary.gaps),
            "committed_at": to_ms(summary.committed_at),
            "roster": self._store_roster(connection, reservation.tenants),
            "columns": _pack([getattr(reservation, name) for name in _RESERVATION_COLUMNS], "<f8"),
        }

    def to_reservation(self, connection: sa.Connection, row: Row) -> Reservation:
        tenants = self._roster(connection, row.roster)
        columns = dict(zip(_RESERVATION_COLUMNS, _unpack(row.columns, "<f8", len(tenants)), strict=True))
        return Reservation(summary=to_summary(row), tenants=tenants, **columns)

    def from_demand(self, connection: sa.Connection, demand: Demand) -> dict[str, Any]:
        return {
            "roster": self._store_roster(connection, demand.tenants),
            "columns": _pack([demand.mean, demand.peak, demand.samples], "<f4"),
        }

    def to_demand(self, connection: sa.Connection, row: Row) -> Demand:
        tenants = self._roster(connection, row.roster)
        period = Period(from_ms(row.period_start), from_ms(row.period_start + row.period_length))
        return Demand(period, tenants, *_unpack(row.columns, "<f4", len(tenants)))

    def _store_roster(self, connection: sa.Connection, tenants: tuple[str, ...]) -> str:
        digest = hashlib.sha256("\n".join(tenants).encode()).hexdigest()[:32]
        table = schema.rosters
        if connection.scalar(sa.select(table.c.digest).filter_by(pool=self._pool, digest=digest)) is None:
            connection.execute(table.insert(), {"pool": self._pool, "digest": digest, "tenants": json.dumps(tenants)})
        return digest

    def _roster(self, connection: sa.Connection, digest: str) -> tuple[str, ...]:
        tenants = self._rosters.get(digest)
        if tenants is None:
            query = sa.select(schema.rosters.c.tenants).filter_by(pool=self._pool, digest=digest)
            tenants = tuple(json.loads(connection.execute(query).scalar_one()))
            # A new dict each time, since several threads read it.
            newest = [*self._rosters.items(), (digest, tenants)][-_ROSTERS_CACHED:]
            self._rosters = dict(newest)
        return tenants


def to_summary(row: Row) -> Summary:
    return Summary(
        period=Period(from_ms(row.period_start), from_ms(row.period_end)),
        gaps=tuple(json.loads(row.gaps)),
        committed_at=from_ms(row.committed_at),
        **{name: getattr(row, name) for name in _PLAIN},
    )


def _pack(columns: list[Array], dtype: str) -> bytes:
    return np.array(columns, dtype=dtype).tobytes()


def _unpack(packed: bytes, dtype: str, tenants: int) -> Array:
    return np.frombuffer(packed, dtype=dtype).astype(np.float64).reshape(-1, tenants)
