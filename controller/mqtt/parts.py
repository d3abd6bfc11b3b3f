"""Sends a large agent's quotes and grants in parts, and joins its replies. Nothing behind the gateway sees a part."""

import logging
from dataclasses import dataclass, field

from msgspec import structs

from bandmarket_protocol.connection import Connection
from bandmarket_protocol.messages import BookingAnswer, Grant, MessageError, Quote, Reply
from bandmarket_protocol.sizes import SEQUENCE_STEP, join, packet_bytes, split

_DIGITS = 7

log = logging.getLogger(__name__)


@dataclass
class _SplitQuote:
    round: str
    sequence: int
    parts: dict[int, Quote]
    """By their own sequence, as are the replies."""
    replies: dict[int, Reply] = field(default_factory=dict)


class Parts:
    """Owns each agent's last quote, if that was split, and the replies to its parts. The gateway calls it."""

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
