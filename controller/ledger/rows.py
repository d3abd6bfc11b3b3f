"""Reservations, demand and bookings as table rows, and back. `schema` says what each column holds.

A period is one row, however many tenants it has: their figures are packed into binary columns, one run of numbers
after another. What is large and seldom changes is stored once, in a table of its own, and named by its digest:

    a period's row ── roster ──> the tenants' ids, which give the order of the packed figures
                   ├─ routes ──> who crosses each link, and with what share
                   └─ plans ───> each tenant's limit and prefixes

`upkeep` deletes those that no row names any more.

Only the links that the operator named are stored one by one. The one link of any other pool is its total, which has
columns of its own. No other module of the ledger knows that difference.

A stored row is never rewritten for a rename or a later format. Reading gives it today's ids, and works out what an
earlier format left out.
"""

import dataclasses
import hashlib
import json
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, TypeVar

import msgspec
import numpy as np
import sqlalchemy as sa

from bandmarket_protocol.messages import Booking
from bandmarket_runtime.arrays import Array, Indices, Mask
from controller.ledger import schema
from controller.model.demand import Delivery, Demand, ShaperTotals
from controller.model.period import Period, from_ms, to_ms
from controller.model.plans import Plans
from controller.model.reservation import LINK_FIGURES, LinkReservation, Reservation, Summary
from controller.model.roster import Renames
from controller.model.standing import LastAnswers
from pricing.crossing import EVERYONE, Crossing

# The order of these two is the order of the stored bytes.
_PACKED_PER_TENANT = ("portions", "prices", "mean_mbps", "sd_mbps", "silent_periods", "basis", "rates_mbps")
_PACKED_PER_LINK = ("reserved_mbps", "scarcity_price", "theta", "unit_cost", "capacity_mbps", "forecast_mbps")

# The fields of a summary that go into a column of the same name as they are.
_PLAIN = tuple(
    field.name for field in dataclasses.fields(Summary) if field.name not in ("total", "period", "gaps", "committed_at")
)

_CACHED_DIGESTS = 8

_stored = schema.reservations.c

SUMMARY_COLUMNS = tuple(column for column in _stored if not isinstance(column.type, sa.LargeBinary))
"""Enough for `to_summary`, and small."""
LINK_COLUMNS = (*SUMMARY_COLUMNS, _stored.links, _stored.links_realised)
"""Enough for `Rows.to_summary_and_links`."""
HAS_SCARCE_NAMED_LINK = sa.and_(_stored.link_count > 0, _stored.scarcity_price > 0)

Row = sa.Row[Any]
T = TypeVar("T")


