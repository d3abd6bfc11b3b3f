"""What each tenant pays while the capacity binds.

The scarcity price is charged only where it was accepted, by an answer in this round or by a standing order. A tenant
is never charged it on its minimum portion either. A silent tenant gets that minimum at the list price, and answering
must not leave it worse off. Everyone pays at least the list price, so the reservation's cost is always covered.
"""

import numpy as np

from bandmarket_runtime.arrays import Array

ACCEPTED_REGRET = 1e-3
"""A price between two rungs counts as accepted if the tenant provably regrets at most this share of its charge."""


def charged_prices(asked: Array, list_prices: Array, accepted: Array, portions: Array, lower: Array) -> Array:
    """Each tenant's charge over its portion. `asked` are the prices (β + λ)·∇K(x)."""
    least = np.minimum(list_prices, asked)  # scarcity lowers the negative price of a tenant that hedges the others
    above_minimum = np.clip(accepted, least, asked)
    minimum_share = np.divide(np.minimum(lower, portions), portions, out=np.zeros_like(portions), where=portions > 0)
    return np.where(portions > 0, above_minimum - minimum_share * (above_minimum - least), asked)
