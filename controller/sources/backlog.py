"""Which periods Prometheus is to be asked for. A period is its index here. `walk` turns them into requests.

A reply cannot show that it is whole: one router's series, or the signal of throttling, may still be on its way. So
every period is asked for again, less and less often, until it is `LATE_PERIODS` old. One that was refused gets as long
from its first refusal. Nothing of this is stored: after a start or a reload, `survey` works it out from the ledger.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from controller.model.demand import Demand

LATE_PERIODS = 144


@dataclass(slots=True)
class Entry:
    asked_in: int | None = None
    """The newest period at the last try. None means that it is due now."""
    first_refused_in: int | None = None
    only_new_tenants: bool = False
    """The period is settled, and is asked for only on behalf of tenants who have nothing in it."""
    steps_seen: int = 0
    """Samples of these first steps have been counted, if they were refused or capped."""


class Backlog:
    """The periods that are not settled. `Prometheus` moves it on in each cycle, and tells it what came of each."""

    def __init__(self, newest: int) -> None:
        self.entries: dict[int, Entry] = {}
        self.newest = newest
        self.surveyed = False
        """Whether any of the history has been looked up in the ledger."""
        self._oldest = newest
        self._surveyed_from = newest + 1
        self._newest_heard = -1

    def advance(self, oldest: int, newest: int) -> None:
        """The history now spans these periods."""
        self.entries = {period: entry for period, entry in self.entries.items() if period >= oldest}
        for period in range(max(self.newest + 1, oldest), newest + 1):
            self.entries[period] = Entry()
        self._oldest, self.newest = oldest, newest

    def unsurveyed(self, count: int) -> range:
        """The newest periods of the history that have not been looked up in the ledger."""
        return range(max(self._surveyed_from - count, self._oldest), self._surveyed_from)

    def add_survey(self, periods: range, entries: dict[int, Entry]) -> None:
        self.entries = {period: entry for period, entry in entries.items() if period >= self._oldest} | self.entries
        self.surveyed, self._surveyed_from = True, periods.start
        self._newest_heard = max([self._newest_heard, *(period for period in entries if entries[period].steps_seen)])

    def due(self) -> list[int]:
        return [period for period, entry in self.entries.items() if self._is_due(period, entry)]

    def behind(self, changed: int) -> list[int]:
        """Data came late for that period, so the store may have caught up on these too: those up to twice its age."""
        age = self.newest - changed
        return [period for period in self.entries if age >= 2 and self.newest - period <= 2 * age + 2]

    def answered(self, period: int, *, heard: bool) -> None:
        entry = self.entries[period]
        entry.asked_in, entry.first_refused_in = self.newest, None
        if heard:
            self._newest_heard = max(self._newest_heard, period)
        if self.newest - period >= LATE_PERIODS:
            del self.entries[period]

    def refused(self, period: int) -> bool:
        """Returns whether that is news."""
        entry = self.entries[period]
        entry.asked_in = self.newest
        if entry.first_refused_in is None:
            entry.first_refused_in = self.newest
            return True
        if self.newest - entry.first_refused_in >= LATE_PERIODS:
            del self.entries[period]
        return False

    def _is_due(self, period: int, entry: Entry) -> bool:
        if entry.asked_in is None:
            return True
        age = self.newest - (period if entry.first_refused_in is None else entry.first_refused_in)
        if age < 4 or age >= LATE_PERIODS or period > self._newest_heard:
            return True
        # Every 2nd cycle from age 4, every 4th from age 8, and so on. Neighbours fall due together, for one request.
        cycles = 1 << (age.bit_length() - 2)
        return self.newest // cycles != entry.asked_in // cycles


def survey(
    periods: range, stored: Iterable[Demand], tenants: tuple[str, ...], newest: int, steps: int
) -> dict[int, Entry]:
    """What is left to do in these periods, judging by what the ledger holds of them."""
    entries: dict[int, Entry] = {}
    empty, wanted = set(periods), set(tenants)
    for demand in stored:
        period, samples = demand.period.index, demand.onto(tenants).samples
        if demand.samples.any():  # otherwise it holds only our own shaper's totals
            empty.remove(period)
        if newest - period <= LATE_PERIODS:
            entries[period] = Entry(asked_in=newest if samples.min() >= steps else None, steps_seen=int(samples.max()))
        elif not wanted.issubset(demand.tenants):
            entries[period] = Entry(only_new_tenants=True, steps_seen=int(samples.max()))
    for period in empty:
        entries[period] = Entry()
        # The period before a gap was still running when it was last asked for.
        before = entries.setdefault(period - 1, Entry())
        before.asked_in, before.only_new_tenants = None, False
    return entries