class Rows:
    """Converts for one pool, and owns the caches of its rosters, routes and plans. What is read has today's ids."""

    def __init__(self, pool: str, renames: Renames) -> None:
        self.renames = renames
        self._pool = pool
        self._rosters = _RosterTable(pool, renames)
        self._routes = _RoutesTable(pool)
        self._plans = _PlansTable(pool)

    def from_reservation(self, connection: sa.Connection, reservation: Reservation) -> dict[str, Any]:
        summary, links = reservation.summary, reservation.named_links
        # On one link that is not scarce, the list prices are the prices.
        keep_list_prices = summary.total.scarcity_price or links
        return {
            **{name: getattr(summary, name) for name in _PLAIN},
            **{name: getattr(summary.total, name) for name in LINK_FIGURES},
            "period_start": to_ms(summary.period.start),
            "period_end": to_ms(summary.period.end),
            "gaps": json.dumps(summary.gaps),
            "committed_at": to_ms(summary.committed_at),
            "roster": self._rosters.store_ids(connection, reservation.tenants),
            "columns": _pack([getattr(reservation, name) for name in _PACKED_PER_TENANT], "<f8"),
            "list_prices": _pack([reservation.list_prices], "<f8") if keep_list_prices else None,
            "monthly_fees": _pack([reservation.monthly_fees], "<f8") if reservation.monthly_fees.any() else None,
            "last_answers": _pack(reservation.last_answers.columns(), "<f8") if reservation.last_answers else None,
            "plans": self._plans.store(connection, reservation.plans) if reservation.plans else None,
            **self._from_named_links(connection, links),
        }

    def to_reservation(self, connection: sa.Connection, row: Row) -> Reservation:
        roster = self._rosters.read(connection, row.roster)
        tenants = roster.tenants
        summary, links = self.to_summary_and_links(connection, row)
        packed = _unpack(row.columns, "<f8", len(tenants))
        columns = dict(zip(_PACKED_PER_TENANT, packed, strict=False))
        from_schema_0001 = "rates_mbps" not in columns
        if from_schema_0001:
            columns["rates_mbps"] = _rates_of_schema_0001(summary, columns)
        if row.list_prices:
            list_prices = _unpack(row.list_prices, "<f8", len(tenants))[0]
        else:  # there is one link, so β's part of β + λ is the same in every price
            link = summary.total
            list_prices = columns["prices"] * (link.unit_cost / (link.unit_cost + link.scarcity_price))
        fees = _unpack(row.monthly_fees, "<f8", len(tenants))[0] if row.monthly_fees else np.zeros(len(tenants))
        last = LastAnswers.from_columns(_unpack(row.last_answers, "<f8", len(tenants))) if row.last_answers else None
        return Reservation(
            summary=summary,
            links=links,
            tenants=tenants,
            list_prices=list_prices,
            monthly_fees=fees,
            plans=self._plans.read(connection, row.plans) if row.plans else None,
            last_answers=last,
            ids_at_commit=None if roster.stored_ids is tenants else roster.stored_ids,
            from_schema_0001=from_schema_0001,
            before_schema_0009=row.link_count is None,
            **columns,
        )

    def _from_named_links(self, connection: sa.Connection, links: Sequence[LinkReservation]) -> dict[str, Any]:
        if not links:
            return {"link_count": 0}
        return {
            "link_count": len(links),
            "routes": self._routes.store(connection, tuple((link.id, link.crossing) for link in links)),
            "links": _pack_per_link([getattr(link, name) for link in links for name in _PACKED_PER_LINK]),
            "links_realised": _pack_per_link([link.realised_mbps for link in links]),
        }

    def to_summary_and_links(self, connection: sa.Connection, row: Row) -> tuple[Summary, tuple[LinkReservation, ...]]:
        summary = to_summary(row)
        if not row.link_count:
            return summary, (summary.total,)
        routes = self._routes.read(connection, row.routes)
        figures = _unpack_per_link(row.links, row.link_count)
        realised = _unpack_per_link(row.links_realised, row.link_count)
        return summary, tuple(
            LinkReservation(
                id=link, crossing=crossing, realised_mbps=mbps, **dict(zip(_PACKED_PER_LINK, own, strict=True))
            )
            for (link, crossing), own, (mbps,) in zip(routes, figures, realised, strict=True)
        )

    def from_demand(self, connection: sa.Connection, demand: Demand) -> dict[str, Any]:
        columns = [demand.mean, demand.peak, demand.samples]
        if demand.throttled_samples.any():
            columns += [demand.throttled_samples, demand.throttled_sum]
        return {
            "roster": self._rosters.store_ids(connection, demand.tenants),
            "columns": _pack(columns, "<f4"),
            "shaper": _pack(demand.shaper.columns(), "<f4") if demand.shaper else None,
        }

    def to_demand(self, connection: sa.Connection, row: Row) -> Demand:
        tenants = self._rosters.read(connection, row.roster).tenants
        period = Period(from_ms(row.period_start), from_ms(row.period_start + row.period_length))
        mean, peak, samples, *throttled = _unpack(row.columns, "<f4", len(tenants))
        throttled_samples, throttled_sum = throttled or np.zeros((2, len(tenants)))
        shaper = ShaperTotals.from_columns(_unpack(row.shaper, "<f4", len(tenants))) if row.shaper else None
        return Demand(period, tenants, mean, peak, samples, throttled_samples, throttled_sum, shaper)

    def tenant_ids(self, connection: sa.Connection) -> set[str]:
        return {tenant for _, tenants in self._rosters.ids_by_digest(connection) for tenant in tenants}

    def named_link_ids(self, connection: sa.Connection) -> set[str]:
        return {link for _, links in self._routes.ids_by_digest(connection) for link in links}

    def has_tenant(self, connection: sa.Connection, tenant: str) -> sa.ColumnElement[bool]:
        """The condition that selects this tenant's reservations."""
        digests = [digest for digest, tenants in self._rosters.ids_by_digest(connection) if tenant in tenants]
        return _stored.roster.in_(digests)

    def has_link(self, connection: sa.Connection, link: str) -> sa.ColumnElement[bool]:
        """The same for a link. In a row without routes, the one link has the pool's name."""
        digests = [digest for digest, links in self._routes.ids_by_digest(connection) if link in links]
        named = _stored.routes.in_(digests)
        return named | _stored.routes.is_(None) if link == self._pool else named


