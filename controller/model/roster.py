"""Who is in the pool: the order of tenants in every array, the agent that speaks for each, and their earlier ids.

Figures per tenant are plain arrays, with a list of ids beside them. The ledger, the saved forecaster and what is in
memory at a reload all hold such lists as they were at the time. Two steps bring one up to date:

    Renames.apply   turns the list into today's ids. Its order stays, so the arrays beside it need no change
    Alignment       reorders those arrays to follow today's `Roster`, and fills in for the tenants that are new
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from bandmarket_runtime.arrays import Array, Indices, Mask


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


class Roster:
    """A tenant's *row* is its place in `tenants`. `agents` gives each agent's rows."""

    def __init__(
        self,
        tenants: Sequence[str],
        agents: Sequence[str | None],
        renames: Renames = NO_RENAMES,
        previous_agents: Mapping[str, str] | None = None,
    ) -> None:
        """`agents[i]` speaks for `tenants[i]`. A tenant with no agent has None."""
        self.tenants = tuple(tenants)
        self.renames = renames
        self.previous_agents = previous_agents or {}
        members: dict[str, list[int]] = defaultdict(list)
        for index, agent in enumerate(agents):
            if agent is not None:
                members[agent].append(index)
        self.agents: dict[str, Indices] = {agent: np.array(rows) for agent, rows in members.items()}
        self.agent_of = tuple(agents)
        self.has_agent: Mask = np.array([agent is not None for agent in agents])
        self._agent_names = list(self.agents)
        # All rows, one agent's after another's, so that `by_agent` needs no loop over tenants.
        self._grouped = np.concatenate([np.zeros(0, np.intp), *self.agents.values()])
        self._group_ends = np.cumsum([len(rows) for rows in self.agents.values()], dtype=np.intp)
        self._names = np.array(tenants, dtype=object)

    @cached_property
    def position(self) -> dict[str, int]:
        return {tenant: row for row, tenant in enumerate(self.tenants)}

    def by_agent(self, tenants: Mask) -> Iterator[tuple[str, Indices]]:
        """Each agent that has any of these tenants, with their rows."""
        places = np.flatnonzero(tenants[self._grouped])
        rows, ends = self._grouped[places], np.searchsorted(places, self._group_ends)
        starts = np.concatenate([[0], ends[:-1]])
        for agent in np.flatnonzero(starts < ends).tolist():
            yield self._agent_names[agent], rows[starts[agent] : ends[agent]]

    def speaks_for(self, agent: str, rows: Indices) -> Mask:
        """Which of these rows are the agent's tenants. A row of -1 is nobody's."""
        own = self.agents[agent]  # in rising order
        return np.asarray(own.take(own.searchsorted(rows), mode="clip") == rows)

    def per_agent(self, combine: np.ufunc, values: Array) -> Array:
        """The tenants' values, combined for each agent in the order of `agents`."""
        starts = np.concatenate([[0], self._group_ends])[:-1]
        combined: Array = combine.reduceat(values[self._grouped], starts)
        return combined

    def tenants_of(self, agents: Collection[str]) -> Mask:
        chosen = np.array([agent in agents for agent in self.agents], dtype=bool)
        tenants = np.zeros(len(self.tenants), dtype=bool)
        tenants[self._grouped] = np.repeat(chosen, np.diff(self._group_ends, prepend=0))
        return tenants

    def names(self, rows: Indices) -> list[str]:
        names: list[str] = self._names[rows].tolist()
        return names


def rows_among(tenants: Sequence[str], wanted: Sequence[str]) -> Indices:
    """The row of each of the `wanted` among `tenants`, or -1 for one that is not there."""
    position = {tenant: row for row, tenant in enumerate(tenants)}
    return np.array([position.get(tenant, -1) for tenant in wanted], dtype=np.intp)


class Alignment:
    """Reorders arrays that follow `tenants` to follow `onto`. The costly matching of names is done once."""

    def __init__(self, tenants: Sequence[str], onto: Sequence[str]) -> None:
        self._rows: Indices | None = None
        if tenants is not onto and tenants != onto:
            self._rows = rows_among(tenants, onto)

    def __call__(self, values: Array, missing: float = np.nan) -> Array:
        return values if self._rows is None else np.append(values, missing)[self._rows]  # row -1 picks `missing`


def realign(values: Array, tenants: Sequence[str], onto: Sequence[str], missing: float = np.nan) -> Array:
    """An `Alignment` of one array."""
    return Alignment(tenants, onto)(values, missing)
