"""What a negotiation needs of a method, and how it starts the one that the pool has chosen.

In each exchange the negotiation has the method `ask`, lets it `hear` the answers, and has it `propose` portions and
prices. A method never judges its own proposal. `certificate` does, so a poor method cannot pass for a good one.
"""

from typing import Literal, Protocol

from bandmarket_runtime.arrays import Array, Indices
from pricing.evidence import Evidence
from pricing.market import Market, Proposal
from pricing.methods.ladder import Ladder
from pricing.methods.last_curves import CurveMemory
from pricing.methods.paper import Bidding, Pricing
from pricing.provider import solver_for

MethodName = Literal["ladder", "pricing", "bidding"]


class Method(Protocol):
    def ask(self, tenants: Indices) -> Array:
        """A row per tenant: the prices to quote or, for `bidding`, a portion and a cap on the bid."""

    def hear(self, tenants: Indices, prices: Array, portions: Array) -> None:
        """Take in a row of points on each tenant's marginal-utility curve."""

    def propose(self, market: Market) -> Proposal:
        """The next proposal, for the market in which tenants without an answer are fixed."""

    def remember(self) -> None:
        """The round is over. Keep what helps the next one."""


def start(
    name: MethodName, market: Market, evidence: Evidence, guess: Proposal, inertia: float, memory: CurveMemory | None
) -> Method:
    """`guess` is where the round is expected to end, such as where the last one did."""
    if name not in solver_for(market.network).methods:
        raise ValueError(f"the method {name} needs one link; use the ladder")
    if name == "ladder":
        return Ladder(market, evidence, guess, memory)
    if name == "pricing":
        return Pricing(market, guess, inertia)
    return Bidding(market, guess, inertia)
