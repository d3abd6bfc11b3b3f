"""Translates between the messages that the controller means and those that a given agent can take.

Behind the gateway, each tenant has one id, and each quote, reply and grant is one message. On the wire, either can
be untrue:

    OldIds   the agent's file may still have a renamed tenant's previous id
    Parts    a large agent's messages may exceed the broker's size limit

Ids are translated first on the way out and last on the way in, so that parts are measured as they are sent.
"""

import logging
from dataclasses import dataclass, field
from typing import TypeVar

from msgspec import structs

from bandmarket_protocol.connection import Connection
from bandmarket_protocol.messages import BookingAnswer, Grant, MessageError, Quote, Reply, Usage, rows_of
from bandmarket_protocol.sizes import SEQUENCE_STEP, join, packet_bytes, split
from controller.model.roster import Roster

_Outward = TypeVar("_Outward", Quote, Grant)
_Inward = TypeVar("_Inward", Reply, Usage)

_DIGITS = 7  # of the numbers in a grant that has to be shortened

log = logging.getLogger(__name__)


class OldIds:
    """Owns which id each renamed tenant's agent last used, and the name under which each agent is connected.

    The controller cannot know which id an agent has. So a quote repeats a renamed tenant's row under each of its ids,
    and the agent answers for the one that it hosts. Grants then use that id, or all of them until the agent has been
    heard. Replies and reports are turned into today's ids.
    """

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

    def outward(self, message: _Outward) -> _Outward:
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

    def inward(self, agent: str, message: _Inward) -> _Inward:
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


def _previous_names(roster: Roster) -> dict[str, list[str]]:
    names: dict[str, list[str]] = {}
    for name, agent in roster.previous_agents.items():
        names.setdefault(agent, []).append(name)
    return names


@dataclass
class _SplitQuote:
    round: str
    sequence: int
    parts: dict[int, Quote]
    """By their own sequence, as are the replies."""
    replies: dict[int, Reply] = field(default_factory=dict)


class Parts:
    """Owns each agent's last quote, if that was split, and the replies to its parts. The gateway calls it.

    Each part of a quote is a whole quote for some of the tenants, with a sequence of its own, so any agent can answer
    it. The parts of a grant are of use only together, so only an agent that says it can join them is sent any.
    """

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._quotes: dict[str, _SplitQuote] = {}
        self._too_large: set[str] = set()  # the agents whose lack of a grant has been logged

    def forget(self, agent: str) -> None:
        self._quotes.pop(agent, None)
        self._too_large.discard(agent)

    def of_quote(self, agent: str, quote: Quote) -> list[Quote]:
        """Of a quote that is sent again, only the parts that have no reply yet."""
        earlier = self._quotes.pop(agent, None)
        parts = split(quote, self._connection.part_bytes)
        if len(parts) == 1:
            return parts
        numbered = {}
        for index, part in enumerate(parts):
            sequence = quote.sequence + index * SEQUENCE_STEP
            numbered[sequence] = structs.replace(part, sequence=sequence, partial=True)
        asked = _SplitQuote(quote.round, quote.sequence, numbered)
        if earlier and earlier.parts == numbered:
            asked = earlier
        self._quotes[agent] = asked
        return [part for sequence, part in numbered.items() if sequence not in asked.replies]

    def whole_reply(self, agent: str, reply: Reply) -> Reply | None:
        """None while parts are missing. Raises MessageError if they do not fit together."""
        asked = self._quotes.get(agent)
        if asked is None or reply.round != asked.round or reply.sequence not in asked.parts:
            return reply
        if not set(asked.parts[reply.sequence].tenants).issuperset(reply.tenants):
            raise MessageError("a reply names tenants that its quote did not")
        asked.replies[reply.sequence] = reply
        if len(asked.replies) < len(asked.parts):
            return None
        # The quote stays known: a repeated reply to its first part has the whole's sequence, and must not pass for it.
        replies, asked.replies = asked.replies, {}
        return structs.replace(join([replies[sequence] for sequence in asked.parts]), sequence=asked.sequence)

    def of_grant(self, agent: str, grant: Grant, *, joins: bool, online: bool) -> list[Grant]:
        """An agent that cannot join parts would keep only the last. It gets the whole, or nothing."""
        if joins:
            parts = split(grant, self._connection.part_bytes)
            if len(parts) == 1:
                return parts
            return [structs.replace(part, part=number, parts=len(parts)) for number, part in enumerate(parts, 1)]
        size, limit = packet_bytes(grant), self._connection.known_limit
        if size > self._connection.part_bytes and not online:
            return []  # its grants are sent when it comes, and by then we know what it can take
        if limit is None or size <= limit:
            return [grant]
        shortened = _shortened(grant)
        if packet_bytes(shortened) <= limit:
            return [shortened]
        if agent not in self._too_large:
            self._too_large.add(agent)
            log.error(
                "agent %r gets no grant: that takes %s bytes, the broker's size limit is %s, and the agent cannot join"
                " parts. Upgrade it, or divide its tenants among more agents",
                agent,
                f"{packet_bytes(shortened):,}",
                f"{limit:,}",
            )
        return []

    def fitting_answer(self, answer: BookingAnswer) -> BookingAnswer:
        limit = self._connection.known_limit
        if limit is None or packet_bytes(answer) <= limit:
            return answer
        refusal = f"a list of {len(answer.bookings):,} bookings exceeds the broker's size limit of {limit:,} bytes"
        return BookingAnswer(request=answer.request, bookings=[], refusal=refusal)


def _shortened(grant: Grant) -> Grant:
    """With rounded numbers, which about halves it."""
    columns = {name: getattr(grant, name) for name in ("portions", "rates_mbps", "prices", "charges")}
    rounded = {name: [float(f"{value:.{_DIGITS}g}") for value in column] for name, column in columns.items()}
    return structs.replace(grant, **rounded)
