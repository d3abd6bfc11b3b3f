"""The grants that an agent holds. Each is a lease: outside its own period it is worth nothing."""

from dataclasses import dataclass
from datetime import datetime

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


class Leases:
    def __init__(self) -> None:
        self._grants: dict[datetime, tuple[Grant, dict[str, int]]] = {}

    def add(self, grant: Grant, now: datetime) -> bool:
        """Keep a grant, even an expired one: clocks step back. Returns False if it is held already, or outranked."""
        held = self._grants.get(grant.period_start)
        if held and (held[0] == grant or held[0].fence > grant.fence):
            return False
        rows = {tenant: row for row, tenant in enumerate(grant.tenants)}
        grants = self._grants | {grant.period_start: (grant, rows)}
        # The nearest stay, not the newest: a controller whose clock was wrong must not push out the running lease.
        nearest = sorted(grants, key=lambda start: abs(start - now))[:_KEPT]
        # A new dict each time, since the metrics read it from another thread.
        self._grants = {start: grants[start] for start in nearest}
        return True

    def at(self, instant: datetime, tenant: str) -> Lease | None:
        for grant, rows in self._grants.values():
            if grant.period_start <= instant < grant.expires_at and (row := rows.get(tenant)) is not None:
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

    def next_change(self, now: datetime) -> datetime | None:
        """When a grant next begins or ends."""
        edges = (edge for grant, _ in self._grants.values() for edge in (grant.period_start, grant.expires_at))
        return min((edge for edge in edges if edge > now), default=None)
