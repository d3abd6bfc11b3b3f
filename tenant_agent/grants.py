"""The grants that an agent holds. Each is a lease: outside its own period it is worth nothing.

`AgentCore` takes a grant that arrives through three steps:

    GrantParts          a large one comes in parts, which are put together
    without_spare_ids   a renamed tenant may be listed twice, and one of its rows is dropped
    Leases              keeps it beside its neighbours in time, and says what is in force at an instant

There is no clock here: callers give the time.
"""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from msgspec import structs

from bandmarket_protocol.messages import Grant, rows_of
from bandmarket_protocol.sizes import join

_KEPT = 3  # the running period, the next one, and one to spare for a clock that is behind


@dataclass(frozen=True, kw_only=True)
class Lease:
    """One tenant's part of a grant."""

    tenant: str
    period_start: datetime
    expires_at: datetime
    portion: float
    """The guaranteed share of the tenant's demand."""
    rate_mbps: float
    """The tenant's part of the pooled reservation."""
    price: float
    charge: float
    answered: bool
    """False if the controller chose the portion without an answer from this agent."""


class GrantParts:
    """Joins the parts of a large grant. They come in order; if one is lost, none is used until all are sent again."""

    def __init__(self) -> None:
        self._parts: list[Grant] = []

    def whole(self, grant: Grant) -> Grant | None:
        """None until the last part has come."""
        if grant.parts == 1:
            return grant
        if grant.part == 1:
            self._parts = []
        first = self._parts[0] if self._parts else grant
        same_grant = (first.period_start, first.fence, first.parts) == (grant.period_start, grant.fence, grant.parts)
        if same_grant and grant.part == len(self._parts) + 1:
            self._parts.append(grant)
            if grant.part == grant.parts:
                parts, self._parts = self._parts, []
                return structs.replace(join(parts), part=1, parts=1)
        return None


def without_spare_ids(grant: Grant, hosted: Collection[str]) -> Grant:
    """A renamed tenant may have a row under each of its ids. It is charged once, so only the hosted one is kept."""
    if not grant.renamed or set(grant.renamed.values()).isdisjoint(grant.tenants):
        return grant
    # The old ids are the spare ones, except for a tenant that is hosted only under an old id: then the new one is.
    old_id_in_use = {new: old for old, new in grant.renamed.items() if old in hosted and new not in hosted}
    spare = (grant.renamed.keys() - old_id_in_use.values()) | old_id_in_use.keys()
    rows = [row for row, tenant in enumerate(grant.tenants) if tenant not in spare]
    return structs.replace(grant, **rows_of(grant, rows))


class _HeldGrant(NamedTuple):
    grant: Grant
    row_of_tenant: dict[str, int]


class Leases:
    """The few grants around the present, by the start of their period."""

    def __init__(self) -> None:
        self._grants: dict[datetime, _HeldGrant] = {}

    def add(self, grant: Grant, now: datetime) -> bool:
        """Keep a grant, even an expired one: clocks step back. Returns False if it changes nothing."""
        held = self._grants.get(grant.period_start)
        # Each new leader of a pool has a higher fence, so a lower one comes from a controller that was replaced.
        if held and (held.grant == grant or held.grant.fence > grant.fence):
            return False
        rows = {tenant: row for row, tenant in enumerate(grant.tenants)}
        grants = self._grants | {grant.period_start: _HeldGrant(grant, rows)}
        # The nearest stay, not the newest: a controller whose clock was wrong must not push out the running lease.
        nearest = sorted(grants, key=lambda start: abs(start - now))[:_KEPT]
        # A new dict each time, since the metrics read it from another thread.
        self._grants = {start: grants[start] for start in nearest}
        return True

    @property
    def grants(self) -> list[Grant]:
        return [held.grant for held in self._grants.values()]

    def at(self, instant: datetime, tenant: str) -> Lease | None:
        for grant, rows in self._grants.values():
            if grant.period_start <= instant < grant.expires_at and tenant in rows:
                row = rows[tenant]
                return Lease(
                    tenant=tenant,
                    period_start=grant.period_start,
                    expires_at=grant.expires_at,
                    portion=grant.portions[row],
                    rate_mbps=grant.rates_mbps[row],
                    price=grant.prices[row],
                    charge=grant.charges[row],
                    answered=grant.answered[row],
                )
        return None

    def all_at(self, instant: datetime, tenants: Iterable[str]) -> dict[str, Lease]:
        """Leaves out the tenants that have none."""
        leases = {tenant: self.at(instant, tenant) for tenant in tenants}
        return {tenant: lease for tenant, lease in leases.items() if lease}

    def next_change(self, now: datetime) -> datetime | None:
        """When a grant next begins or ends."""
        edges = (edge for grant, _ in self._grants.values() for edge in (grant.period_start, grant.expires_at))
        return min((edge for edge in edges if edge > now), default=None)
