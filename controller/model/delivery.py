"""What tenants wanted and what they received. While a link is full, the two differ.

    demand      what a tenant would have sent
    promised    its portion of that demand
    delivered   what it did send

A tenant is *short* in a period if it was throttled, and delivered is below promised.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from bandmarket_runtime.arrays import Array, Indices, Mask

SHORT_TOLERANCE = 0.01
"""Up to this share below the promise does not count as short: counters and estimates are no more exact than that."""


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


@dataclass(frozen=True, eq=False, kw_only=True)
class Delivery:
    """The record of one period: means in Mbit/s, in the order of its reservation's tenants. NaN is not measured."""

    demand: Array
    known: Indices
    """As a `Known`."""
    promised: Array
    delivered: Array
    throttled: Mask
    """At any time in the period."""

    @cached_property
    def short(self) -> Mask:
        return self.throttled & (self.delivered < (1 - SHORT_TOLERANCE) * self.promised)

    @cached_property
    def undelivered(self) -> Array:
        """By how much each tenant fell below its promise because it was throttled."""
        return np.where(self.throttled, np.maximum(self.promised - self.delivered, 0), 0)
