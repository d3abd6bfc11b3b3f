"""The paper's two algorithms, as methods of a round on one link. Each asks a tenant one question at a time.

`Pricing` is Algorithm 1, equations (12) and (13): quote one price, and move it towards the marginal cost of the latest
answers. It is quick when utilities are strongly curved, and oscillates when tenants are sensitive to price. The paper
has no capacity; here the price level rises and falls with the excess over it.

`Bidding` is Algorithm 2, equations (14) and (15): name a portion, hear its marginal utility, and sell what is most
profitable. It is quick when utilities are nearly linear, and oscillates when they are strongly curved. Marginal
utilities can be astronomically large, so bids are capped; a tenant that would bid past the cap names the portion that
it wants at the cap instead, which keeps every answer a true point on its curve.
"""

import math
from dataclasses import replace

import numpy as np

from bandmarket_runtime.arrays import Array, Indices
from pricing.market import Market, Proposal
from pricing.provider import most_profitable

_AIM = 1 - 2e-5  # of the capacity: from above, the portions would never fit
_CAP = 4.0  # times the highest price that the tenant could be charged at the present level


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


class Bidding:
    """The `Method` that owns each tenant's smoothed bid. A tenant's first bid counts in full."""

    def __init__(self, market: Market, guess: Proposal, inertia: float) -> None:
        self._cost = market.cost
        self._inertia = inertia
        self._proposal = guess
        self._bids = np.zeros(len(market.upper))
        self._caps = np.zeros(len(market.upper))
        self._most = np.ones(len(market.upper))
        self._heard = np.zeros(len(market.upper), dtype=bool)

    def ask(self, tenants: Indices) -> Array:
        caps = _CAP * (self._cost.unit_cost + self._proposal.scarcity[0]) * self._cost.alone[tenants]
        self._caps[tenants] = caps
        return np.column_stack([self._proposal.portions[tenants], caps])

    def hear(self, tenants: Indices, prices: Array, portions: Array) -> None:
        # A tenant that would not take more even if it were paid to, as with a fixed portion, has named its most. That
        # says nothing of what less is worth to it, so its bid stays as it was.
        refuses = (prices[:, 0] < 0) & (prices[:, 0] <= -self._caps[tenants])
        self._most[tenants[refuses]] = portions[refuses, 0]
        tenants, prices = tenants[~refuses], prices[~refuses]
        weight = np.where(self._heard[tenants], self._inertia, 1)
        self._bids[tenants] += weight * (prices[:, 0] - self._bids[tenants])
        self._heard[tenants] = True

    def propose(self, market: Market) -> Proposal:
        market = replace(market, upper=np.clip(self._most, market.lower, market.upper))
        self._proposal = most_profitable(market, self._bids, self._proposal)
        return self._proposal

    def remember(self) -> None:
        """The paper's algorithms start afresh in each round."""
