"""The mathematical side of a round: whom to ask, what to ask, and the best decision proven so far.

It knows tenants by index, and nothing of agents, messages or time. Answers may come in any order and
any grouping. A tenant that has not answered takes part by its standing `orders`, and counts in K.

`methods` chooses the questions and the proposals, and `certificate` judges them.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from bandmarket_runtime.arrays import Array, Indices, Mask
from pricing import methods
from pricing.certificate import TOLERANCE, Certificate, certify
from pricing.charging import ACCEPTED_REGRET, charged_prices
from pricing.evidence import Evidence
from pricing.market import Market, Proposal
from pricing.methods.last_curves import CurveMemory
from pricing.methods.method import MethodName
from pricing.orders import Orders
from pricing.provider import clear_orders

_IGNORED_SHARE = 0.2
"""The smallest regrets are left alone as long as they add up to less than this share of the tolerance."""
_MOST_CONFIRMATIONS = 3
"""How often a proven round asks again, so that small tenants too accept the scarcity price."""

ORDER_SHARES = np.array([1, 0.75, 0.5, 0.25])
"""The parts of a tenant's portion for which its answers are remembered, to become its standing orders."""


@dataclass(frozen=True, eq=False)
class Decision:
    """Portions that are safe to commit, with their prices (β + λ)·∇K(x) and their proven gap."""

    portions: Array
    prices: Array
    """Less than that for a tenant that did not accept the scarcity price; see `charging`."""
    list_prices: Array
    """β·∇K(x): the part of the prices that pays for the reservation."""
    scarcity: float
    reserved_mbps: float
    answered: Mask
    gap: float
    overbooked: bool
    """The minimum portions alone exceeded the capacity, and were scaled down to it."""
    orders_cut: bool
    """Some standing orders gave way to the capacity."""
    accepted: Array | None
    """Under a capacity: the highest price that each answer accepts for each of ORDER_SHARES of the tenant's portion."""

    @property
    def converged(self) -> bool:
        return self.gap <= TOLERANCE


