"""Algorithm 2: name a portion, hear its marginal utility, and sell what is most profitable, (14) and (15).

It is quick when utilities are nearly linear, and oscillates when they are strongly curved. Marginal
utilities can be astronomically large, so bids are capped; a tenant that would bid past the cap names the
portion that it wants at the cap instead, which keeps every answer a true point on its curve.
"""

from dataclasses import replace

import numpy as np

from bandmarket_runtime.arrays import Array, Indices
from pricing.market import Market, Proposal
from pricing.provider import most_profitable

_CAP = 4.0  # times the highest price that the tenant could be charged at the present level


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
