"""The mathematical side of a round: whom to ask, what to ask, and the best decision proven so far.

It knows tenants by index, and nothing of agents, messages or time. Answers may come in any order and
any grouping. A tenant that has not answered takes part by its standing `orders`, and counts in K.

One exchange goes like this:

    ask       one of the `methods` chooses the questions for the tenants that are wanted
    hear      the answers go into the `evidence`; a tenant whose answers cannot be true is left out
    reprice   the method proposes portions, and `certificate` bounds how far they are from the best. The best proposal
              so far becomes the `Decision`. The tenants to blame for its gap are wanted again

A decision also says what each tenant pays. Where a capacity binds, that depends on the prices that the tenant has
accepted, so a round that is proven may still ask again.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from bandmarket_runtime.arrays import Array, Indices, Mask
from pricing.certificate import TOLERANCE, Certificate, certify
from pricing.evidence import Evidence
from pricing.market import Market, Proposal
from pricing.methods.last_curves import CurveMemory
from pricing.methods.method import MethodName, start
from pricing.network import Network
from pricing.orders import Orders
from pricing.provider import solver_for

_IGNORED_SHARE = 0.2
"""The smallest regrets are left alone as long as they add up to less than this share of the tolerance."""
_HOPELESS_GAP = 1000.0
"""A gap this large proves as little as an infinite one, and the later proposal is the better informed."""
_MOST_CONFIRMATIONS = 3
"""How often a proven round asks again, so that small tenants too accept the scarcity price."""
_PRICED_OUT_AFTER = 3
"""After this many hopeless proposals in a row at a link's highest price, its tenants are no longer asked."""
_ACCEPTED_REGRET = 1e-3
"""A price between two rungs counts as accepted if the tenant provably regrets at most this share of its charge."""

ORDER_SHARES = np.array([1, 0.75, 0.5, 0.25])
"""The parts of a tenant's portion for which its answers are remembered, to become its standing orders."""


