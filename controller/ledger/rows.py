"""Reservations and demand as table rows, and back."""

import dataclasses
import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import sqlalchemy as sa

from bandmarket_runtime.arrays import Array, Indices, Mask
from controller.ledger.links import LinkRows
from controller.ledger.rosters import Rosters
from controller.model.demand import Delivery, Demand, ShaperTotals
from controller.model.period import Period, from_ms, to_ms
from controller.model.reservation import LINK_FIGURES, LinkReservation, Reservation, Summary
from controller.model.roster import Renames
from controller.model.standing import LastAnswers

_RESERVATION_COLUMNS = ("portions", "prices", "mean_mbps", "sd_mbps", "silent_periods", "basis", "rates_mbps")
_CONVERTED = ("total", "period", "gaps", "committed_at")
_PLAIN = tuple(field.name for field in dataclasses.fields(Summary) if field.name not in _CONVERTED)

Row = sa.Row[Any]


class Rows:
    """Converts for one pool, and owns the caches of its rosters and routes. What is read has today's ids."""

    def __init__(self, pool: str, renames: Renames) -> None:
        self.renames = renames
        self.links = LinkRows(pool)
        self.rosters = Rosters(pool, renames)

    def from_reservation(self, connection: sa.Connection, reservation: Reservation) -> dict[str, Any]:
        summary = reservation.summary
        keep_list_prices = summary.total.scarcity_price or reservation.named_links
        return {
            **{name: getattr(summary, name) for name in _PLAIN},
            **{name: getattr(summary.total, name) for name in LINK_FIGURES},
            "period_start": to_ms(summary.period.start),
            "period_end": to_ms(summary.period.end),
            "gaps": json.dumps(summary.gaps),
            "committed_at": to_ms(summary.committed_at),
            "roster": self.rosters.store_ids(connection, reservation.tenants),
            "columns": _pack([getattr(reservation, name) for name in _RESERVATION_COLUMNS], "<f8"),
            "list_prices": _pack([reservation.list_prices], "<f8") if keep_list_prices else None,
            "monthly_fees": _pack([reservation.monthly_fees], "<f8") if reservation.monthly_fees.any() else None,
            "last_answers": _pack(reservation.last_answers.columns(), "<f8") if reservation.last_answers else None,
            **self.links.from_network(connection, reservation.named_links),
        }

    def to_reservation(self, connection: sa.Connection, row: Row) -> Reservation:
        roster = self.rosters.read(connection, row.roster)
        tenants = roster.tenants
        summary, stored = to_summary(row), _unpack(row.columns, "<f8", len(tenants))
        columns = dict(zip(_RESERVATION_COLUMNS, stored, strict=False))
        if "rates_mbps" not in columns:
            columns["rates_mbps"] = _rates_of_schema_0001(summary, columns)
        if row.list_prices:
            list_prices = _unpack(row.list_prices, "<f8", len(tenants))[0]
        else:
            list_prices = columns["prices"] * (
                summary.total.unit_cost / (summary.total.unit_cost + summary.total.scarcity_price)
            )
        fees = _unpack(row.monthly_fees, "<f8", len(tenants))[0] if row.monthly_fees else np.zeros(len(tenants))
        last = LastAnswers.from_columns(_unpack(row.last_answers, "<f8", len(tenants))) if row.last_answers else None
        return Reservation(
            summary=summary,
            tenants=tenants,
            list_prices=list_prices,
            monthly_fees=fees,
            last_answers=last,
            links=self.links.to_network(connection, row) or (summary.total,),
            ids_at_commit=None if roster.stored_ids is tenants else roster.stored_ids,
            from_schema_0001=len(stored) < len(_RESERVATION_COLUMNS),
            before_schema_0009=row.link_count is None,
            **columns,
        )

    def from_demand(self, connection: sa.Connection, demand: Demand) -> dict[str, Any]:
        columns = [demand.mean, demand.peak, demand.samples]
        if demand.throttled_samples.any():
            columns += [demand.throttled_samples, demand.throttled_sum]
        return {
            "roster": self.rosters.store_ids(connection, demand.tenants),
            "columns": _pack(columns, "<f4"),
            "shaper": _pack(demand.shaper.columns(), "<f4") if demand.shaper else None,
        }

    def to_demand(self, connection: sa.Connection, row: Row) -> Demand:
        tenants = self.rosters.read(connection, row.roster).tenants
        period = Period(from_ms(row.period_start), from_ms(row.period_start + row.period_length))
        mean, peak, samples, *throttled = _unpack(row.columns, "<f4", len(tenants))
        throttled_samples, throttled_sum = throttled or np.zeros((2, len(tenants)))
        shaper = ShaperTotals.from_columns(_unpack(row.shaper, "<f4", len(tenants))) if row.shaper else None
        return Demand(period, tenants, mean, peak, samples, throttled_samples, throttled_sum, shaper)


def to_summary(row: Row) -> Summary:
    return Summary(
        total=LinkReservation(id=row.pool, named=False, **{name: getattr(row, name) for name in LINK_FIGURES}),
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
    alone = columns["portions"] * (columns["mean_mbps"] + summary.total.theta * columns["sd_mbps"])
    return alone * (1 - summary.saving)


def _pack(columns: Sequence[Array | Indices | Mask], dtype: str) -> bytes:
    return np.array(columns, dtype=dtype).tobytes()


def _unpack(packed: bytes, dtype: str, tenants: int) -> Array:
    return np.frombuffer(packed, dtype=dtype).astype(np.float64).reshape(-1, tenants)
