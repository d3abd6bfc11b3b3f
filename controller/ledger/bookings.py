"""Bookings as table rows, and back."""

from collections.abc import Sequence

import sqlalchemy as sa

from bandmarket_protocol.messages import Booking
from controller.ledger.schema import bookings
from controller.model.period import from_ms, to_ms


def read(connection: sa.Connection, pool: str) -> list[Booking]:
    rows = connection.execute(sa.select(bookings).filter_by(pool=pool).order_by(bookings.c.starts_at, bookings.c.id))
    return [
        Booking(
            id=row.id,
            tenant=row.tenant,
            mbps=row.mbps,
            start=from_ms(row.starts_at),
            end=from_ms(row.ends_at),
            cancelled=row.cancelled,
        )
        for row in rows
    ]


def replace(connection: sa.Connection, pool: str, tenant: str, own: Sequence[Booking]) -> None:
    connection.execute(bookings.delete().filter_by(pool=pool, tenant=tenant))
    rows = [
        {
            "pool": pool,
            "tenant": tenant,
            "id": booking.id,
            "mbps": booking.mbps,
            "starts_at": to_ms(booking.start),
            "ends_at": to_ms(booking.end),
            "cancelled": booking.cancelled,
        }
        for booking in own
    ]
    if rows:
        connection.execute(bookings.insert(), rows)
