"""The mathematical side of a round: whom to ask, what to ask, and the best decision proven so far.

It knows tenants by index, and nothing of agents, messages or time. Answers may come in any order and
any grouping. A tenant that has not answered is held at its given portion, and counted in K.

`methods` chooses the questions and the proposals, and `certificate` judges them.
"""

import math
from dataclasses import dataclass

import numpy as np

from bandmarket_runtime.arrays import Array, Indices, Mask
from pricing import methods
from pricing.certificate import TOLERANCE, Certificate, certify
from pricing.evidence import Evidence
from pricing.market import Market, Proposal
from pricing.methods.method import MethodName

_IGNORED_SHARE = 0.2
"""The smallest regrets are left alone as long as they add up to less than this share of the tolerance."""


@dataclass(frozen=True, eq=False)
class Decision:
    """Portions that are safe to commit, with their prices (β + λ)·∇K(x) and their proven gap."""

    portions: Array
    prices: Array
    scarcity: float
    reserved_mbps: float
    answered: Mask
    gap: float
    overbooked: bool
    """The fixed portions alone exceeded the capacity, and were scaled down to it."""

    @property
    def converged(self) -> bool:
        return self.gap <= TOLERANCE


class Negotiation:
    """Owns the evidence, the method and the `best` decision of one round.

    The controller's round calls `ask` for the `wanted` tenants, `hear` with their answers, and `reprice`, until
    nobody is wanted or time runs out. `best` is safe to commit at any moment, even before the first answer.
    """

    def __init__(
        self, market: Market, held: Array, method: MethodName, *, inertia: float = 0.5, scarcity: float = 0.0
    ) -> None:
        """`held` and `scarcity` are also the first guess at the result."""
        self.market = market
        self.method = method
        self._held = np.clip(held, market.lower, market.upper)
        self._evidence = Evidence(market.lower, market.upper)
        level = min(market.cost.unit_cost + scarcity, market.highest_level)
        guess = Proposal(
            self._held, level * market.cost.marginal_reservation(self._held), level - market.cost.unit_cost
        )
        self._method = methods.start(method, market, self._evidence, guess, inertia)
        self._answered = np.zeros(len(held), dtype=bool)
        self._excluded = np.zeros(len(held), dtype=bool)
        self._latest = self._held
        self._times_at_highest = 0
        self.wanted = np.ones(len(held), dtype=bool)
        """The tenants whose next answer still matters."""
        self.gaps: list[float] = []
        """The best gap after each repricing."""
        self.step = 0.0
        """The largest change of a portion in the last repricing."""
        self.best = self._fixed_decision(market.holding(~self._answered, self._held))

    def ask(self, tenants: Indices) -> Array:
        return self._method.ask(tenants)

    def hear(self, tenants: Indices, prices: Array, portions: Array) -> int:
        """Take in answers. Tenants whose answers cannot be true are excluded; returns how many."""
        believed = self._evidence.add(tenants, prices, portions)
        self._method.hear(tenants[believed], prices[believed], portions[believed])
        self._answered[tenants] = True
        self.exclude(tenants[~believed])
        return int(np.count_nonzero(~believed))

    def exclude(self, tenants: Indices) -> None:
        """Hold these tenants for the rest of the round."""
        self._excluded[tenants] = True
        self._answered[tenants] = False

    def reprice(self) -> None:
        market = self.market.holding(~self._answered, self._held)
        self.wanted = ~self._answered & ~self._excluded
        if market.overbooked or not self._answered.any():
            self.best = self._fixed_decision(market)
            return
        proposal = self._method.propose(market)
        certificate = certify(market, self._evidence, proposal)
        # Gaps compare only among proposals for the same tenants.
        if certificate.gap <= self.best.gap or not np.array_equal(self._answered, self.best.answered):
            self.best = self._decision(market, proposal, certificate.gap)
        self.step = float(np.abs(proposal.portions - self._latest).max())
        self._latest = proposal.portions
        self.gaps.append(self.best.gap)
        if not (self.best.converged or self._priced_out(proposal)):
            self.wanted |= self._worth_asking(certificate)

    def _priced_out(self, proposal: Proposal) -> bool:
        """Whether demand exceeds the capacity at the highest price, time after time. More quotes cannot help then."""
        at_highest = self.market.cost.unit_cost + proposal.scarcity >= self.market.highest_level * (1 - 1e-9)
        self._times_at_highest = self._times_at_highest + 1 if at_highest and self.best.gap == math.inf else 0
        return self._times_at_highest > 2

    def _worth_asking(self, certificate: Certificate) -> Mask:
        """The tenants whose regrets make up the gap, leaving out the smallest."""
        matters = np.zeros_like(self._answered)
        regretting = np.flatnonzero(certificate.regrets)
        order = regretting[np.argsort(certificate.regrets[regretting])]
        matters[order] = np.cumsum(certificate.regrets[order]) > _IGNORED_SHARE * TOLERANCE * self.market.cost.full_cost
        return matters if matters.any() else self._answered  # no regret is to blame: the price level is

    def _fixed_decision(self, market: Market) -> Decision:
        """With nothing to negotiate, everyone gets its fixed portion, or what the capacity allows of it."""
        return self._decision(market, Proposal(market.ration(market.lower), market.cost.unit_cost * market.cost.mean))

    def _decision(self, market: Market, proposal: Proposal, gap: float = math.inf) -> Decision:
        cost, portions = market.cost, proposal.portions
        prices = (cost.unit_cost + proposal.scarcity) * cost.marginal_reservation(portions)
        return Decision(
            portions=portions,
            prices=prices if portions.any() else proposal.prices,  # of K's subgradients at 0, the one that clears
            scarcity=proposal.scarcity,
            reserved_mbps=cost.reservation(portions),
            answered=self._answered.copy(),
            gap=gap,
            overbooked=market.overbooked,
        )
