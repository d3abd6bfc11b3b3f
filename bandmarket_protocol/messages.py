"""The seven messages and their JSON form. docs/protocol.md describes them.

    from an agent     from the controller    when
    Presence          Presence               on connecting and on leaving
    Usage                                    at each sample of demand
    Reply             Quote                  several times in a period's round, the quote first
                      Grant                  once the period is committed
    BookingRequest    BookingAnswer          whenever a tenant asks

Figures per tenant travel as columns: lists with an entry for each of the message's `tenants`. A quote asks about
several prices for each tenant, and a *rung* is one column with one such price, or portion, per tenant.

The annotations are the rules: `decode` refuses a payload that breaks them, and ignores a field that it does not know.
A field that has its default is left out. So a new field with a default reaches an older program without harm.
"""

import re
import struct
from collections.abc import Sequence, Sized
from datetime import datetime
from typing import Annotated, Any, Literal, TypeVar

import msgspec
import numpy as np
from msgspec import Meta, structs

from bandmarket_runtime.arrays import Array

MAX_PAYLOAD_BYTES = 64 * 2**20
MAX_RUNGS = 64
LARGEST_MBPS = 1e15

Instant = Annotated[datetime, Meta(tz=True)]
Token = Annotated[str, Meta(min_length=1, max_length=128)]
Ordinal = Annotated[int, Meta(ge=1, le=2**31)]
Mbps = Annotated[float, Meta(ge=0, le=LARGEST_MBPS)]
Number = Annotated[float, Meta(ge=-1e100, le=1e100)]
Rungs = Annotated[list[list[Number]], Meta(min_length=1, max_length=MAX_RUNGS)]
Status = Literal["converged", "deadline", "fallback"]

ANSWER_SECONDS = 5.0
"""How long an agent waits for an answer. The controller starts on no request that has waited longer."""


class MessageError(ValueError):
    """A payload that is not the message its topic calls for."""


# gc=False is safe since messages hold no cycles. The subclasses' docstrings are published in docs/schemas.
class Message(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True, gc=False):
    pass


class Billing(Message, frozen=True, kw_only=True):
    """The period that a quote or a grant is for, and the pool's public terms.

    `list_price` is what one reserved Mbit/s costs for one period when nothing is scarce.
    Months follow `timezone`, an IANA name.
    """

    period_start: Instant
    period_seconds: Annotated[float, Meta(gt=0, le=1e10)]
    list_price: Annotated[float, Meta(gt=0, le=1e100)]
    currency: Token | None = None
    timezone: Token = "UTC"


class Quote(Message, frozen=True, kw_only=True):
    """Asks which portion each tenant wants at each of its `prices`; a price buys the whole portion 1.

    In a `bidding` round it names `portions` instead, and asks for bids of at most `max_bids`.
    A renamed tenant has a row under each of its ids, and `renamed` maps each previous id to today's.
    A `partial` quote is one of several into which a large one was split. One for no tenants asks if the agent is there.
    """

    round: Token
    sequence: Ordinal
    expires_at: Instant
    tenants: list[Token]
    mean_mbps: list[Mbps]
    sd_mbps: list[Mbps]
    prices: Rungs | None = None
    portions: list[Annotated[float, Meta(ge=0, le=1)]] | None = None
    max_bids: list[Annotated[float, Meta(ge=0, le=1e100)]] | None = None
    billing: Billing | None = None
    renamed: dict[Token, Token] | None = None
    partial: bool = False

    def __post_init__(self) -> None:
        if self.prices is None and (self.portions is None or self.max_bids is None):
            raise ValueError("a quote needs `prices`, or `portions` and `max_bids`")
        _check_columns(self.tenants, self.mean_mbps, self.sd_mbps, self.portions, self.max_bids, *self.prices or ())


class Reply(Message, frozen=True, kw_only=True):
    """The best portion at each quoted price, or at each of `bids`. A tenant that is left out is held for this round.

    `max_charges` is the most that each tenant may be charged for a later period in which it gives no answer; null is
    no limit. It stands until that tenant's next answer. `joins_grants` is as in a presence.
    """

    round: Token
    sequence: Ordinal
    tenants: list[Token]
    portions: Rungs
    bids: list[float] | None = None
    max_charges: list[Annotated[float, Meta(ge=0, le=1e100)] | None] | None = None
    joins_grants: bool = False

    def __post_init__(self) -> None:
        _check_columns(self.tenants, self.bids, self.max_charges, *self.portions)


