"""Periods, aligned to the UTC clock."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Self

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)


def to_ms(instant: datetime) -> int:
    return (instant - EPOCH) // _MILLISECOND


def from_ms(milliseconds: int) -> datetime:
    return EPOCH + milliseconds * _MILLISECOND


def iso(instant: datetime) -> str:
    precision = "milliseconds" if instant.microsecond else "seconds"
    return instant.astimezone(UTC).isoformat(timespec=precision).replace("+00:00", "Z")


def utc_now() -> datetime:
    return datetime.now(UTC)


@dataclass(frozen=True, order=True)
class Period:
    start: datetime
    end: datetime

    @classmethod
    def containing(cls, instant: datetime, length: timedelta) -> Self:
        start = instant - (instant - EPOCH) % length
        return cls(start, start + length)

    @property
    def length(self) -> timedelta:
        return self.end - self.start

    @property
    def index(self) -> int:
        """Periods since the epoch."""
        return (self.start - EPOCH) // self.length

    def shifted(self, periods: int) -> Self:
        return type(self)(self.start + periods * self.length, self.end + periods * self.length)

    def __str__(self) -> str:
        return iso(self.start)