@dataclass(frozen=True, eq=False)
class Decision:
    """Portions that are safe to commit, with their prices (β + λ)·∇K(x) and their proven gap."""

    portions: Array
    prices: Array
    """Less than that for a tenant that did not accept the scarcity price; see `_charged_prices`."""
    list_prices: Array
    """β·∇K(x): the part of the prices that pays for the reservation."""
    link_scarcity: Array
    link_reserved: Array
    """Each link's λ, and its K in Mbit/s."""
    scarcity: float
    """The links' whole rent divided by `reserved_mbps`."""
    reserved_mbps: float
    """K of all tenants together, as if on one link."""
    answered: Mask
    gap: float
    overbooked: bool
    """The minimum portions alone exceeded a capacity, and were scaled down to it."""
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
        scarcity: Array | float = 0.0,
        orders: Orders | None = None,
        memory: CurveMemory | None = None,
    ) -> None:
        """A tenant without an answer orders its `held` portion at the list price, and beyond that its `orders`.

        `held` and `scarcity` are also the first guess at the result.
        """
        self._overbooked = market.overbooked
        self.market = market = market.around_overbooked_links()
        self.method = method
        self._held = np.clip(held, market.lower, market.upper)
        self._orders = orders or Orders.none(len(held))
        self._evidence = Evidence(market.lower, market.upper)
        network = market.network
        levels = np.minimum(network.unit_costs + scarcity, market.highest_levels)
        guess = Proposal(self._held, network.prices(self._held, levels), levels - network.unit_costs)
        self._method = start(method, market, self._evidence, guess, inertia, memory)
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
        present = self._present_market()
        if solver_for(network).clears_at_once:
            self.best = self._without_answers(present)
        else:  # the orders wait for `reprice`, and until then are cut alike to fit
            self.best = self._decision(present, Proposal(present.ration(self._held), guess.prices))

    def ask(self, tenants: Indices) -> Array:
        """A row of questions for each tenant; see `Method.ask`."""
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
        """Make a proposal from the answers so far, keep it if it is the `best`, and decide who is `wanted` next."""
        market = self._present_market()
        self.wanted = ~self._answered & ~self._excluded
        if market.overbooked or not self._answered.any():
            self.best = self._without_answers(market)
            return
        proposal = self._method.propose(market)
        certificate = self._certify(market, proposal)
        # Gaps compare only among proposals for the same tenants. Of two that are proven, the later is more accepted.
        good_enough = max(self.best.gap, TOLERANCE) if self._confirmations else self.best.gap
        hopeless = min(certificate.gap, self.best.gap) > _HOPELESS_GAP
        if certificate.gap <= good_enough or hopeless or not np.array_equal(self._answered, self.best.answered):
            self.best = self._decision(market, proposal, certificate.gap)
        self.step = float(np.abs(proposal.portions - self._latest).max())
        self._latest = proposal.portions
        self.gaps.append(self.best.gap)
        if self.best.converged:
            self.wanted |= self._worth_confirming()
        elif (priced_out := self._priced_out(proposal)).any():
            others = np.where(priced_out, 0, certificate.regrets)  # on other links, who can still be priced well
            if others.sum() > TOLERANCE * market.network.full_cost:
                self.wanted |= self._worth_asking(others)
        else:
            self.wanted |= self._worth_asking(certificate.regrets)

    def finish(self) -> None:
        """Leave this round's answers in the `memory`, if there is one."""
        if self._answered.any():
            self._method.remember()

    def _present_market(self) -> Market:
        return self.market.with_orders(~self._answered, self._held, self._orders)

    def _certify(self, market: Market, proposal: Proposal) -> Certificate:
        """The proof is over the tenants that answered, with the standing orders as the proposal fills them."""
        certificate = certify(market.holding(~self._answered, proposal.portions), self._evidence, proposal)
        cut = self._orders_cut(proposal.portions)
        if not cut.any():
            return certificate
        # Orders may give way only to a capacity that is used up.
        network = market.network
        unused = network.unit_costs * np.maximum(network.capacities - network.reservations(proposal.portions), 0)
        wasted = network.least_on_routes(unused)[cut].max()
        return replace(certificate, gap=certificate.gap + float(wasted) / network.full_cost)

    def _orders_cut(self, portions: Array) -> Mask:
        return ~self._answered & (portions < self._held - 1e-9)

    def _worth_confirming(self) -> Mask:
        """The tenants whose answers leave open whether they accept their price. The proof can afford to ignore them."""
        best, network = self.best, self.market.network
        if not best.link_scarcity.any() or self._confirmations == _MOST_CONFIRMATIONS:
            return np.zeros_like(self._answered)
        asked = network.prices(best.portions, network.unit_costs + best.link_scarcity)
        paying = self._answered & (best.portions > self.market.lower) & network.crossing_any(best.link_scarcity > 0)
        unsure = paying & (self._accepted(best.portions, asked) < asked)
        if unsure.any():
            self._confirmations += 1
        return np.asarray(unsure)

    def _accepted(self, portions: Array, asked: Array) -> Array:
        """The highest price that each tenant's answers accept for its portion."""
        regrets = self._evidence.regrets(np.arange(len(portions)), portions, asked)
        return np.where(
            regrets <= _ACCEPTED_REGRET * np.abs(asked) * portions, asked, self._evidence.accepted(portions)
        )

    def _priced_out(self, proposal: Proposal) -> Mask:
        """The tenants on links whose demand exceeds the capacity at the highest price, time after time.

        More quotes cannot help them.
        """
        network = self.market.network
        at_highest = network.unit_costs + proposal.scarcity >= self.market.highest_levels * (1 - 1e-9)
        if at_highest.any() and self.best.gap > _HOPELESS_GAP:
            self._times_at_highest += 1
        else:
            self._times_at_highest = 0
        return network.crossing_any(at_highest & (self._times_at_highest >= _PRICED_OUT_AFTER))

    def _worth_asking(self, regrets: Array) -> Mask:
        """The tenants whose regrets make up the gap, leaving out the smallest."""
        matters = np.zeros_like(self._answered)
        regretting = np.flatnonzero(regrets)
        order = regretting[np.argsort(regrets[regretting])]
        matters[order] = np.cumsum(regrets[order]) > _IGNORED_SHARE * TOLERANCE * self.market.network.full_cost
        return matters if matters.any() else self._answered  # no regret is to blame: the price level is

    def _without_answers(self, market: Market) -> Decision:
        """With nothing to negotiate, the standing orders clear the market. Minimum portions may have to be cut."""
        if market.overbooked:
            return self._decision(
                market, Proposal(market.ration(market.lower), market.cost.unit_cost * market.cost.mean)
            )
        return self._decision(market, solver_for(market.network).clear_orders(market))

    def _decision(self, market: Market, proposal: Proposal, gap: float = math.inf) -> Decision:
        network, portions = market.network, proposal.portions
        prices, list_prices = _prices(network, proposal)
        accepted = None
        if network.has_capacity:
            by_answers = self._accepted(portions, prices)
            accepted = np.column_stack([self._evidence.accepted(share * portions) for share in ORDER_SHARES])
            accepted = np.maximum(accepted, np.minimum(by_answers, prices)[:, None])
            if proposal.scarcity.any():
                by_orders = self._orders.accepted(portions, list_prices / network.route_list_prices)
                highest = np.where(self._answered, by_answers, by_orders)
                prices = _charged_prices(prices, list_prices, highest, portions, market.lower)
        link_reserved, reserved = network.reservations(portions), market.cost.reservation(portions)
        link_scarcity = np.broadcast_to(proposal.scarcity, link_reserved.shape)
        return Decision(
            portions=portions,
            prices=prices,
            list_prices=list_prices,
            link_scarcity=link_scarcity,
            link_reserved=link_reserved,
            scarcity=market.pool_scarcity(link_scarcity, link_reserved, reserved),
            reserved_mbps=reserved,
            answered=self._answered.copy(),
            gap=gap,
            overbooked=self._overbooked,
            orders_cut=bool(self._orders_cut(portions).any()),
            accepted=accepted,
        )


