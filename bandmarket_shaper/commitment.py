"""What a shaper is told: the promises of one period. It is plain data, with no price in it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from bandmarket_runtime.arrays import Array
from bandmarket_shaper.links import LinkTree


@dataclass(frozen=True, eq=False, kw_only=True)
class Commitment:
    """Bandwidth is in Mbit/s. Every array but `floors` follows `tenants`."""

    period: str = ""
    """Its name in the log."""
    links: LinkTree
    floors: Array
    """What best effort keeps of each link, as far as the committed rates leave that much."""
    tenants: tuple[str, ...]
    previous_ids: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """Of renamed tenants, oldest first, so that what was learnt of them is kept."""
    portions: Array
    rates: Array
    """The committed rates. They add up to K, and fit on every link."""
    forecast: Array
    expected: Array
    max_mbps: Array
    """Infinite for a tenant that has none."""
    limits: Array | float = math.inf
    """The speed of each tenant's plan."""
    booked: Array | float = 0.0
    """The forecast of each tenant that has a booking. That much is credible, whatever else is expected of it."""
