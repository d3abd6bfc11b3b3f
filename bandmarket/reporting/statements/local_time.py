"""Days and times as a statement writes them, in the pool's time zone. Instants are milliseconds since the epoch."""

import calendar
from datetime import date, datetime

import numpy as np
from numpy.typing import NDArray

from bandmarket_protocol.money import Month
from bandmarket_runtime.arrays import Indices
from controller.model.period import from_ms, to_ms


class LocalTime:
    def __init__(self, month: Month) -> None:
        self._zone = month.zone
        _, length = calendar.monthrange(month.year, month.number)
        self.dates = [date(month.year, month.number, day + 1) for day in range(length)]
        self.midnights = np.array([to_ms(datetime(*day.timetuple()[:3], tzinfo=month.zone)) for day in self.dates])

    def days(self, instants: NDArray[np.int64]) -> Indices:
        """Each one's place in `dates`."""
        return np.searchsorted(self.midnights, instants, side="right") - 1

    def day(self, instant: int) -> str:
        local = self._local(instant)
        return f"{local.day} {local:%b}"

    def clock(self, instant: int) -> str:
        """With seconds only where there are some, and the zone's short name in an hour that the clocks repeat."""
        local = self._local(instant)
        text = f"{local:%H:%M:%S}" if local.second else f"{local:%H:%M}"
        repeated = local.replace(fold=0).utcoffset() != local.replace(fold=1).utcoffset()
        return f"{text} {local:%Z}" if repeated else text

    def moment(self, instant: int, *, year: bool = False) -> str:
        day = f"{self.day(instant)} {self._local(instant).year}" if year else self.day(instant)
        return f"{day}, {self.clock(instant)}"

    def stretch(self, start: int, end: int) -> str:
        return f"{self.moment(start)} to {self.clock(end) if self.day(start) == self.day(end) else self.moment(end)}"

    def _local(self, instant: int) -> datetime:
        return from_ms(int(instant)).astimezone(self._zone)
