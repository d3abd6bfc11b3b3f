"""What a finished period adds to the counters."""

from typing import NamedTuple, Self

from controller.model.reservation import Summary


class Score(NamedTuple):
    """The ledger stores these figures in this order."""

    scored: float = 0
    violated: float = 0
    short: float = 0
    undelivered_mbit: float = 0

    @classmethod
    def of(cls, summary: Summary) -> Self:
        return cls(
            scored=int(summary.violated is not None),
            violated=int(bool(summary.violated)),
            short=int(bool(summary.short_tenants)),
            undelivered_mbit=(summary.undelivered_mbps or 0) * summary.period.length.total_seconds(),
        )

    def at_least(self, other: Self) -> Self:
        return type(self)(*map(max, self, other))

    def beyond(self, other: Self) -> Self:
        return type(self)(*(max(own - theirs, 0) for own, theirs in zip(self, other, strict=True)))
