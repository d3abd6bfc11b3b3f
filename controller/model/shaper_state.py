"""What the shaper's counters showed at its last reading, for the metrics, the API and the status page."""

from dataclasses import dataclass

from bandmarket_runtime.arrays import Array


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
