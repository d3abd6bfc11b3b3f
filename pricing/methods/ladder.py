"""The ladder: Algorithm 1's quote with nine prices instead of one.

The controller interpolates each tenant's answers, solves its own problem against those curves, and asks
again with finer rungs around the resulting price. The tenant is still a selfish price-taker; it only shows
more of its curve. Nothing is iterated to a fixed point, so nothing can oscillate.
"""

import numpy as np

from bandmarket_runtime.arrays import Array, Indices
from pricing.cost import NEGLIGIBLE_MBPS
from pricing.evidence import Evidence
from pricing.market import Market, Proposal
from pricing.provider import Curves, allocate

# The opening rungs, as shares of the way from the guessed price to the highest and the lowest possible one.
_OPENING = np.array([1, 0.4, 0.15, 0.05, 0, -0.05, -0.15, -0.4, -1])
# Later rungs divide the gap that the proposed price fell into.
_FINER = np.linspace(0.9, 0.1, len(_OPENING))
_SCARCE_REACH = 2.0  # where the capacity may bind, the opening reaches this many times the level
_WIDENING = 2.0  # off the ladder's end, new rungs reach this many times the distance to the nearest one
_MARGIN = 1e-4  # of a tenant's price without the pool: keeps the rungs apart when it has no variance
_BEYOND = 3.0  # above its top rung, a tenant is guessed to have left after this many times its price again


class Ladder:
    """The default `Method`. A rung is one quoted price.

    It owns only its latest proposal: the answers are in the `Evidence`, and `provider.allocate` solves against them.
    """

    def __init__(self, market: Market, evidence: Evidence, guess: Proposal) -> None:
        self._market = market
        self._evidence = evidence
        self._guess = self._proposal = guess
        self._scale = market.cost.unit_cost * np.maximum(market.cost.alone, NEGLIGIBLE_MBPS)

    def ask(self, tenants: Indices) -> Array:
        rungs = np.empty((len(tenants), len(_OPENING)))
        heard = self._evidence.counts[tenants] > 0
        for chosen, place in ((~heard, self._opening), (heard, self._finer)):
            if chosen.any():
                rungs[chosen] = place(tenants[chosen])
        return rungs

    def hear(self, tenants: Indices, prices: Array, portions: Array) -> None:
        """The evidence holds all that the ladder needs."""

    def propose(self, market: Market) -> Proposal:
        self._proposal = allocate(market, self._curves(), self._proposal)
        return self._proposal

    def _opening(self, tenants: Indices) -> Array:
        """Any price lies within c·(μ ± θσ) at the level c, and the rungs span that."""
        market, cost = self._market, self._market.cost
        scarce = self._guess.scarcity > 0 or cost.reservation(self._guess.portions) > market.capacity
        level = (cost.unit_cost + self._guess.scarcity) * (_SCARCE_REACH if scarce else 1)
        least, margin = 2 * cost.mean[tenants] - cost.alone[tenants], _MARGIN * self._scale[tenants]
        guess = self._guess.prices[tenants]
        up = level * cost.alone[tenants] + margin - guess
        down = guess - np.minimum(cost.unit_cost * least, level * least) + margin
        exact = guess[:, None] + _OPENING * np.where(_OPENING > 0, up[:, None], down[:, None])
        # To six digits, since the time of a large round goes into writing and reading numbers.
        digits = 10 ** (5 - np.floor(np.log10(self._scale[tenants, None])))
        rungs: Array = np.rint(exact * digits) / digits
        return rungs

    def _finer(self, tenants: Indices) -> Array:
        """Rungs between the two known prices on either side of the proposed one."""
        known, price = self._evidence.prices[tenants], self._proposal.prices[tenants, None]
        above = np.where(known > price, known - price, np.inf).min(axis=1, initial=np.inf)
        below = np.where(known <= price, price - known, np.inf).min(axis=1, initial=np.inf)
        # Off either end of the ladder the gap is open, and the rungs reach out in proportion to the distance.
        reach = _WIDENING * np.minimum(above, below) + _MARGIN * self._scale[tenants]
        above, below = np.where(np.isinf(above), reach, above), np.where(np.isinf(below), reach, below)
        rungs: Array = price - below[:, None] + _FINER * (above + below)[:, None]
        return rungs

    def _curves(self) -> Curves:
        """The answers. Under a capacity, a guess of where each tenant leaves leads them, so that a price fits."""
        prices, portions = self._evidence.prices, self._evidence.portions
        # Rows are padded on the left, so the highest price that a tenant answered is `counts` from the end.
        rows, first = np.arange(len(prices)), -np.maximum(self._evidence.counts, 1)
        top = np.nan_to_num(prices[rows, first], posinf=0)
        if self._market.capacity == np.inf:  # flat instead: the solver can set aside all who never move
            return Curves(np.minimum(prices, top[:, None]), np.maximum(portions, portions[rows, first, None]))
        leaves = np.maximum(top, 0) + _BEYOND * np.maximum(top, self._scale)
        return Curves(
            np.column_stack([leaves, np.minimum(prices, leaves[:, None])]),
            np.column_stack([self._market.lower, portions]),
        )
