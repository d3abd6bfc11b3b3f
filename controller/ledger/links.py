"""A reservation's links as columns of its row, and back. Routes seldom change, so they are stored once, by digest."""

import hashlib
import math
from collections.abc import Iterator, Sequence
from typing import Any

import msgspec
import numpy as np
import sqlalchemy as sa

from bandmarket_runtime.crossing import EVERYONE, Crossing
from controller.ledger import schema
from controller.model.links import LinkReservation

_FIGURES = ("reserved_mbps", "scarcity_price", "theta", "unit_cost", "capacity_mbps", "forecast_mbps")
_ROUTES_CACHED = 8

Routes = tuple[tuple[str, Crossing], ...]
"""Each link's id, and who crosses it. Two are equal only if they hold the very same `Crossing` objects."""


class LinkRows:
    """Converts for one pool, with a small cache of its routes."""

    def __init__(self, pool: str) -> None:
        self._pool = pool
        self._routes: dict[str, Routes] = {}

    def from_network(self, connection: sa.Connection, network: Sequence[LinkReservation]) -> dict[str, Any]:
        if not network:
            return {"link_count": 0}
        return {
            "link_count": len(network),
            "routes": self._store(connection, tuple((link.id, link.crossing) for link in network)),
            "links": _pack([getattr(link, name) for link in network for name in _FIGURES]),
        } | from_realised([link.realised_mbps for link in network])

    def to_network(self, connection: sa.Connection, row: sa.Row[Any]) -> tuple[LinkReservation, ...]:
        if not row.link_count:
            return ()
        figures = _unpack(row.links, row.link_count)
        realised = _unpack(row.links_realised, row.link_count)
        return tuple(
            LinkReservation(id=link, crossing=crossing, realised_mbps=mbps, **dict(zip(_FIGURES, own, strict=True)))
            for (link, crossing), own, (mbps,) in zip(
                self._read(connection, row.routes), figures, realised, strict=True
            )
        )

    def ids_by_digest(self, connection: sa.Connection) -> Iterator[tuple[str, list[str]]]:
        """Of all stored routes. They are fetched one at a time, since there may be many large ones."""
        table = schema.routes
        for digest in connection.scalars(sa.select(table.c.digest).filter_by(pool=self._pool)).all():
            stored = connection.scalar(sa.select(table.c.crossings).filter_by(pool=self._pool, digest=digest))
            if stored is not None:  # else it was pruned just now
                yield digest, list(msgspec.json.decode(stored, type=dict[str, msgspec.Raw]))

    def _read(self, connection: sa.Connection, digest: str) -> Routes:
        routes = self._routes.get(digest)
        if routes is None:
            query = sa.select(schema.routes.c.crossings).filter_by(pool=self._pool, digest=digest)
            routes = _decode(connection.execute(query).scalar_one())
            self._remember(digest, routes)
        return routes

    def _store(self, connection: sa.Connection, routes: Routes) -> str:
        digest = next((digest for digest, cached in self._routes.items() if cached == routes), None)
        if digest is None:
            digest = hashlib.sha256(_encode(routes).encode()).hexdigest()[:32]
            self._remember(digest, routes)
        key = {"pool": self._pool, "digest": digest}
        if connection.scalar(sa.select(schema.routes.c.digest).filter_by(**key)) is None:
            connection.execute(schema.routes.insert(), key | {"crossings": _encode(routes)})
        return digest

    def _remember(self, digest: str, routes: Routes) -> None:
        # A new dict each time, since several threads read it.
        self._routes = dict([*self._routes.items(), (digest, routes)][-_ROUTES_CACHED:])


def from_realised(mbps: Sequence[float | None]) -> dict[str, bytes]:
    """From each link's `realised_mbps`."""
    return {"links_realised": _pack(mbps)} if mbps else {}


def _encode(routes: Routes) -> str:
    crossings = {
        link: None if crossing.shares is None else (np.asarray(crossing.tenants).tolist(), crossing.shares.tolist())
        for link, crossing in routes
    }
    return msgspec.json.encode(crossings).decode()


def _decode(stored: str) -> Routes:
    return tuple(
        (link, Crossing(np.array(lists[0], dtype=np.intp), np.array(lists[1], dtype=float)) if lists else EVERYONE)
        for link, lists in msgspec.json.decode(stored).items()
    )


def _pack(figures: Sequence[float | None]) -> bytes:
    return np.array(figures, dtype="<f8").tobytes()  # None becomes NaN


def _unpack(packed: bytes, links: int) -> list[list[Any]]:
    """Each link's figures."""
    rows = np.frombuffer(packed, dtype="<f8").reshape(links, -1).tolist()
    return [[None if math.isnan(figure) else figure for figure in row] for row in rows]
