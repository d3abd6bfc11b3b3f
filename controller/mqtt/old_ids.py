"""Keeps an agent working while its file still has a renamed tenant's previous id.

The controller cannot know which id an agent has. So a quote repeats a renamed tenant's row under each of its ids, and
the agent answers for the one that it hosts. Grants then use that id, or all of them until the agent has been heard.
Replies and reports are turned into today's ids here, so nothing behind the gateway sees a previous one.
"""

from typing import TypeVar

from msgspec import structs

from bandmarket_protocol.messages import Grant, Quote, Reply, Usage, rows_of
from controller.model.roster import Roster

Outward = TypeVar("Outward", Quote, Grant)
Inward = TypeVar("Inward", Reply, Usage)


def _previous_names(roster: Roster) -> dict[str, list[str]]:
    names: dict[str, list[str]] = {}
    for name, agent in roster.previous_agents.items():
        names.setdefault(agent, []).append(name)
    return names


class OldIds:
    """Owns which id each renamed tenant's agent last used, and the name under which each agent is connected."""

    def __init__(self, roster: Roster) -> None:
        self._roster = roster
        self._used: dict[str, str] = {}
        self._connected_as: dict[str, str] = {}
        self._previous_names = _previous_names(roster)

    @property
    def outdated(self) -> dict[str, str]:
        """The tenants whose agents use a previous id, each with that id."""
        return {tenant: used for tenant, used in self._used.items() if used != tenant}

    def reconfigure(self, roster: Roster) -> None:
        connected = self._connected_as.values()
        self._roster, self._used = roster, {}
        self._previous_names = _previous_names(roster)
        self._connected_as = {self.agent_behind(name): name for name in connected}

    def agent_behind(self, name: str) -> str:
        """The agent that a topic's name stands for."""
        return self._roster.previous_agents.get(name, name)

    def topic_name(self, agent: str) -> str:
        return self._connected_as.get(agent, agent)

    def take_presence(self, name: str, online: bool, agent_online: bool) -> bool:
        """Returns whether this presence counts. An agent that has changed its name leaves one behind under the old."""
        agent = self.agent_behind(name)
        outranked = agent_online and name != agent and self.topic_name(agent) == agent
        if not online or outranked:
            return name == self.topic_name(agent)
        self._connected_as[agent] = name
        if self._used:  # it may have come back with another file
            for tenant in self._roster.names(self._roster.agents[agent]):
                self._used.pop(tenant, None)
        return True

    def take_reply(self, name: str) -> None:
        """A reply from an agent that seemed to be offline shows the name that it is connected under."""
        self.take_presence(name, online=True, agent_online=False)

    def names_of(self, agent: str) -> list[str]:
        """Every name under which this agent may be connected."""
        return [agent, *self._previous_names.get(agent, ())]

    def outward(self, message: Outward) -> Outward:
        previous_ids = self._roster.renames.previous_ids
        if not previous_ids or previous_ids.keys().isdisjoint(message.tenants):
            return message
        rows: list[int] = []
        names: list[str] = []
        renamed: dict[str, str] = {}
        for row, tenant in enumerate(message.tenants):
            for name in self._ids_to_send(tenant, in_grant=isinstance(message, Grant)):
                rows.append(row)
                names.append(name)
                if name != tenant:
                    renamed[name] = tenant
        return structs.replace(message, **rows_of(message, rows) | {"tenants": names, "renamed": renamed or None})

    def inward(self, agent: str, message: Inward) -> Inward:
        """If the agent hosts several ids of one tenant, the newest counts."""
        roster, renames = self._roster, self._roster.renames
        if not renames.current_id:
            return message
        today = renames.apply(tuple(message.tenants))
        for used, tenant in zip(message.tenants, today, strict=True):
            if tenant in renames.previous_ids and roster.agent_of[roster.position[tenant]] == agent:
                self._used[tenant] = used
        if list(today) == message.tenants and renames.current_id.keys().isdisjoint(today):
            return message
        rows = [row for row, tenant in enumerate(today) if tenant not in renames.current_id]
        return structs.replace(message, **rows_of(message, rows) | {"tenants": [today[row] for row in rows]})

    def _ids_to_send(self, tenant: str, *, in_grant: bool) -> list[str]:
        if in_grant and tenant in self._used:
            return [self._used[tenant]]
        return [tenant, *self._roster.renames.previous_ids.get(tenant, ())]