def to_summary(row: Row) -> Summary:
    return Summary(
        total=LinkReservation(id=row.pool, named=False, **{name: getattr(row, name) for name in LINK_FIGURES}),
        period=Period(from_ms(row.period_start), from_ms(row.period_end)),
        gaps=tuple(json.loads(row.gaps)),
        committed_at=from_ms(row.committed_at),
        **{name: getattr(row, name) for name in _PLAIN},
    )


def from_score(realised_mbps: float | None, delivery: Delivery, links_mbps: Sequence[float | None]) -> dict[str, Any]:
    """The columns that say how a period turned out, from what `Reservation.score` returns."""
    return {
        "realised_mbps": realised_mbps,
        "undelivered_mbps": float(delivery.undelivered.sum()),
        "short_tenants": int(delivery.short.sum()),
        "delivery": _pack([delivery.demand, delivery.known, delivery.delivered, delivery.throttled], "<f4"),
    } | ({"links_realised": _pack_per_link(links_mbps)} if links_mbps else {})


def to_delivery(row: Row, reservation: Reservation) -> Delivery:
    demand, known, delivered, throttled = _unpack(row.delivery, "<f4", len(reservation.tenants))
    return Delivery(
        demand=demand,
        known=known.astype(np.intp),
        promised=reservation.promised(demand),
        delivered=delivered,
        throttled=throttled > 0,
    )


def from_booking(booking: Booking) -> dict[str, Any]:
    return {
        "id": booking.id,
        "mbps": booking.mbps,
        "starts_at": to_ms(booking.start),
        "ends_at": to_ms(booking.end),
        "cancelled": booking.cancelled,
    }


def to_booking(row: Row) -> Booking:
    start, end = from_ms(row.starts_at), from_ms(row.ends_at)
    return Booking(id=row.id, tenant=row.tenant, mbps=row.mbps, start=start, end=end, cancelled=row.cancelled)


def _rates_of_schema_0001(summary: Summary, columns: dict[str, Array]) -> Array:
    """The rates that were granted and billed for such a period: K in proportion to what each would reserve alone."""
    alone = columns["portions"] * (columns["mean_mbps"] + summary.total.theta * columns["sd_mbps"])
    return alone * (1 - summary.saving)


def _pack(columns: Sequence[Array | Indices | Mask], dtype: str) -> bytes:
    return np.array(columns, dtype=dtype).tobytes()


def _unpack(packed: bytes, dtype: str, tenants: int) -> Array:
    return np.frombuffer(packed, dtype=dtype).astype(np.float64).reshape(-1, tenants)


def _pack_per_link(figures: Sequence[float | None]) -> bytes:
    return np.array(figures, dtype="<f8").tobytes()  # None becomes NaN


def _unpack_per_link(packed: bytes, links: int) -> list[list[Any]]:
    """Each link's figures."""
    rows = np.frombuffer(packed, dtype="<f8").reshape(links, -1).tolist()
    return [[None if math.isnan(figure) else figure for figure in row] for row in rows]


