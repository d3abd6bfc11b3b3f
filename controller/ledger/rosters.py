"""The lists of tenants, which give the order of the figures that are packed into a period's row."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import sqlalchemy as sa

from controller.ledger import schema
from controller.ledger.digests import DigestTable
from controller.model.roster import Renames


@dataclass(frozen=True, eq=False)
class StoredRoster:
    stored_ids: tuple[str, ...]
    renames: Renames

    @cached_property
    def tenants(self) -> tuple[str, ...]:
        """Today's ids. It is `stored_ids` itself if none of them has been renamed."""
        return self.renames.apply(self.stored_ids)


class Rosters(DigestTable[StoredRoster]):
    def __init__(self, pool: str, renames: Renames) -> None:
        super().__init__(schema.rosters.c.tenants, pool)
        self._renames = renames

    def store_ids(self, connection: sa.Connection, tenants: tuple[str, ...]) -> str:
        return self.store(connection, StoredRoster(tenants, self._renames))

    def ids_by_digest(self, connection: sa.Connection) -> Iterator[tuple[str, tuple[str, ...]]]:
        """Of every stored roster, with today's ids."""
        return ((digest, self._decode(text).tenants) for digest, text in self._texts(connection))

    def _is_same(self, one: StoredRoster, other: StoredRoster) -> bool:
        return one.stored_ids is other.stored_ids

    def _encode(self, value: StoredRoster) -> str:
        return json.dumps(value.stored_ids)

    def _decode(self, text: str) -> StoredRoster:
        return StoredRoster(tuple(json.loads(text)), self._renames)

    def _to_hash(self, value: StoredRoster) -> str:
        return "\n".join(value.stored_ids)  # as in every release, so that a roster keeps its digest
