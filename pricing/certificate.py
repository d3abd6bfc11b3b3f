"""The proof that a proposal is near the optimum, from the replies alone.

For any scarcity price λ ≥ 0, and any prices g with (β + λ)·K(y) ≥ gᵀy for all y,

    best welfare − welfare(x)  ≤  Σᵢ regretᵢ(gᵢ) + βK(x) − gᵀx + λ·capacity.

With several links, the terms in β and λ are sums over them.
The controller thus proves near-optimality without learning a utility. The proof assumes that tenants
answer as truthful price-takers.
"""

from dataclasses import dataclass

import numpy as np

from bandmarket_runtime.arrays import Array
from pricing.evidence import Evidence
from pricing.market import Market, Proposal

TOLERANCE = 1e-4
"""A round has converged when its gap is at most this."""


@dataclass(frozen=True, eq=False)
class Certificate:
    """`gap` is the bound above as a share of βK(1); `regrets` are its terms per tenant, in money."""

    gap: float
    regrets: Array


def certify(market: Market, evidence: Evidence, proposal: Proposal) -> Certificate:
    network, portions, prices = market.network, proposal.portions, proposal.prices
    free = np.flatnonzero(market.lower < market.upper)
    regrets = np.zeros_like(portions)
    regrets[free] = evidence.regrets(free, portions[free], prices[free])
    slack = network.cost(portions) - float(prices @ portions) + network.rent(proposal.scarcity)
    bound = float(regrets.sum()) + max(slack, 0)
    return Certificate(bound / network.full_cost, regrets)
