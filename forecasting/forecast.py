"""What is expected of one period's demand: the μ, Σ and θ that the reservation K(x) = μᵀx + θ·√(xᵀΣx) is made of.

A `Forecast` covers all tenants, and `on_link` cuts it down to the traffic on one link. It needs no forecaster:
`without_history` makes one from the tenants' expected demand, and `rearranged` from an earlier forecast.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from statistics import NormalDist
from typing import Self

import numpy as np

from bandmarket_runtime.arrays import Array, Indices
from pricing.crossing import Crossing

UNKNOWN_SD_SHARE = 0.5
"""A tenant without history gets this share of its expected demand as its deviation."""
TINY = 1e-100
"""Guards a division. It is far below any traffic, so results do not depend on the unit."""


class Basis(IntEnum):
    """What a tenant's forecast rests on. The ledger stores these numbers."""

    MODEL = 0
    NO_HISTORY = 1
    SHORT_HISTORY = 2
    STALE = 3
    CONSTANT = 4
    UNFITTED = 5
    BOOKED = 6
    """Set by the controller, never by the forecaster."""
    LET_GO = 7
    """Also set by the controller: the tenant has long stopped being measured, and nothing is expected of it."""


def gaussian_theta(epsilon: float) -> float:
    return NormalDist().inv_cdf(1 - epsilon)


@dataclass(frozen=True, eq=False)
class Forecast:
    """Means in Mbit/s, the covariance Σ = factors·factorsᵀ + diag(diagonal), and the safety factor θ."""

    mean: Array
    factors: Array
    diagonal: Array
    theta: float
    basis: Indices
    link_thetas: Mapping[str, float] = field(default_factory=dict)
    """By id. A link that is not here has the pool's θ."""
    allowance_factors: int = 0
    """How many of the last factors are *allowances*: margins for new or stale tenants, divided by θ."""
    allowance_variance: Array | None = None
    """The part of the diagonal that is an allowance, as for a booked tenant."""

    def on_link(self, link: str, crossing: Crossing) -> "Forecast":
        """Of the traffic on one link, with a row for each tenant that crosses it.

        An allowance stands for so many Mbit/s whatever θ is, so it is scaled from the pool's θ to the link's.
        """
        theta = self.link_thetas.get(link, self.theta)
        factors, diagonal = crossing.carried(self.factors), crossing.carried_variance(self.diagonal)
        scale = self.theta / theta
        if self.allowance_factors:
            scales = np.ones(factors.shape[1])
            scales[-self.allowance_factors :] = scale
            factors = factors * scales
        if self.allowance_variance is not None:
            diagonal = diagonal + (scale**2 - 1) * crossing.carried_variance(self.allowance_variance)
        return Forecast(crossing.carried(self.mean), factors, diagonal, theta, self.basis[crossing.tenants])

    def rearranged(self, rows: Indices, expected: Array, epsilon: float) -> Self:
        """For other tenants. `rows` gives each one's place in this forecast, or -1 for one that is new."""
        new, unknown = rows < 0, self.without_history(expected, epsilon)
        # The newcomers' factor is scaled so that their margin is the Gaussian one, whatever θ is.
        newcomers = unknown.factors * new[:, None] * (unknown.theta / self.theta)
        allowed = self.allowance_variance
        return type(self)(
            mean=np.where(new, expected, self.mean[rows]),
            factors=np.hstack([self.factors[rows] * ~new[:, None], newcomers]),
            diagonal=np.where(new, 0, self.diagonal[rows]),
            theta=self.theta,
            basis=np.where(new, unknown.basis, self.basis[rows]),
            link_thetas=self.link_thetas,
            allowance_factors=self.allowance_factors + 1,
            allowance_variance=None if allowed is None else np.where(new, 0, allowed[rows]),
        )

    @classmethod
    def without_history(cls, expected: Array, epsilon: float) -> Self:
        """Wide, and fully correlated: nothing shows yet that pooling these tenants saves anything."""
        factors, basis = UNKNOWN_SD_SHARE * expected[:, None], np.full(len(expected), Basis.NO_HISTORY)
        return cls(expected, factors, np.zeros_like(expected), gaussian_theta(epsilon), basis)
