"""Reservations and demand as table rows, and back."""

import dataclasses
import hashlib
import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import sqlalchemy as sa

from bandmarket_runtime.arrays import Array, Indices, Mask
from controller.ledger import schema
from controller.ledger.links import LinkRows
from controller.model.delivery import Delivery
from controller.model.demand import Demand
from controller.model.period import Period, from_ms, to_ms
from controller.model.renames import Renames
from controller.model.reservation import Reservation, Summary
from controller.model.shaper_totals import ShaperTotals
from controller.model.standing import LastAnswers

_RESERVATION_COLUMNS = ("portions", "prices", "mean_mbps", "sd_mbps", "silent_periods", "basis", "rates_mbps")
_CONVERTED = ("period", "gaps", "committed_at")
_PLAIN = tuple(field.name for field in dataclasses.fields(Summary) if field.name not in _CONVERTED)
_ROSTERS_CACHED = 8

Row = sa.Row[Any]


class Rows:
    """Converts for one pool, with a small cache of its rosters. What is read has today's ids."""

    def __init__(self, pool: str, renames: Renames) -> None:
        self.renames = renames
        self.links = LinkRows(pool)
        self._pool = pool
        self._rosters: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {}

    def from_reservation(self, connection: sa.Connection, reservation: Reservation) -> dict[str, Any]:
        summary = reservation.summary
        keep_list_prices = summary.scarcity_price or reservation.network
        return {name: getattr(summary, name) for name in _PLAIN} | {
            "period_start": to_ms(summary.period.start),
            "period_end": to_ms(summary.period.end),
            "gaps": json.dumps(summary.gaps),
            "committed_at": to_ms(summary.committed_at),
            "roster": self._store_roster(connection, reservation.tenants),
            "columns": _pack([getattr(reservation, name) for name in _RESERVATION_COLUMNS], "<f8"),
            "list_prices": _pack([reservation.list_prices], "<f8") if keep_list_prices else None,
            "monthly_fees": _pack([reservation.monthly_fees], "<f8") if reservation.monthly_fees.any() else None,
            "last_answers": _pack(reservation.last_answers.columns(), "<f8") if reservation.last_answers else None,
            **self.links.from_network(connection, reservation.network),
        }

    def to_reservation(self, connection: sa.Connection, row: Row) -> Reservation:
        stored_ids, tenants = self._stored_and_renamed(connection, row.roster)
        summary, stored = to_summary(row), _unpack(row.columns, "<f8", len(tenants))
        columns = dict(zip(_RESERVATION_COLUMNS, stored, strict=False))
        if "rates_mbps" not in columns:
            columns["rates_mbps"] = _rates_of_schema_0001(summary, columns)
        if row.list_prices is None:
            list_share = summary.unit_cost / (summary.unit_cost + summary.scarcity_price)
            columns["list_prices"] = columns["prices"] * list_share
        columns["monthly_fees"] = np.zeros(len(tenants))
        for name in ("list_prices", "monthly_fees"):
            if packed := getattr(row, name):
                columns[name] = _unpack(packed, "<f8", len(tenants))[0]
        last = LastAnswers.from_columns(_unpack(row.last_answers, "<f8", len(tenants))) if row.last_answers else None
        return Reservation(
            summary=summary,
            tenants=tenants,
            last_answers=last,
            network=self.links.to_network(connection, row),
            ids_at_commit=None if stored_ids is tenants else stored_ids,
            from_schema_0001=len(stored) < len(_RESERVATION_COLUMNS),
            before_schema_0009=row.link_count is None,
            **columns,
        )

    def from_demand(self, connection: sa.Connection, demand: Demand) -> dict[str, Any]:
        columns = [demand.mean, demand.peak, demand.samples]
        if demand.throttled_samples.any():
            columns += [demand.throttled_samples, demand.throttled_sum]
        return {
            "roster": self._store_roster(connection, demand.tenants),
            "columns": _pack(columns, "<f4"),
            "shaper": _pack(demand.shaper.columns(), "<f4") if demand.shaper else None,
        }

    def to_demand(self, connection: sa.Connection, row: Row) -> Demand:
        tenants = self._roster(connection, row.roster)
        period = Period(from_ms(row.period_start), from_ms(row.period_start + row.period_length))
        mean, peak, samples, *throttled = _unpack(row.columns, "<f4", len(tenants))
        throttled_samples, throttled_sum = throttled or np.zeros((2, len(tenants)))
        shaper = ShaperTotals.from_columns(_unpack(row.shaper, "<f4", len(tenants))) if row.shaper else None
        return Demand(period, tenants, mean, peak, samples, throttled_samples, throttled_sum, shaper)

    def _store_roster(self, connection: sa.Connection, tenants: tuple[str, ...]) -> str:
        digest = next((digest for digest, (stored, _) in self._rosters.items() if stored is tenants), None)
        if digest is None:
            digest = hashlib.sha256("\n".join(tenants).encode()).hexdigest()[:32]
            # What is read back then has the writer's own tuple, and needs no comparing name by name.
            self._remember(digest, tenants)
        table = schema.rosters
        if connection.scalar(sa.select(table.c.digest).filter_by(pool=self._pool, digest=digest)) is None:
            connection.execute(table.insert(), {"pool": self._pool, "digest": digest, "tenants": json.dumps(tenants)})
        return digest

    def _roster(self, connection: sa.Connection, digest: str) -> tuple[str, ...]:
        return self._stored_and_renamed(connection, digest)[1]

    def _stored_and_renamed(self, connection: sa.Connection, digest: str) -> tuple[tuple[str, ...], tuple[str, ...]]:
        tenants = self._rosters.get(digest)
        if tenants is None:
            query = sa.select(schema.rosters.c.tenants).filter_by(pool=self._pool, digest=digest)
            tenants = self._remember(digest, tuple(json.loads(connection.execute(query).scalar_one())))
        return tenants

    def _remember(self, digest: str, stored: tuple[str, ...]) -> tuple[tuple[str, ...], tuple[str, ...]]:
        tenants = stored, self.renames.apply(stored)
        # A new dict each time, since several threads read it.
        self._rosters = dict([*self._rosters.items(), (digest, tenants)][-_ROSTERS_CACHED:])
        return tenants


