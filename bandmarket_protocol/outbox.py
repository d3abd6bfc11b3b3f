"""What a connection still has to send, and in which order.

Messages wait here and not in the MQTT client, where nothing could overtake them. Only a few ordinary ones are under way
at a time, so an urgent quote never queues behind thousands of grants.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from bandmarket_protocol.messages import Message, encode

MAX_UNACKNOWLEDGED = 64


@dataclass(frozen=True, slots=True)
class Outgoing:
    topic: str
    message: Message | None
    """None clears what the topic retains."""
    reliable: bool = False
    """QoS 1, so that `on_delivered` means that the broker has it."""
    retain: bool = False
    on_delivered: Callable[[], None] | None = None
    urgent: bool = False
    """Goes ahead of all that is not, and waits for no acknowledgement of theirs."""

    @property
    def payload(self) -> bytes:
        return b"" if self.message is None else encode(self.message)


class Outbox:
    """Two queues, of urgent messages and of the rest. `Connection` takes from it, and says when a message is done."""

    def __init__(self) -> None:
        self._urgent: deque[Outgoing] = deque()
        self._rest: deque[Outgoing] = deque()
        self._under_way = 0
        self.empty = asyncio.Event()
        """Set while nothing is queued or under way."""
        self.empty.set()

    def put(self, outgoing: Outgoing) -> None:
        (self._urgent if outgoing.urgent else self._rest).append(outgoing)
        self.empty.clear()

    def take(self) -> Outgoing | None:
        """The next message that may go now. It is under way until `done` is called for it."""
        if self._urgent:
            queue = self._urgent
        elif self._rest and self._under_way < MAX_UNACKNOWLEDGED:
            queue = self._rest
        else:
            return None
        self._under_way += 1
        return queue.popleft()

    def done(self) -> None:
        self._under_way -= 1
        if not (self._under_way or self._urgent or self._rest):
            self.empty.set()
