"""A reservation's links as columns of its row, and back. Routes seldom change, so they are stored once, by digest."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import msgspec
import numpy as np
import sqlalchemy as sa

from controller.ledger import schema
from controller.ledger.digests import DigestTable
from controller.model.reservation import LinkReservation
from pricing.crossing import EVERYONE, Crossing

_FIGURES = ("reserved_mbps", "scarcity_price", "theta", "unit_cost", "capacity_mbps", "forecast_mbps")

Routes = tuple[tuple[str, Crossing], ...]
"""Each link's id, and who crosses it. Two are equal only if they hold the very same `Crossing` objects."""


class LinkRows(DigestTable[Routes]):
    """Converts for one pool."""

    def __init__(self, pool: str) -> None:
        super().__init__(schema.routes.c.crossings, pool)

    def from_network(self, connection: sa.Connection, network: Sequence[LinkReservation]) -> dict[str, Any]:
        if not network:
            return {"link_count": 0}
        return {
            "link_count": len(network),
            "routes": self.store(connection, tuple((link.id, link.crossing) for link in network)),
            "links": _pack([getattr(link, name) for link in network for name in _FIGURES]),
        } | from_realised([link.realised_mbps for link in network])

    def to_network(self, connection: sa.Connection, row: sa.Row[Any]) -> tuple[LinkReservation, ...]:
        if not row.link_count:
            return ()
        figures = _unpack(row.links, row.link_count)
        realised = _unpack(row.links_realised, row.link_count)
        return tuple(
            LinkReservation(id=link, crossing=crossing, realised_mbps=mbps, **dict(zip(_FIGURES, own, strict=True)))
            for (link, crossing), own, (mbps,) in zip(self.read(connection, row.routes), figures, realised, strict=True)
        )

    def ids_by_digest(self, connection: sa.Connection) -> Iterator[tuple[str, list[str]]]:
        """The links of all stored routes."""
        for digest, text in self._texts(connection):
            yield digest, list(msgspec.json.decode(text, type=dict[str, msgspec.Raw]))

    def _is_same(self, one: Routes, other: Routes) -> bool:
        return one == other

    def _encode(self, value: Routes) -> str:
        crossings = {
            link: None if crossing.shares is None else (np.asarray(crossing.tenants).tolist(), crossing.shares.tolist())
            for link, crossing in value
        }
        return msgspec.json.encode(crossings).decode()

    def _decode(self, text: str) -> Routes:
        return tuple(
            (link, Crossing(np.array(lists[0], dtype=np.intp), np.array(lists[1], dtype=float)) if lists else EVERYONE)
            for link, lists in msgspec.json.decode(text).items()
        )


def from_realised(mbps: Sequence[float | None]) -> dict[str, bytes]:
    """From each link's `realised_mbps`."""
    return {"links_realised": _pack(mbps)} if mbps else {}


def _pack(figures: Sequence[float | None]) -> bytes:
    return np.array(figures, dtype="<f8").tobytes()  # None becomes NaN


def _unpack(packed: bytes, links: int) -> list[list[Any]]:
    """Each link's figures."""
    rows = np.frombuffer(packed, dtype="<f8").reshape(links, -1).tolist()
    return [[None if math.isnan(figure) else figure for figure in row] for row in rows]
