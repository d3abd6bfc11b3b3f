"""Tenants that have changed their ids.

The ledger, the saved forecaster and what is in memory at a reload all hold lists of ids as they were at the time.
`Renames.apply` turns such a list into today's ids. Its order stays, so the arrays beside it need no change.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence


class Renames:
    """Made from each tenant's `previous_ids`, oldest first."""

    def __init__(self, previous_ids: Mapping[str, Sequence[str]]) -> None:
        self.previous_ids: dict[str, tuple[str, ...]] = {
            tenant: tuple(dict.fromkeys(ids)) for tenant, ids in previous_ids.items() if ids
        }
        self.current_id: dict[str, str] = {old: tenant for tenant, ids in self.previous_ids.items() for old in ids}

    def apply(self, tenants: tuple[str, ...]) -> tuple[str, ...]:
        """If the list has several ids of one tenant, they were separate tenants then, each with its own charge.

        Only the newest of them becomes today's id. The others stay as they are, so no row is lost or counted twice.
        """
        if not self.current_id or self.current_id.keys().isdisjoint(tenants):
            return tenants
        present, renamed = set(tenants), {}
        for tenant, ids in self.previous_ids.items():
            newest = next((name for name in (tenant, *reversed(ids)) if name in present), tenant)
            renamed[newest] = tenant
        return tuple(renamed.get(name, name) for name in tenants)

    def apply_to_learnt(self, tenants: tuple[str, ...], known_ids: Collection[str]) -> tuple[str, ...] | None:
        """The same for a forecaster that has learnt under the previous ids `known_ids`.

        None if it must learn anew. That is when `previous_ids` came late: the forecaster took the tenant for a new
        one, and lacks its history.
        """
        renamed = self.apply(tenants)
        learnt = set(renamed)
        carried_over = set(tenants) - learnt
        for old, tenant in self.current_id.items():
            if tenant in learnt and old not in known_ids and old not in carried_over:
                return None
        return renamed


NO_RENAMES = Renames({})


def rename_faults(previous_ids: Mapping[str, Sequence[str]]) -> Iterator[tuple[tuple[str, str], str]]:
    """Each previous id that could mean two tenants: those two, and the cause. Every tenant must be a key."""
    claimed_by: dict[str, str] = {}
    for tenant, ids in previous_ids.items():
        for old in ids:
            other = claimed_by.setdefault(old, tenant)
            if old in previous_ids:
                whose = "its own id" if old == tenant else "the id of another tenant; an id cannot be used again"
                yield (tenant, old), f"the previous id {old!r} of {tenant!r} is {whose}"
            elif other != tenant:
                yield (tenant, other), f"{old!r} is a previous id of both {other!r} and {tenant!r}"
