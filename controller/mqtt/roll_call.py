"""Corrects what presence messages say, since a broker may lose them, deliver them late, or retain them too long.

    an agent that                              is
    seems to be offline                        called: sent a quote for no tenants, which any agent answers
    sends any reply                            online
    ignores its quotes in two rounds running   offline, so that no round waits for it

A call is no part of a round, and nothing waits for its answer.
"""

import asyncio
import itertools
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterable
from datetime import UTC, datetime, timedelta

from bandmarket_protocol.messages import Quote
from bandmarket_runtime.tasks import at_most

ROLL_CALL = "roll-call"
"""The `round` of a call."""
IGNORED_ROUNDS = 2

_LONGEST_INTERVAL_SECONDS = 60.0
_SETTLE_SECONDS = 0.5  # for retained presence to arrive, and for an agent that said goodbye to hang up
_AT_ONCE, _PAUSE_SECONDS = 100, 0.1  # far within the 1,000 messages that Mosquitto queues by default
_VALID = timedelta(days=1)  # a late answer is as good as any


def call_quote(now: datetime) -> Quote:
    expires_at = now.astimezone(UTC) + _VALID
    return Quote(round=ROLL_CALL, sequence=1, expires_at=expires_at, tenants=[], mean_mbps=[], sd_mbps=[], prices=[[]])


async def _paced(agents: Iterable[str]) -> AsyncIterator[str]:
    for count, agent in enumerate(list(agents), 1):
        yield agent
        if count % _AT_ONCE == 0:
            await asyncio.sleep(_PAUSE_SECONDS)


class RollCall:
    """Owns when to call whom, and the count of ignored rounds. The gateway tells it what it sends and hears."""

    def __init__(self, period: timedelta, missing: Callable[[], list[str]], call: Callable[[str], None]) -> None:
        """`missing` gives the agents that seem to be offline."""
        self.interval = min(_LONGEST_INTERVAL_SECONDS, period.total_seconds() / 3)
        self._missing = missing
        self._call = call
        self._doubted: set[str] = set()
        self._doubt = asyncio.Event()
        self._quoted: set[str] = set()
        self._heard: set[str] = set()
        self._ignored: Counter[str] = Counter()

    async def run(self) -> None:
        """Call every missing agent once in each interval, and a doubted one sooner."""
        clock = asyncio.get_running_loop().time
        everyone_at = clock() + self.interval
        while True:
            await at_most(max(everyone_at - clock(), 0), self._doubt.wait())
            self._doubt.clear()
            due, self._doubted = self._doubted, set()
            if clock() >= everyone_at:
                due, everyone_at = set(self._missing()), clock() + self.interval
            await asyncio.sleep(_SETTLE_SECONDS)
            async for agent in _paced(agent for agent in self._missing() if agent in due):
                self._call(agent)

    def doubt(self, agents: Iterable[str]) -> None:
        """Call these soon, unless they come online first."""
        self._doubted.update(agents)
        self._doubt.set()

    def round_begins(self) -> None:
        """Gives a few missing agents a last chance to join. More would slow the round."""
        self._quoted.clear()
        self._heard.clear()
        silent_first = sorted(self._missing(), key=lambda agent: agent not in self._ignored)
        for agent in itertools.islice(silent_first, _AT_ONCE):
            self._call(agent)

    def quoted(self, agent: str) -> None:
        self._quoted.add(agent)

    def heard(self, agent: str) -> None:
        self._heard.add(agent)
        self._ignored.pop(agent, None)

    def round_ends(self) -> list[str]:
        """Returns the agents that are no longer worth waiting for."""
        silent = self._quoted - self._heard
        self._ignored.update(silent)
        return sorted(filter(self.ignores_quotes, silent))

    def ignores_quotes(self, agent: str) -> bool:
        return self._ignored[agent] >= IGNORED_ROUNDS

    def forget(self, agent: str) -> None:
        self._ignored.pop(agent, None)
