"""Algorithm 1: quote one price, and move it towards the marginal cost of the latest answers, (12) and (13).

It is quick when utilities are strongly curved, and oscillates when tenants are sensitive to price. The
paper has no capacity; here the price level rises and falls with the excess over it.
"""

import math

import numpy as np

from bandmarket_runtime.arrays import Array, Indices
from pricing.market import Market, Proposal

_AIM = 1 - 2e-5  # of the capacity: from above, the portions would never fit


class Pricing:
    """The `Method` that owns the level β + λ, each tenant's last quote, and the marginal cost that it moves towards."""

    def __init__(self, market: Market, guess: Proposal, inertia: float) -> None:
        self._inertia = inertia
        self._level = market.cost.unit_cost + float(guess.scarcity[0])
        self._position = 0.0  # on the market's path, which was made for these standing tenants:
        self._standing = np.zeros(0, dtype=bool)
        self._quoted = self._level * market.cost.alone
        self._target = self._quoted.copy()
        self._wanted = market.upper.copy()
        self._heard = np.zeros(len(market.upper), dtype=bool)

    def ask(self, tenants: Indices) -> Array:
        again = tenants[self._heard[tenants]]
        self._quoted[again] += self._inertia * (self._target[again] - self._quoted[again])
        return self._quoted[tenants, None]

    def hear(self, tenants: Indices, prices: Array, portions: Array) -> None:
        self._wanted[tenants] = portions[:, 0]
        self._heard[tenants] = True

    def propose(self, market: Market) -> Proposal:
        cost, wanted = market.cost, np.clip(self._wanted, market.lower, market.upper)
        if market.capacity < math.inf:
            path = market.path
            if not np.array_equal(path.standing, self._standing):  # another path, on which positions mean other levels
                self._standing, self._position = path.standing, path.position(self._level)
            # Bounded, so that one exchange moves the level by a factor of at most √2.
            load = min(max(cost.reservation(path.placed(self._position, wanted)) / (_AIM * market.capacity), 0.5), 2)
            self._position = min(max(self._position + self._inertia / 2 * math.log(load), 0), path.end)
            self._level, wanted = path.level(self._position), path.placed(self._position, wanted)
        self._target = self._level * cost.marginal_reservation(wanted)
        return Proposal(market.ration(wanted), self._target, np.array([self._level - cost.unit_cost]))

    def remember(self) -> None:
        """The paper's algorithms start afresh in each round."""