class _DigestTable(ABC, Generic[T]):
    """One pool's values in a table that keeps each once. The last few are cached, and several threads may read them.

    What is read back while it is cached is the writer's own object. Readers rely on that: they see from `is` that two
    periods have the same tenants, and need not compare them name by name.
    """

    def __init__(self, text: sa.Column[str], pool: str) -> None:
        """`text` is the column that holds the values."""
        self._text, self._table = text, text.table
        self._pool = pool
        self._cache: dict[str, T] = {}

    def store(self, connection: sa.Connection, value: T) -> str:
        """Returns its digest."""
        digest = next((digest for digest, cached in self._cache.items() if self._is_same(cached, value)), None)
        if digest is None:
            digest = hashlib.sha256(self._to_hash(value).encode()).hexdigest()[:32]
            self._remember(digest, value)
        key = {"pool": self._pool, "digest": digest}
        if connection.scalar(sa.select(self._table.c.digest).filter_by(**key)) is None:
            connection.execute(self._table.insert(), key | {self._text.name: self._encode(value)})
        return digest

    def read(self, connection: sa.Connection, digest: str) -> T:
        value = self._cache.get(digest)
        if value is None:
            value = self._decode(connection.execute(self._select(digest)).scalar_one())
            self._remember(digest, value)
        return value

    def _texts(self, connection: sa.Connection) -> Iterator[tuple[str, str]]:
        """Each digest with its text. They are fetched one at a time, since there may be many large ones."""
        for digest in connection.scalars(sa.select(self._table.c.digest).filter_by(pool=self._pool)).all():
            text = connection.scalar(self._select(digest))
            if text is not None:  # else it was pruned just now
                yield digest, text

    def _select(self, digest: str) -> sa.Select[str]:
        return sa.select(self._text).filter_by(pool=self._pool, digest=digest)

    def _remember(self, digest: str, value: T) -> None:
        # A new dict each time, since other threads may be reading the old one.
        self._cache = dict([*self._cache.items(), (digest, value)][-_CACHED_DIGESTS:])

    @abstractmethod
    def _is_same(self, one: T, other: T) -> bool:
        """A quick test, which may miss that two values are equal."""

    @abstractmethod
    def _encode(self, value: T) -> str: ...

    @abstractmethod
    def _decode(self, text: str) -> T: ...

    def _to_hash(self, value: T) -> str:
        return self._encode(value)


@dataclass(frozen=True, eq=False)
class _Roster:
    stored_ids: tuple[str, ...]
    renames: Renames

    @cached_property
    def tenants(self) -> tuple[str, ...]:
        """Today's ids. It is `stored_ids` itself if none of them has been renamed."""
        return self.renames.apply(self.stored_ids)


class _RosterTable(_DigestTable[_Roster]):
    def __init__(self, pool: str, renames: Renames) -> None:
        super().__init__(schema.rosters.c.tenants, pool)
        self._renames = renames

    def store_ids(self, connection: sa.Connection, tenants: tuple[str, ...]) -> str:
        return self.store(connection, _Roster(tenants, self._renames))

    def ids_by_digest(self, connection: sa.Connection) -> Iterator[tuple[str, tuple[str, ...]]]:
        """Of every stored roster, with today's ids."""
        return ((digest, self._decode(text).tenants) for digest, text in self._texts(connection))

    def _is_same(self, one: _Roster, other: _Roster) -> bool:
        return one.stored_ids is other.stored_ids

    def _encode(self, value: _Roster) -> str:
        return json.dumps(value.stored_ids)

    def _decode(self, text: str) -> _Roster:
        return _Roster(tuple(json.loads(text)), self._renames)

    def _to_hash(self, value: _Roster) -> str:
        return "\n".join(value.stored_ids)  # as in every release, so that a roster keeps its digest


class _PlansTable(_DigestTable[Plans]):
    def __init__(self, pool: str) -> None:
        super().__init__(schema.plans.c.tenants, pool)

    def _is_same(self, one: Plans, other: Plans) -> bool:
        return one is other

    def _encode(self, value: Plans) -> str:
        return msgspec.json.encode({"limits_mbps": value.limits_mbps, "prefixes": value.prefixes}).decode()

    def _decode(self, text: str) -> Plans:
        return msgspec.json.decode(text, type=Plans)


_Routes = tuple[tuple[str, Crossing], ...]
"""Each link's id, and who crosses it. Two are equal only if they hold the very same `Crossing` objects."""


class _RoutesTable(_DigestTable[_Routes]):
    def __init__(self, pool: str) -> None:
        super().__init__(schema.routes.c.crossings, pool)

    def ids_by_digest(self, connection: sa.Connection) -> Iterator[tuple[str, list[str]]]:
        """The links of all stored routes."""
        for digest, text in self._texts(connection):
            yield digest, list(msgspec.json.decode(text, type=dict[str, msgspec.Raw]))

    def _is_same(self, one: _Routes, other: _Routes) -> bool:
        return one == other

    def _encode(self, value: _Routes) -> str:
        crossings = {
            link: None if crossing.shares is None else (np.asarray(crossing.tenants).tolist(), crossing.shares.tolist())
            for link, crossing in value
        }
        return msgspec.json.encode(crossings).decode()

    def _decode(self, text: str) -> _Routes:
        return tuple(
            (link, Crossing(np.array(lists[0], dtype=np.intp), np.array(lists[1], dtype=float)) if lists else EVERYONE)
            for link, lists in msgspec.json.decode(text).items()
        )
