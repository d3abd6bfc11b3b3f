"""How many quotes may be on their way at once.

Quotes that are sent faster than replies come back only pile up, and the controller then spends the deadline on
questions whose answers it has no time to read. So it keeps a window of quotes in flight, as TCP does with segments.

A quote leaves the window when it is answered, and also when a later one is: the way is then clear, and that agent is
slow or gone. Such agents therefore hold nobody up. The window widens while replies come about as quickly as they ever
have, which suits distant agents, and narrows when they show a backlog.

Sizes are loads, in the rough seconds of `load_of`, so that a quote for a thousand tenants counts for more than one.
"""

import math
from collections import OrderedDict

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
