"""What a negotiation needs of a method."""

from typing import Literal, Protocol

from bandmarket_runtime.arrays import Array, Indices
from pricing.market import Market, Proposal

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
