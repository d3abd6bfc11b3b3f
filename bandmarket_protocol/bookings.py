"""The two messages of bookings: an agent's request on its topic `book`, and the answer on its topic `bookings`.

docs/bookings.md describes them.
"""

import re
from typing import Literal

from bandmarket_protocol.messages import Instant, Mbps, Message, Token

ANSWER_SECONDS = 5.0
"""How long an agent waits for an answer. The controller starts on no request that has waited longer."""


class Booking(Message, frozen=True, kw_only=True):
    """The tenant's demand counts as at least `mbps` in every period that overlaps the time from `start` to `end`.

    Cancelling cuts it short where its committed periods end. If it has none, `end` becomes `start`.
    """

    id: Token
    tenant: Token
    mbps: Mbps
    start: Instant
    end: Instant
    cancelled: bool = False


class BookingRequest(Message, frozen=True, kw_only=True):
    """`book` needs `tenant`, `id`, `mbps` and `end`; without `start` it begins as soon as it can.

    `cancel` needs `tenant` and `id`. Repeating a request changes nothing. The answer carries the same `request`.
    """

    request: Token
    action: Literal["book", "cancel", "list"]
    tenant: Token | None = None
    id: Token | None = None
    mbps: Mbps | None = None
    start: Instant | None = None
    end: Instant | None = None


class BookingAnswer(Message, frozen=True, kw_only=True):
    """The booking that was made or cancelled, or all of the agent's that have not ended. Or else a `refusal`."""

    request: Token
    bookings: list[Booking]
    refusal: str | None = None


def check_booking_id(name: str) -> None:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}", name):
        raise ValueError("a booking's id is up to 64 letters, digits, `_`, `.` and `-`, the first a letter or digit")