class Negotiation:
    """Owns the evidence, the method and the `best` decision of one round.

    The controller's round calls `ask` for the `wanted` tenants, `hear` with their answers, and `reprice`, until
    nobody is wanted or time runs out. `best` is safe to commit at any moment, even before the first answer.
    """

    def __init__(
        self,
        market: Market,
        held: Array,
        method: MethodName,
        *,
        inertia: float = 0.5,
        scarcity: float = 0.0,
        orders: Orders | None = None,
        memory: CurveMemory | None = None,
    ) -> None:
        """A tenant without an answer orders its `held` portion at the list price, and beyond that its `orders`.

        `held` and `scarcity` are also the first guess at the result.
        """
        self.market = market
        self.method = method
        self._held = np.clip(held, market.lower, market.upper)
        self._orders = orders or Orders.none(len(held))
        self._evidence = Evidence(market.lower, market.upper)
        level = min(market.cost.unit_cost + scarcity, market.highest_level)
        guess = Proposal(
            self._held, level * market.cost.marginal_reservation(self._held), level - market.cost.unit_cost
        )
        self._method = methods.start(method, market, self._evidence, guess, inertia, memory or CurveMemory())
        self._remembers = memory is not None
        self._answered = np.zeros(len(held), dtype=bool)
        self._excluded = np.zeros(len(held), dtype=bool)
        self._latest = self._held
        self._times_at_highest = self._confirmations = 0
        self.wanted = np.ones(len(held), dtype=bool)
        """The tenants whose next answer still matters."""
        self.gaps: list[float] = []
        """The best gap after each repricing."""
        self.step = 0.0
        """The largest change of a portion in the last repricing."""
        self.best = self._without_answers(self._present_market())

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
        market = self._present_market()
        self.wanted = ~self._answered & ~self._excluded
        if market.overbooked or not self._answered.any():
            self.best = self._without_answers(market)
            return
        proposal = self._method.propose(market)
        certificate = self._certify(market, proposal)
        # Gaps compare only among proposals for the same tenants. Of two that are proven, the later is more accepted.
        good_enough = max(self.best.gap, TOLERANCE) if self._confirmations else self.best.gap
        if certificate.gap <= good_enough or not np.array_equal(self._answered, self.best.answered):
            self.best = self._decision(market, proposal, certificate.gap)
        self.step = float(np.abs(proposal.portions - self._latest).max())
        self._latest = proposal.portions
        self.gaps.append(self.best.gap)
        if self.best.converged:
            self.wanted |= self._worth_confirming()
        elif not self._priced_out(proposal):
            self.wanted |= self._worth_asking(certificate)

    def finish(self) -> None:
        """Leave this round's answers in the `memory`."""
        if self._remembers and self._answered.any():
            self._method.remember()

    def _present_market(self) -> Market:
        return self.market.with_orders(~self._answered, self._held, self._orders)

    def _certify(self, market: Market, proposal: Proposal) -> Certificate:
        """The proof is over the tenants that answered, with the standing orders as the proposal fills them."""
        certificate = certify(market.holding(~self._answered, proposal.portions), self._evidence, proposal)
        if not self._orders_cut(proposal.portions):
            return certificate
        # Orders may give way only to a capacity that is used up.
        unused = max(market.capacity - market.cost.reservation(proposal.portions), 0)
        return replace(certificate, gap=certificate.gap + market.cost.unit_cost * unused / market.cost.full_cost)

    def _orders_cut(self, portions: Array) -> bool:
        return bool((~self._answered & (portions < self._held - 1e-9)).any())

    def _worth_confirming(self) -> Mask:
        """The tenants whose answers leave open whether they accept their price. The proof can afford to ignore them."""
        best, cost = self.best, self.market.cost
        if best.scarcity == 0 or self._confirmations == _MOST_CONFIRMATIONS:
            return np.zeros_like(self._answered)
        asked = best.list_prices * (1 + best.scarcity / cost.unit_cost)
        unsure = self._answered & (best.portions > self.market.lower) & (self._accepted(best.portions, asked) < asked)
        self._confirmations += bool(unsure.any())
        return np.asarray(unsure)

    def _accepted(self, portions: Array, asked: Array) -> Array:
        """The highest price that each tenant's answers accept for its portion."""
        regrets = self._evidence.regrets(np.arange(len(portions)), portions, asked)
        return np.where(regrets <= ACCEPTED_REGRET * np.abs(asked) * portions, asked, self._evidence.accepted(portions))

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

    def _without_answers(self, market: Market) -> Decision:
        """With nothing to negotiate, the standing orders clear the market. Minimum portions may have to be cut."""
        if market.overbooked:
            return self._decision(
                market, Proposal(market.ration(market.lower), market.cost.unit_cost * market.cost.mean)
            )
        return self._decision(market, clear_orders(market))

    def _decision(self, market: Market, proposal: Proposal, gap: float = math.inf) -> Decision:
        cost, portions = market.cost, proposal.portions
        level, marginal = cost.unit_cost + proposal.scarcity, cost.marginal_reservation(portions)
        prices = level * marginal
        if not portions.any():  # of K's subgradients at 0, take the one that clears
            prices, marginal = proposal.prices, proposal.prices / level
        list_prices = cost.unit_cost * marginal
        accepted = None
        if market.capacity < math.inf:
            by_answers = self._accepted(portions, prices)
            accepted = np.column_stack([self._evidence.accepted(share * portions) for share in ORDER_SHARES])
            accepted = np.maximum(accepted, np.minimum(by_answers, prices)[:, None])
            if proposal.scarcity > 0:
                highest = np.where(self._answered, by_answers, self._orders.accepted(portions, marginal))
                prices = charged_prices(prices, list_prices, highest, portions, market.lower)
        return Decision(
            portions=portions,
            prices=prices,
            list_prices=list_prices,
            scarcity=proposal.scarcity,
            reserved_mbps=cost.reservation(portions),
            answered=self._answered.copy(),
            gap=gap,
            overbooked=market.overbooked,
            orders_cut=self._orders_cut(portions),
            accepted=accepted,
        )
