"""What a shaper gives back: each tenant's demand and delivery over an interval, and the state of its counters."""

from dataclasses import dataclass
from enum import IntEnum

from bandmarket_runtime.arrays import Array, Indices


class Known(IntEnum):
    """How a tenant's demand is known. The ledger stores these numbers."""

    MEASURED = 0
    """Nothing held the tenant back, so its traffic was its demand."""
    COUNTED = 1
    """What it sent plus what the shaper dropped: its senders do not back off."""
    PROBED = 2
    """What it sent while its limit was briefly lifted."""
    LOWER_BOUND = 3
    """It was throttled, and wanted at least this much."""
    UNMEASURED = 4


@dataclass(frozen=True, eq=False)
class ShaperSample:
    """Each tenant's demand and delivery in Mbit/s, over one interval of the shaper."""

    tenants: tuple[str, ...]
    seconds: float
    demand: Array
    credible: Array
    """As much of the demand as may be learnt. It is less for a tenant that may be greedy, lest K run away."""
    delivered: Array
    known: Indices
    """As a `Known`. Anything but MEASURED means that the tenant was throttled."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ShaperState:
    """Bytes and packets are the kernel's own counts since a class was made. Every array follows `tenants`."""

    link_full: bool
    unmatched_mbps: float
    """Traffic that matched no tenant, and so was sent as best effort."""
    probe_mbps: float
    """What probes take from best effort just now."""
    tenants: tuple[str, ...]
    sent_bytes: Array
    dropped_packets: Array
    backlog_bytes: Array
    unmatched_bytes: float
    unmatched_dropped_packets: float
    unmatched_backlog_bytes: float