def _prices(network: Network, proposal: Proposal) -> tuple[Array, Array]:
    """The gradient of the cost, with the scarcity prices and without."""
    portions, levels = proposal.portions, network.unit_costs + proposal.scarcity
    prices, list_prices = network.prices(portions, levels), network.prices(portions, network.unit_costs)
    idle = network.idle(portions)
    if not idle.any():
        return prices, list_prices
    # Of K's subgradients on an idle link, take the one that clears.
    on_idle, list_share = network.crossing_any(idle), network.route_list_prices / network.route_levels(levels)
    return np.where(on_idle, proposal.prices, prices), np.where(on_idle, list_share * proposal.prices, list_prices)


def _charged_prices(asked: Array, list_prices: Array, accepted: Array, portions: Array, lower: Array) -> Array:
    """Each tenant's charge over its portion. `asked` are the prices (β + λ)·∇K(x).

    The scarcity price is charged only where it was accepted, by an answer in this round or by a standing order. A
    tenant is never charged it on its minimum portion either. A silent tenant gets that minimum at the list price, and
    answering must not leave it worse off. Everyone pays at least the list price, so the reservation's cost is covered.
    """
    least = np.minimum(list_prices, asked)  # scarcity lowers the negative price of a tenant that hedges the others
    above_minimum = np.clip(accepted, least, asked)
    minimum_share = np.divide(np.minimum(lower, portions), portions, out=np.zeros_like(portions), where=portions > 0)
    return np.where(portions > 0, above_minimum - minimum_share * (above_minimum - least), asked)
