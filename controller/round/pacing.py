"""Whom a round asks first, and how many at a time. Both matter only when there are more agents than time.

Quotes that are sent faster than replies come back only pile up, and the controller then spends the deadline on
questions whose answers it has no time to read. So it keeps a `Window` of quotes in flight, as TCP does with segments,
and the other agents wait in the order of their `places`.

A quote leaves the window when it is answered, and also when a later one is: the way is then clear, and that agent is
slow or gone. Such agents therefore hold nobody up. The window widens while replies come about as quickly as they ever
have, which suits distant agents, and narrows when they show a backlog.

Sizes are loads, in the rough seconds of `load_of`, so that a quote for a thousand tenants counts for more than one.
"""

import math
from collections import OrderedDict

import numpy as np

from bandmarket_runtime.arrays import Array, Indices
from controller.model.roster import Roster

_PLACES_BY_COST = 1 / 3

_QUOTE_SECONDS, _TENANT_SECONDS = 5e-4, 2e-5
_FIRST_SIZE = 256 * _QUOTE_SECONDS
_LEAST_SIZE = 64 * _QUOTE_SECONDS
_REFILL = 32 * _QUOTE_SECONDS  # quotes are cheaper to make in batches
_BACKLOG_SECONDS = 0.1  # beyond the quickest reply. At the close of an overloaded round, this much work is lost


def load_of(tenants: int) -> float:
    """Generously, the seconds that a quote and its reply take to encode and pass on."""
    return _QUOTE_SECONDS + _TENANT_SECONDS * tenants


class Window:
    """Owns the quotes in flight, in the order of sending. `Round` reports each quote and reply, and asks for room."""

    def __init__(self, patience: float) -> None:
        """With no reply at all for `patience` seconds beyond their load, the quotes in flight count as lost."""
        self._patience = patience
        self._in_flight: OrderedDict[str, float] = OrderedDict()
        self._load = 0.0
        self._size = _FIRST_SIZE
        self._quickest = math.inf
        self._last_progress = 0.0

    def __contains__(self, agent: str) -> bool:
        return agent in self._in_flight

    @property
    def room(self) -> float:
        """The load to send now. It comes in limited bursts, so that replies are read in between."""
        free = self._size - self._load
        return min(free, _FIRST_SIZE) if free >= _REFILL else 0.0

    @property
    def room_for_resends(self) -> float:
        """They get half of the window at most, since those who ignored one quote may well ignore the next."""
        return min(self.room, self._size / 2 - self._load)

    @property
    def opens_at(self) -> float:
        """A time that has passed, if there is room. Otherwise only a reply or a stall can make some."""
        return self._last_progress if self.room else math.inf

    @property
    def stalls_at(self) -> float:
        return self._last_progress + self._patience + self._load if self._in_flight else math.inf

    def sent(self, agent: str, load: float, now: float) -> None:
        if not self._in_flight:
            self._last_progress = now
        self.forget(agent)
        self._in_flight[agent] = load
        self._load += load

    def answered(self, agent: str, load: float, seconds: float, now: float) -> None:
        """`seconds` have passed since the quote was first sent."""
        self._quickest = min(self._quickest, seconds)
        if seconds <= self._quickest + _BACKLOG_SECONDS:
            self._size += load
        elif agent in self._in_flight:  # no later quote has overtaken it, so they are all this slow
            self._size = max(self._size - load / 2, _LEAST_SIZE)
        while agent in self._in_flight:
            self._load -= self._in_flight.popitem(last=False)[1]
            self._last_progress = now

    def forget(self, agent: str) -> None:
        self._load -= self._in_flight.pop(agent, 0)

    def expire(self, now: float) -> None:
        if now >= self.stalls_at:
            self._in_flight.clear()
            self._load = 0.0


def places(roster: Roster, cost_shares: Array, silent_periods: Array) -> dict[str, float]:
    """Each agent's place in the order; the lowest is asked first. The arrays have an entry for each tenant.

    Two lines take turns. One place in three goes to the agent with the largest share of the cost, so the few tenants
    that make up most of it are heard in every round. The other two go to the agent that has been unheard the longest,
    so nobody is left out period after period.
    """
    shares, silence = roster.per_agent(np.add, cost_shares), roster.per_agent(np.minimum, silent_periods)
    by_cost, by_silence = _ranks(np.argsort(-shares, kind="stable")), _ranks(np.lexsort((-shares, -silence)))
    place = np.minimum(by_cost / _PLACES_BY_COST, by_silence / (1 - _PLACES_BY_COST))
    return dict(zip(roster.agents, place.tolist(), strict=True))


def _ranks(order: Indices) -> Indices:
    """Where each agent stands in that order."""
    return np.argsort(order)
