"""The grants that an agent holds. Each is a lease: outside its own period it is worth nothing."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from bandmarket_protocol.messages import Grant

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


class _HeldGrant(NamedTuple):
    grant: Grant
    row_of_tenant: dict[str, int]


class Leases:
    """The few grants around the present, by the start of their period.

    `AgentCore` adds each grant that arrives, and asks what is in force. There is no clock here: callers give the time.
    """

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
