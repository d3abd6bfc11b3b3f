"""The ladder: Algorithm 1's quote with about ten prices instead of one.

The controller interpolates each tenant's answers, solves its own problem against those curves, and asks
again with finer rungs around the resulting price. The tenant is still a selfish price-taker; it only shows
more of its curve. Nothing is iterated to a fixed point, so nothing can oscillate. `last_curves` lets a round begin
where the one before it ended.
"""

from functools import cached_property

import numpy as np

from bandmarket_runtime.arrays import Array, Indices
from pricing.evidence import Evidence
from pricing.market import Curves, Market, Proposal
from pricing.methods.last_curves import CurveMemory, LastCurves
from pricing.provider import allocate, solver_for

# With no last answers, the first rungs are these shares of the way from the guessed price to the furthest ones.
_OPENING = np.array([1, 0.4, 0.15, 0.05, 0, -0.05, -0.15, -0.4, -1])
# With them, the rungs between the furthest two lie this many typical misses from the expected price.
_NEAR_EXPECTED = np.array([8, 4, 2, 0.8, 0, -0.8, -2, -4, -8])
_SCARCE_REACH = 2.0  # where the capacity may bind, the opening reaches this many times the level
_WIDENING = 2.0  # off the ladder's end, new rungs reach this many times the distance to the nearest one
_BEYOND = 3.0  # above its top rung, a tenant is guessed to have left after this many times its price again


class Ladder:
    """The default `Method`. A rung is one quoted price.

    It owns only its latest proposal: the answers are in the `Evidence`, and `provider.allocate` solves against them.
    """

    def __init__(self, market: Market, evidence: Evidence, guess: Proposal, memory: CurveMemory | None) -> None:
        self._market = market
        self._evidence = evidence
        self._guess = self._proposal = guess
        self._memory = memory
        self._last = memory.last if memory else None
        self._rungs = len(_NEAR_EXPECTED) + 2 if self._last else len(_OPENING)
        self._scale = market.network.price_scale
        self._solver = solver_for(market.network)
        self._margin = self._solver.rung_margin * self._scale
        # First rungs have six digits, since the time of a large round goes into writing and reading numbers.
        self._steps_per_unit: Array = 10 ** (5 - np.floor(np.log10(self._scale[:, None])))

    def ask(self, tenants: Indices) -> Array:
        rungs, heard = self._first_rungs[tenants], self._evidence.counts[tenants] > 0
        if heard.any():
            rungs[heard] = self._finer(tenants[heard])
        return rungs

    def hear(self, tenants: Indices, prices: Array, portions: Array) -> None:
        """The evidence holds all that the ladder needs."""

    def propose(self, market: Market) -> Proposal:
        self._proposal = allocate(market, self._curves(), self._proposal)
        return self._proposal

    def remember(self) -> None:
        if self._memory is None:
            return
        last = self._last or LastCurves.none(len(self._scale))
        highest, lowest = self._furthest
        miss = np.abs(self._proposal.prices - self._expected.prices) / ((highest - lowest) / 2)
        self._memory.last = last.updated(self._evidence.counts > 0, self._curves(), self._market.cost.mean, miss)

    @cached_property
    def _expected(self) -> Proposal:
        """Where the round ends if everyone answers as it last did. It is worked out when the first quote needs it."""
        if self._last:
            self._proposal = allocate(self._market, self._last.scaled(self._market, self._guess.portions), self._guess)
            return self._proposal
        return self._guess

    @cached_property
    def _furthest(self) -> tuple[Array, Array]:
        """Any price lies within c·(μ ± θσ) at the level c, and the first rungs span that."""
        network, guess, margin = self._market.network, self._guess, self._margin
        scarce = (guess.scarcity > 0) | (network.reservations(guess.portions) > network.capacities)
        levels = (network.unit_costs + guess.scarcity) * np.where(scarce, _SCARCE_REACH, 1)
        levels[scarce & (guess.scarcity == 0)] *= self._solver.newly_scarce_reach
        return network.highest_prices(levels) + margin, network.lowest_prices(levels) - margin

    @cached_property
    def _first_rungs(self) -> Array:
        (highest, lowest), expected = self._furthest, self._expected.prices
        if self._last is None:
            way = np.where(_OPENING > 0, (highest - expected)[:, None], (expected - lowest)[:, None])
            return self._rounded(expected[:, None] + _OPENING * way)
        near = expected[:, None] + _NEAR_EXPECTED * (self._last.typical_miss * (highest - lowest) / 2)[:, None]
        # Two rungs pin a jump down again, even one that is far from today's price. Otherwise it would be forgotten.
        jumped, values = self._last.jumps()
        outward = np.array([1, -1]) / self._steps_per_unit  # so that rounding keeps the jump between them
        near[:, [0, -1]] = np.where(
            jumped[:, None], values * self._market.cost.mean[:, None] + outward, near[:, [0, -1]]
        )
        return self._rounded(np.sort(np.column_stack([highest, near, lowest]))[:, ::-1])

    def _rounded(self, rungs: Array) -> Array:
        """Rungs that would coincide move one step apart, since `Evidence` takes in falling prices more quickly."""
        apart = np.arange(self._rungs)
        steps: Array = np.minimum.accumulate(np.rint(rungs * self._steps_per_unit) + apart, axis=1) - apart
        return steps / self._steps_per_unit

    def _finer(self, tenants: Indices) -> Array:
        """Rungs between the two known prices on either side of the proposed one."""
        known, price = self._evidence.prices[tenants], self._proposal.prices[tenants, None]
        above = np.where(known > price, known - price, np.inf).min(axis=1, initial=np.inf)
        below = np.where(known <= price, price - known, np.inf).min(axis=1, initial=np.inf)
        # Off either end of the ladder the gap is open, and the rungs reach out in proportion to the distance.
        reach = _WIDENING * np.minimum(above, below) + self._margin[tenants]
        above, below = np.where(np.isinf(above), reach, above), np.where(np.isinf(below), reach, below)
        if self._solver.rungs_above_top:
            top = np.where(np.isfinite(known), known - price, 0).max(axis=1, initial=0)
            least_named = self._evidence.portions[tenants, -self._evidence.counts[tenants]]
            above = np.where(
                self._proposal.portions[tenants] < least_named, np.maximum(top + self._margin[tenants], above), above
            )
        evenly = np.arange(self._rungs, 0, -1) / (self._rungs + 1)
        rungs: Array = price - below[:, None] + evenly * (above + below)[:, None]
        return rungs

    def _curves(self) -> Curves:
        """The answers. Under a capacity, a guess of where each tenant leaves leads them, so that a price fits."""
        prices, portions = self._evidence.prices, self._evidence.portions
        # Rows are padded on the left, so the highest price that a tenant answered is `counts` from the end.
        rows, first = np.arange(len(prices)), -np.maximum(self._evidence.counts, 1)
        top = np.nan_to_num(prices[rows, first], posinf=0)
        if not self._market.network.has_capacity:  # flat instead: the solver can set aside all who never move
            return Curves(np.minimum(prices, top[:, None]), np.maximum(portions, portions[rows, first, None]))
        leaves = np.maximum(top, 0) + _BEYOND * np.maximum(top, self._scale)
        return Curves(
            np.column_stack([leaves, np.minimum(prices, leaves[:, None])]),
            np.column_stack([self._market.lower, portions]),
        )