class Grant(Message, frozen=True, kw_only=True):
    """What was committed for an agent's tenants: a lease from `period_start` until `expires_at`.

    `measured` is false for a tenant whose demand the controller has never measured. `renamed` is as in a quote.
    An agent that says `joins_grants` may get a large grant in several `parts`, each with some of the rows.
    """

    period_start: Instant
    expires_at: Instant
    status: Status
    fence: Annotated[int, Meta(ge=0, le=2**53)]
    tenants: list[Token]
    portions: list[float]
    rates_mbps: list[float]
    prices: list[float]
    charges: list[float]
    answered: list[bool]
    measured: list[bool] | None = None
    renamed: dict[Token, Token] | None = None
    billing: Billing | None = None
    monthly_fees: list[float] | None = None
    part: Ordinal = 1
    parts: Ordinal = 1

    def __post_init__(self) -> None:
        _check_columns(
            self.tenants, self.portions, self.rates_mbps, self.prices, self.charges, self.answered, self.monthly_fees
        )
        _check_columns(self.tenants, self.measured)


class Usage(Message, frozen=True, kw_only=True):
    """One sample of each tenant's demand. It counts towards the period that contains `at`.

    `throttled` is true where a shaper held the tenant back, so that its demand was at least `mbps`; null is not known.
    """

    at: Instant
    tenants: list[Token]
    mbps: list[Mbps]
    throttled: list[bool | None] | None = None

    def __post_init__(self) -> None:
        _check_columns(self.tenants, self.mbps, self.throttled)


class Presence(Message, frozen=True, kw_only=True):
    """Whether a process is connected. `instance` and `since` tell two processes of one name apart.

    `joins_grants` says that an agent can put the parts of a grant together.
    """

    online: bool
    instance: Token | None = None
    since: Instant | None = None
    joins_grants: bool = False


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


def _check_columns(tenants: list[str], *columns: Sized | None) -> None:
    rows = len(tenants)
    for column in columns:
        if column is not None and len(column) != rows:
            raise ValueError("every list needs one entry per tenant")


def check_booking_id(name: str) -> None:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}", name):
        raise ValueError("a booking's id is up to 64 letters, digits, `_`, `.` and `-`, the first a letter or digit")


M = TypeVar("M", bound=Message)


def encode(message: Message) -> bytes:
    return msgspec.json.encode(message)


def decode(payload: bytes, kind: type[M]) -> M:
    """Parse a payload, or raise MessageError. JSON has no NaN or infinity, so neither gets through."""
    if len(payload) > MAX_PAYLOAD_BYTES:
        raise MessageError(f"larger than {MAX_PAYLOAD_BYTES} bytes")
    try:
        return msgspec.json.decode(payload, type=kind)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise MessageError(str(error)) from None


def from_rungs(rungs: list[list[float]]) -> Array:
    """An array with a row for each tenant, and a column for each rung."""
    # By way of `struct`, which reads a list of floats several times as fast as numpy does.
    tenants = len(rungs[0])
    doubles = struct.Struct(f"{tenants}d")
    packed = b"".join([doubles.pack(*rung) for rung in rungs])
    return np.frombuffer(packed).reshape(len(rungs), tenants).T


def to_rungs(rows: Array) -> list[list[float]]:
    rungs: list[list[float]] = rows.T.tolist()
    return rungs


def rows_of(message: Quote | Grant | Reply | Usage, rows: Sequence[int]) -> dict[str, Any]:
    """These rows of each column. A column is a list with an entry for each tenant, and a ladder has one a rung."""

    def chosen(column: list[Any]) -> list[Any]:
        if isinstance(rows, range) and rows.step == 1:  # as for every part of a large message, and far quicker
            return column[rows.start : rows.stop]
        return [column[row] for row in rows]

    columns: dict[str, Any] = {}
    for name, value in structs.asdict(message).items():
        if (type(message), name) in ((Quote, "prices"), (Reply, "portions")):
            columns[name] = value and [chosen(rung) for rung in value]
        elif isinstance(value, list) and len(value) == len(message.tenants):
            columns[name] = chosen(value)
    return columns
