"""The `[prometheus]` table of the configuration."""

import re
from datetime import timedelta
from typing import Annotated, Literal
from urllib.parse import urlencode

from msgspec import Meta, field

from bandmarket_runtime.config import Duration
from controller.remote import Remote

MBPS_PER_UNIT = {"bytes/s": 8e-6, "bit/s": 1e-6, "kbit/s": 1e-3, "Mbit/s": 1.0, "Gbit/s": 1e3}


class PrometheusSettings(Remote, frozen=True, kw_only=True):
    query: Annotated[str, Meta(min_length=1)]
    unit: Literal["bytes/s", "bit/s", "kbit/s", "Mbit/s", "Gbit/s"]
    tenant_label: str = "tenant"
    step: Duration | None = None
    throttled_query: Annotated[str, Meta(min_length=1)] | None = None
    """Above 0 for a tenant while someone else's shaper throttles it."""
    headers: dict[str, str] = field(default_factory=dict)
    params: dict[str, str | list[str]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, value in self.headers.items():
            if not re.fullmatch(r"[\w!#$%&'*+.^`|~-]+", name, re.ASCII) or not value.isprintable():
                raise ValueError(f"headers: {name!r} must be the name of a header, with one line of text as its value")
            if name.lower() == "authorization":
                raise ValueError("keep credentials out of headers: use username, or token_file or token_env")
            if name.lower() in ("content-type", "content-length", "transfer-encoding"):
                raise ValueError(f"headers: {name} is set by the controller")
        for name in self.params:
            if name in ("query", "start", "end", "step"):
                raise ValueError(f"params: {name} is set by the controller")

    @property
    def range_path(self) -> str:
        """`params` go into the URL, since a gateway in front of the store may not read the body."""
        return "/api/v1/query_range" + (f"?{urlencode(self.params, doseq=True)}" if self.params else "")

    def step_within(self, period: timedelta) -> timedelta:
        """The time between samples: by default a tenth of the period, if that is a whole number of milliseconds."""
        tenth = period / 10
        return self.step or (period if tenth % timedelta(milliseconds=1) else tenth)
