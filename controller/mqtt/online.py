"""Which agents are online, as far as their presence and their replies show. roll_call.py corrects what is wrong."""

import asyncio
import logging
from collections.abc import Callable, Collection

from bandmarket_protocol.messages import Presence, Reply
from bandmarket_runtime.errors import listed
from bandmarket_runtime.tasks import at_most
from controller.model.rules import PoolRules
from controller.mqtt.old_ids import OldIds
from controller.mqtt.roll_call import IGNORED_ROUNDS, ROLL_CALL, RollCall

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
                IGNORED_ROUNDS,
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
