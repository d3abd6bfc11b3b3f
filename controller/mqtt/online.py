"""Which agents are online.

An agent says so in its presence, and its will says the opposite. But a broker may lose those messages, deliver them
late, or retain them too long. So `OnlineAgents` believes presence at first, and the `RollCall` corrects it:

    an agent that                              is
    seems to be offline                        called: sent a quote for no tenants, which any agent answers
    sends any reply                            online
    ignores its quotes in two rounds running   offline, so that no round waits for it

A call is no part of a round, and nothing waits for its answer.
"""

import asyncio
import itertools
import logging
from collections import Counter
from collections.abc import AsyncIterator, Callable, Collection, Iterable
from datetime import UTC, datetime, timedelta

from bandmarket_protocol.messages import Presence, Quote, Reply
from bandmarket_runtime.errors import listed
from bandmarket_runtime.tasks import at_most
from controller.model.rules import PoolRules
from controller.mqtt.translation import OldIds

ROLL_CALL = "roll-call"
"""The `round` of a call."""
_IGNORED_ROUNDS = 2

_LONGEST_INTERVAL_SECONDS = 60.0
_SETTLE_SECONDS = 0.5  # for retained presence to arrive, and for an agent that said goodbye to hang up
_AT_ONCE, _PAUSE_SECONDS = 100, 0.1  # far within the 1,000 messages that Mosquitto queues by default
_VALID = timedelta(days=1)  # a late answer is as good as any

log = logging.getLogger(__name__)


class OnlineAgents:
    """Owns the set of agents that are online, the roll call, and which agents can join the parts of a grant.

    The gateway shows it what each agent sends. It tells the gateway through `changed` when an agent goes, and when one
    comes. An agent that was online already comes again with each new connection.
    """

    def __init__(
        self,
        rules: PoolRules,
        old_ids: OldIds,
        muted: Collection[str],
        call: Callable[[str], None],
        changed: Callable[[str, bool], None],
    ) -> None:
        """`muted` is the rate limits' own collection, which changes. A muted agent is not called."""
        self.ids: set[str] = set()
        self.roster = rules.roster
        self.roll_call = RollCall(rules.settings.schedule.period, self._missing, call)
        self._old_ids = old_ids
        self._muted = muted
        self._changed = changed
        self._joins_grants: dict[str, bool] = {}
        self._arrival = asyncio.Event()

    def joins_grants(self, agent: str) -> bool:
        return self._joins_grants.get(agent, False)

    async def wait_for_all(self, seconds: float) -> None:
        """Return when every agent is online, or after `seconds`."""

        async def all_online() -> None:
            while len(self.ids) < len(self.roster.agents):
                self._arrival.clear()
                await self._arrival.wait()

        await at_most(seconds, all_online())

    def take_presence(self, agent: str, name: str, presence: Presence, *, retained: bool) -> None:
        """`name` is the one in the topic, which may be a previous id of the agent."""
        if retained and self.roll_call.ignores_quotes(agent):
            return
        was_online, moved = agent in self.ids, name != self._old_ids.topic_name(agent)
        if not self._old_ids.take_presence(name, presence.online, was_online):
            return
        if not presence.online:
            self.roll_call.doubt([agent])  # it may be the will of an earlier connection
            if was_online:
                self.set_offline(agent)
            return
        self._joins_grants[agent] = presence.joins_grants
        if not retained:
            self.roll_call.forget(agent)
        # Said live, `online` means a new connection, even if the old one's will never came.
        if moved or not retained or not was_online:
            self._set_online(agent)

    def take_reply(self, agent: str, name: str, reply: Reply) -> None:
        self.roll_call.heard(agent)
        if reply.round == ROLL_CALL:
            self._joins_grants[agent] = reply.joins_grants
        if agent not in self.ids:
            self._old_ids.take_reply(name)
            self._set_online(agent)

    def take_report(self, agent: str) -> None:
        """A report may come from a script that answers no quotes, so its sender is only called."""
        if agent not in self.ids:
            self.roll_call.doubt([agent])

    def round_ended(self) -> None:
        silent = [agent for agent in self.roll_call.round_ends() if agent in self.ids]
        if silent:
            log.warning(
                "no reply from %s in %d rounds; such an agent counts as offline until it answers",
                listed(silent),
                _IGNORED_ROUNDS,
            )
        for agent in silent:
            self.set_offline(agent)

    def connection_changed(self) -> None:
        """All that we knew is in doubt. Retained presence brings the agents back, or else the roll call does."""
        for agent in list(self.ids):
            self.set_offline(agent)
        for agent in self.roster.agents:  # their silence may have been our connection's
            self.roll_call.forget(agent)
        self.roll_call.doubt(self.roster.agents)

    def replace(self, agent: str, successor: str) -> None:
        """After a reload, this agent has another id. If that `successor` is not in the roster, the agent is gone."""
        joins_grants = self._joins_grants.pop(agent, False)
        if agent in self.ids and successor in self.roster.agents:
            self.ids.add(successor)
            self._joins_grants[successor] = joins_grants
        self.ids.discard(agent)
        self.roll_call.forget(agent)

    def set_offline(self, agent: str) -> None:
        self.ids.discard(agent)
        self._changed(agent, False)

    def _set_online(self, agent: str) -> None:
        self.ids.add(agent)
        self._arrival.set()
        self._changed(agent, True)

    def _missing(self) -> list[str]:
        return [agent for agent in self.roster.agents if agent not in self.ids and agent not in self._muted]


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
        return self._ignored[agent] >= _IGNORED_ROUNDS

    def forget(self, agent: str) -> None:
        self._ignored.pop(agent, None)


def call_quote(now: datetime) -> Quote:
    expires_at = now.astimezone(UTC) + _VALID
    return Quote(round=ROLL_CALL, sequence=1, expires_at=expires_at, tenants=[], mean_mbps=[], sd_mbps=[], prices=[[]])


async def _paced(agents: Iterable[str]) -> AsyncIterator[str]:
    for count, agent in enumerate(list(agents), 1):
        yield agent
        if count % _AT_ONCE == 0:
            await asyncio.sleep(_PAUSE_SECONDS)
