"""One tenant's running total for the month, and the pace at which it may spend a budget. No I/O and no clock.

Every period of the month so far counts as one of these:

    the agent has                                the period counts as
    its grant                                    its charge
    a reply, but no grant                        the most that the reply can have cost
    nothing, and the controller had a limit      that limit (`max_charges`)
    nothing, and knows of no limit               an even share of the budget

Only the last few periods are kept one by one, since only their grants can still arrive. record.py stores these
structures as JSON, so a field may be added with a default, but never renamed.
"""

import math
from datetime import datetime, timedelta
from typing import NamedTuple

from msgspec import Struct, field

from bandmarket_protocol.money import Month

_RECENT_PERIODS = 4
_MONTHS = 3
_LONGEST_MONTH = timedelta(days=31, hours=2)  # with the largest change of the clocks


class Period(NamedTuple):
    start: datetime
    length: timedelta
    month: Month


class Pace(NamedTuple):
    allowance: float
    """For the period that is quoted."""
    max_charge: float
    """For each later one without an answer."""


class Total(Struct):
    charged: float = 0.0
    assumed: float = 0.0
    """The most that periods without a grant can have cost."""
    unknown_seconds: float = 0.0
    """The length of the periods for which not even that is known."""

    def add(self, other: "Total", times: float = 1) -> None:
        self.charged += times * other.charged
        self.assumed += times * other.assumed
        self.unknown_seconds += times * other.unknown_seconds


class _Recent(Struct):
    month: str
    cost: Total
    fence: int | None = None
    """None until its grant has come."""
    max_charge: float | None = None
    """As sent in this period's round."""


class Account(Struct):
    months: dict[str, Total] = field(default_factory=dict)
    recent: dict[datetime, _Recent] = field(default_factory=dict)
    counted_until: datetime | None = None
    max_charge: float | None = None
    """The highest limit that the controller may be holding. A reply replaces the one before only if it was counted."""
    fee: float | None = None
    """None until the first grant."""

    def granted(self, period: Period, fence: int, charge: float, fee: float, *, answered: bool, expired: bool) -> None:
        if expired and period.start not in self.recent and self._is_past(period):
            return  # it was counted long ago
        entry = self._reach(period)
        if entry.fence is not None and entry.fence >= fence:
            return
        entry.fence = fence
        self._set_cost(entry, Total(charged=charge))
        if period.start == max(self.recent) or self.fee is None:
            self.fee = fee
        if answered and period.start == max(self.recent):
            self.max_charge = entry.max_charge

    def pace(self, period: Period, budget: float, risk: float = 0.0) -> Pace:
        """Share out what is left of the budget, and note that a reply with these limits is sent.

        What is left is divided among the remaining periods and one more. That spare share lets this period cost twice
        its allowance, and still leaves as much for each later one: the controller interpolates between our answers, and
        may overshoot. `risk` is set aside for a round in which it may overshoot by more.
        """
        entry = self._reach(period)
        if entry.fence is None:
            self._set_cost(entry, Total())
        spendable = max(budget - (self.fee or 0), 0)
        periods_left = math.ceil((period.month.end - period.start) / period.length)
        allowance = max(budget - self.used(period.month, budget) - risk, 0) / (periods_left + 1)
        in_any_month = spendable / (math.ceil(_LONGEST_MONTH / period.length) + 1)
        # Until a grant has told the fee, no amount is sure to fit.
        max_charge = 0.0 if self.fee is None else min(allowance, in_any_month)

        entry.max_charge = max_charge
        self.max_charge = max(self.max_charge or 0, max_charge)
        if entry.fence is None:
            self._set_cost(entry, Total(assumed=max(2 * allowance + risk, self.max_charge)))
        return Pace(allowance, max_charge)

    def used(self, month: Month, budget: float) -> float:
        """How much of the budget is gone, with the fee."""
        total, fee = self.months.get(str(month), Total()), self.fee or 0
        unknown_share = total.unknown_seconds / (month.end - month.start).total_seconds()
        return fee + total.charged + total.assumed + unknown_share * max(budget - fee, 0)

    def count_missed(self, period: Period) -> None:
        """Count the periods of this one's month that came before it, and of which nothing was heard."""
        since = max(self.counted_until or period.month.start, period.month.start)
        missed = max((period.start - since) // period.length, 0)
        self._total(str(period.month)).add(self._missed_cost(period), missed)
        for back in range(min(missed, _RECENT_PERIODS), 0, -1):
            self.recent[period.start - back * period.length] = _Recent(str(period.month), self._missed_cost(period))
        self.counted_until = max(since, period.start)

    def _is_past(self, period: Period) -> bool:
        return self.counted_until is not None and period.start < self.counted_until

    def _reach(self, period: Period) -> _Recent:
        """This period's entry. Everything before it has then been counted."""
        if period.start in self.recent:
            return self.recent[period.start]
        if self._is_past(period):
            # Either a clock has stepped back, or the period ends a month that was skipped. What is counted stays.
            if period.start + _RECENT_PERIODS * period.length < max(self.recent, default=period.start):
                self.recent.clear()
                self.counted_until = period.start + period.length
        else:
            self.count_missed(period)
            self.counted_until = period.start + period.length
        for start in sorted(self.recent)[:-_RECENT_PERIODS]:
            del self.recent[start]
        entry = self.recent[period.start] = _Recent(str(period.month), Total())
        return entry

    def _missed_cost(self, period: Period) -> Total:
        if self.max_charge is None:
            return Total(unknown_seconds=period.length.total_seconds())
        return Total(assumed=self.max_charge)

    def _set_cost(self, entry: _Recent, cost: Total) -> None:
        total = self._total(entry.month)
        total.add(entry.cost, -1)
        total.add(cost)
        entry.cost = cost

    def _total(self, month: str) -> Total:
        """The months last used are kept, not the latest: a clock that was wrong must not push out the present one."""
        total = self.months[month] = self.months.pop(month, Total())
        if len(self.months) > _MONTHS:
            del self.months[next(iter(self.months))]
        return total
