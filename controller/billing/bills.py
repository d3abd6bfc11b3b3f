"""What each tenant owes for the periods that were committed."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bandmarket_runtime.arrays import Array
from controller.model.period import Period, iso
from controller.model.reservation import Reservation

COLUMNS = ("periods", "reserved_mbps_hours", "cost", "scarcity_rent", "total", "cost_alone", "saving")


@dataclass(frozen=True, eq=False)
class Bill:
    pool: str
    span: Period | None
    """From the first billed period to the end of the last."""
    periods: int
    missed_periods: int
    """Within the span. Nothing was reserved for them, and nothing is billed."""
    tenants: dict[str, Array]
    """A figure for each of COLUMNS."""

    @property
    def totals(self) -> dict[str, float]:
        sums = sum(self.tenants.values(), np.zeros(len(COLUMNS)))
        return dict(zip(COLUMNS, sums.tolist(), strict=True)) | {"periods": self.periods}

    def rows(self) -> list[dict[str, Any]]:
        return [
            {"id": name, **dict(zip(COLUMNS, row.tolist(), strict=True)), "periods": round(row[0])}
            for name, row in self.tenants.items()
        ]

    def to_json(self) -> dict[str, Any]:
        return {
            "pool": self.pool,
            "from": self.span and iso(self.span.start),
            "to": self.span and iso(self.span.end),
            "missed_periods": self.missed_periods,
            **self.totals,
            "tenants": self.rows(),
        }


def bill(pool: str, reservations: Iterable[Reservation]) -> Bill:
    by_roster: dict[tuple[str, ...], Array] = {}
    span, periods, missed = None, 0, 0
    for reservation in reservations:
        period, figures = reservation.summary.period, _figures(reservation)
        by_roster[reservation.tenants] = by_roster.get(reservation.tenants, 0) + figures
        missed += (period.start - span.end) // period.length if span else 0
        span, periods = Period(span.start if span else period.start, period.end), periods + 1
    tenants: dict[str, Array] = {}
    for names, rows in by_roster.items():
        for name, row in zip(names, rows, strict=True):
            tenants[name] = tenants.get(name, 0) + row
    return Bill(pool, span, periods, missed, dict(sorted(tenants.items())))


def _figures(reservation: Reservation) -> Array:
    summary, total = reservation.summary, reservation.charges
    cost = reservation.list_prices * reservation.portions
    alone = summary.unit_cost * reservation.alone_mbps
    hours = summary.period.length.total_seconds() / 3600
    return np.column_stack(
        [np.ones_like(cost), reservation.rates_mbps * hours, cost, total - cost, total, alone, alone - cost]
    )
