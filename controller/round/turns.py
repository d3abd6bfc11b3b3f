"""The order in which agents are asked. It matters only when there is no time for all of them.

Two lines take turns. One place in three goes to the agent with the largest share of the cost, so the few tenants that
make up most of it are heard in every round. The other two go to the agent that has been unheard the longest, so nobody
is left out period after period.
"""

import numpy as np

from bandmarket_runtime.arrays import Array, Indices
from controller.model.roster import Roster

_PLACES_BY_COST = 1 / 3


def places(roster: Roster, cost_shares: Array, silent_periods: Array) -> dict[str, float]:
    """Each agent's place in the order; the lowest is asked first. The arrays have an entry for each tenant."""
    shares, silence = roster.per_agent(np.add, cost_shares), roster.per_agent(np.minimum, silent_periods)
    by_cost, by_silence = _ranks(np.argsort(-shares, kind="stable")), _ranks(np.lexsort((-shares, -silence)))
    place = np.minimum(by_cost / _PLACES_BY_COST, by_silence / (1 - _PLACES_BY_COST))
    return dict(zip(roster.agents, place.tolist(), strict=True))


def _ranks(order: Indices) -> Indices:
    return np.argsort(order)