def to_summary(row: Row) -> Summary:
    return Summary(
        period=Period(from_ms(row.period_start), from_ms(row.period_end)),
        gaps=tuple(json.loads(row.gaps)),
        committed_at=from_ms(row.committed_at),
        **{name: getattr(row, name) for name in _PLAIN},
    )


def from_delivery(delivery: Delivery) -> dict[str, Any]:
    return {
        "undelivered_mbps": float(delivery.undelivered.sum()),
        "short_tenants": int(delivery.short.sum()),
        "delivery": _pack([delivery.demand, delivery.known, delivery.delivered, delivery.throttled], "<f4"),
    }


def to_delivery(row: Row, reservation: Reservation) -> Delivery:
    demand, known, delivered, throttled = _unpack(row.delivery, "<f4", len(reservation.tenants))
    return Delivery(
        demand=demand,
        known=known.astype(np.intp),
        promised=reservation.portions * demand,
        delivered=delivered,
        throttled=throttled > 0,
    )


def _rates_of_schema_0001(summary: Summary, columns: dict[str, Array]) -> Array:
    """The rates that were granted and billed for such a period: K in proportion to what each would reserve alone."""
    alone = columns["portions"] * (columns["mean_mbps"] + summary.theta * columns["sd_mbps"])
    return alone * (1 - summary.saving)


def _pack(columns: Sequence[Array | Indices | Mask], dtype: str) -> bytes:
    return np.array(columns, dtype=dtype).tobytes()


def _unpack(packed: bytes, dtype: str, tenants: int) -> Array:
    return np.frombuffer(packed, dtype=dtype).astype(np.float64).reshape(-1, tenants)
