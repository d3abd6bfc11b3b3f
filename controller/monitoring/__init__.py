"""The HTTP listener: the status page, the read-only API under it, metrics and probes. See docs/status-page.md."""

from controller.monitoring.server import serving

__all__ = ["serving"]
