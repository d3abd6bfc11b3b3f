"""Keeps messages under a broker's size limit, since a broker hangs up on a larger one.

    a quote, a grant, a usage report    `split` cuts it by rows into messages of the same kind
    a reply                             cannot be split, so its quote is cut small enough; `fitted` is the last resort

The receiver uses `join` to make one message of a grant's parts, or of the replies to a quote's parts.

MQTT 3.1.1 has no way to tell the limit. Unless it is configured, parts have a size that brokers commonly take, and
`LimitDetector` lowers that if the hang-ups suggest it.
"""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import msgspec
from msgspec import structs

from bandmarket_protocol.messages import Grant, MessageError, Quote, Reply, Usage, rows_of

DEFAULT_MESSAGE_BYTES = 128 * 1024
SMALLEST_MESSAGE_BYTES = 16 * 1024
SEQUENCE_STEP = 1000
"""Each part of a quote has a `sequence` this much higher than the part before. No round has so many exchanges."""

_PACKET_BYTES = 256  # for MQTT's header and the topic, and the numbers of a part
_OTHER_FIELDS_BYTES = 1024  # for what a quote or a reply has besides its columns
_NUMBER_BYTES = 25  # the longest double, and a comma
_HANG_UP_SECONDS = 5.0  # a hang-up that comes later than this after a large message is not blamed on it

Splittable = TypeVar("Splittable", Quote, Grant, Usage)
Joinable = TypeVar("Joinable", Reply, Grant)


def split(message: Splittable, limit: int) -> list[Splittable]:
    """The message itself if it fits, or else its parts in order."""
    size = _exchange_bytes(message) if isinstance(message, Quote) else packet_bytes(message)
    rows = len(message.tenants)
    if size <= limit or rows <= 1:
        return [message]
    step = max(1, math.floor(0.9 * rows * limit / size))  # rows differ in size, so a part may need splitting again
    parts = (_part(message, range(start, min(start + step, rows))) for start in range(0, rows, step))
    return [smaller for part in parts for smaller in split(part, limit)]


def _part(message: Splittable, rows: range) -> Splittable:
    fields = rows_of(message, rows)
    if not isinstance(message, Usage) and message.renamed:
        fields["renamed"] = {old: message.renamed[old] for old in fields["tenants"] if old in message.renamed} or None
    return structs.replace(message, **fields)


def _exchange_bytes(quote: Quote) -> int:
    """The most that this quote or its reply can take. A reply cannot be split, so its quote must leave room."""
    # For each tenant: the mean and the deviation, and then a price on each rung, or a portion and the highest bid.
    numbers = 2 + (len(quote.prices) if quote.prices else 2)
    names = len(msgspec.json.encode((quote.tenants, quote.renamed)))
    return _PACKET_BYTES + _OTHER_FIELDS_BYTES + names + len(quote.tenants) * numbers * _NUMBER_BYTES


def packet_bytes(message: msgspec.Struct) -> int:
    """At most this is what a broker counts."""
    return _PACKET_BYTES + len(msgspec.json.encode(message))


def fitted(reply: Reply, limit: int | None) -> Reply:
    """For a quote that left no room for its reply. The rounding is far below the noise that a controller allows."""
    if limit is None or packet_bytes(reply) <= limit:
        return reply
    return structs.replace(reply, portions=[[round(portion, 8) for portion in rung] for rung in reply.portions])


def join(parts: Sequence[Joinable]) -> Joinable:
    """One message with the rows of all. Raises MessageError if their columns do not match."""
    parts = [part for part in parts if part.tenants] or parts[:1]
    fields = structs.asdict(parts[0])
    fillers = {"max_charges": None, "measured": True, "monthly_fees": 0.0}  # what leaving out the column means
    try:
        for name in fields:
            values: list[Any] = [getattr(part, name) for part in parts]
            if name == "renamed":
                fields[name] = {old: new for renamed in values if renamed for old, new in renamed.items()} or None
            elif name == "portions" and isinstance(parts[0], Reply):
                fields[name] = [_chained(rung) for rung in zip(*values, strict=True)]
            elif any(isinstance(value, list) for value in values):
                if name in fillers:
                    values = [getattr(part, name) or [fillers[name]] * len(part.tenants) for part in parts]
                fields[name] = _chained([value or [] for value in values])
        return type(parts[0])(**fields)
    except ValueError:
        raise MessageError("the parts of a message have different columns") from None


def _chained(lists: Sequence[list[Any]]) -> list[Any]:
    whole: list[Any] = []
    for each in lists:
        whole += each
    return whole


class LimitDetector:
    """Tells a hang-up that a message's size caused from any other. A `Connection` shows it what it sends.

    The broker reads in order, so once it acknowledges a message, it has accepted all that came before.
    """

    def __init__(self) -> None:
        self.limit: int | None = None
        """A size that is likely to pass, once two connections in a row have ended on a larger one."""
        self._in_a_row = 0  # connections that ended on a suspect message
        self._accepted = SMALLEST_MESSAGE_BYTES  # the largest size known to pass on this connection
        self._largest, self._topic = 0, ""  # of the largest message sent on it
        self._sent_at = 0.0  # when a message larger than `_accepted` last went

    def sent(self, topic: str, size: int, now: float) -> int:
        """Returns what to pass to `accepted`, if the broker acknowledges this message."""
        if size >= self._largest:
            self._largest, self._topic = size, topic
        if size > self._accepted:
            self._sent_at = now
        return self._largest

    def accepted(self, size: int) -> None:
        self._accepted = max(self._accepted, size)

    def explain(self, now: float) -> str | None:
        """Call it when a connection is lost. Returns the likely cause, if that is a size."""
        size = self._largest
        suspect = size > self._accepted and now - self._sent_at < _HANG_UP_SECONDS
        self._largest, self._accepted = 0, SMALLEST_MESSAGE_BYTES
        self._in_a_row = self._in_a_row + 1 if suspect else 0
        if not suspect:
            return None
        cause = (
            f"it hung up on a message of {size:,} bytes to {self._topic}, so its size limit is the likely cause;"
            " set broker.max_message_bytes to that limit"
        )
        if self._in_a_row < 2:
            return cause
        self.limit = max(min(size // 2, self.limit or size), SMALLEST_MESSAGE_BYTES)
        return f"{cause} (until a restart, {self.limit:,} is assumed)"
