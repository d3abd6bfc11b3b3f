"""The `[prometheus]` table of the configuration."""

from datetime import timedelta
from typing import Annotated, Literal

from msgspec import Meta

from bandmarket_runtime.durations import Duration
from controller.remote import Remote

MBPS_PER_UNIT = {"bytes/s": 8e-6, "bit/s": 1e-6, "kbit/s": 1e-3, "Mbit/s": 1.0, "Gbit/s": 1e3}


class PrometheusSettings(Remote, frozen=True, kw_only=True):
    query: Annotated[str, Meta(min_length=1)]
    unit: Literal["bytes/s", "bit/s", "kbit/s", "Mbit/s", "Gbit/s"]
    tenant_label: str = "tenant"
    step: Duration | None = None
    throttled_query: Annotated[str, Meta(min_length=1)] | None = None
    """Above 0 for a tenant while someone else's shaper throttles it."""

    def step_within(self, period: timedelta) -> timedelta:
        """The time between samples: by default a tenth of the period, if that is a whole number of milliseconds."""
        tenth = period / 10
        return self.step or (period if tenth % timedelta(milliseconds=1) else tenth)
