"""How much of the pool a round heard, of the part that could have answered."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from bandmarket_runtime.arrays import Array, Mask

ENOUGH_HEARD = 0.95
"""A round that heard less than this share is not `converged`, whatever it proved of those who did answer."""


@dataclass(frozen=True)
class Hearing:
    online_tenants: int
    """Those whose agent was online at any time in the round."""
    heard_tenants: int
    """Of those, the ones whose agent replied in time."""
    heard_share: float
    """1, less the unheard ones' share of the cost of guaranteeing everything."""

    @classmethod
    def of(cls, online: Mask, heard: Mask, cost_shares: Array) -> Self:
        unheard_share = float(cost_shares[online & ~heard].sum())
        return cls(int(np.count_nonzero(online | heard)), int(np.count_nonzero(heard)), max(1 - unheard_share, 0.0))

    @property
    def enough(self) -> bool:
        return self.heard_share >= ENOUGH_HEARD

    @property
    def percent(self) -> int:
        """Rounded down, so that a share which is not enough never reads as 95%."""
        return math.floor(round(100 * self.heard_share, 9))
