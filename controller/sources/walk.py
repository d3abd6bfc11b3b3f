"""The ranges in which to ask for a set of periods, when some of them may be refused. There is no I/O here.

The walk starts at the newest period, with a short range that grows while it is answered. A refused range is halved,
down to one period, which is then left out. When several periods in a row are refused, the walk leaps over more and
more of them, so a query that always fails costs only a few requests. If anything was answered, it then turns round
and goes through what it leapt over.
"""

from collections import deque
from collections.abc import Iterable

_GROWTH = 4
_ANSWERS_BEFORE_GROWING = 16  # after a refusal that may have been for the range's size
_REFUSALS_BEFORE_LEAPING = 3
_MOST_REFUSALS = 64  # what is left then waits for the next cycle


class Walk:
    """Ask for `next_range()`, and then call `answered` or `refused` with it, until it is empty."""

    def __init__(self, periods: Iterable[int], longest: int) -> None:
        self._ahead = deque(sorted(periods, reverse=True))
        self._leapt: list[int] = []
        self._longest = longest
        self._size = min(2, longest)
        self._answers_until_growth = 0
        self._refusals = 0
        self._refused_in_a_row = 0
        self._answered_since_turning = False

    def next_range(self) -> range:
        if not self._ahead and self._answered_since_turning:
            self._ahead, self._leapt = deque(reversed(self._leapt)), []
            self._answered_since_turning, self._refused_in_a_row = False, 0
        if not self._ahead or self._refusals >= _MOST_REFUSALS:
            return range(0)
        first = last = self._ahead[0]
        for count, period in enumerate(self._ahead):
            if count == self._size or abs(period - first) != count:
                break
            last = period
        return range(min(first, last), max(first, last) + 1)

    def answered(self, periods: range) -> None:
        for _ in periods:
            self._ahead.popleft()
        self._answered_since_turning, self._refused_in_a_row = True, 0
        if self._answers_until_growth:
            self._answers_until_growth -= 1
        else:
            self._size = min(self._size * _GROWTH, self._longest)

    def refused(self, periods: range) -> None:
        self._refusals += 1
        if len(periods) > 1:
            self._size, self._answers_until_growth = len(periods) // 2, _ANSWERS_BEFORE_GROWING
            return
        self._ahead.popleft()
        self._size, self._answers_until_growth = 1, 0
        self._refused_in_a_row += 1
        if self._refused_in_a_row >= _REFUSALS_BEFORE_LEAPING:
            leap = _GROWTH ** (self._refused_in_a_row - _REFUSALS_BEFORE_LEAPING + 1)
            for _ in range(min(leap, len(self._ahead) - 1)):  # the last one is always tried
                self._leapt.append(self._ahead.popleft())
