"""What several of the API's documents have in common."""

from typing import Any

from controller.model.period import iso
from controller.model.reservation import Summary

Document = dict[str, Any]


def reservation_fields(summary: Summary) -> Document:
    return {
        "period_start": iso(summary.period.start),
        "period_end": iso(summary.period.end),
        "status": summary.status,
        "reserved_mbps": summary.total.reserved_mbps,
        "unpooled_mbps": summary.unpooled_mbps,
        "forecast_mbps": summary.total.forecast_mbps,
    }


def class_counters(sent_bytes: float, dropped_packets: float, backlog_bytes: float) -> Document:
    return {"sent_bytes": int(sent_bytes), "dropped_packets": int(dropped_packets), "backlog_bytes": int(backlog_bytes)}
