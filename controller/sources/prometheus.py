"""Keeps the ledger's demand equal to what Prometheus has, through outages, refusals and data that comes late.

Each cycle starts one pass. `Backlog` says which periods are due, `range_query` asks for them, newest first, and only
what improves on the ledger is stored. Every request covers whole periods, so requests have no seams and can be
repeated. A period is its index here.

A reply cannot show that it is whole: one router's series, or the signal of throttling, may still be on its way. So
every period is asked for again, less and less often, until it is `_LATE_PERIODS` old. One that was refused gets as long
from its first refusal. Nothing of this is stored: after a start or a reload, `_left_to_do` works it out from the
ledger.
"""

import asyncio
import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime

import numpy as np

from bandmarket_runtime.arrays import Array, Mask
from bandmarket_runtime.errors import UserError
from bandmarket_runtime.logs import Outage
from bandmarket_runtime.tasks import at_most, attempt
from controller.ledger.store import Ledger
from controller.model.demand import Demand
from controller.model.period import EPOCH, Period
from controller.model.rules import PoolRules
from controller.remote import OverLimitError
from controller.sources.limits import SampleLimits
from controller.sources.range_query import (
    Points,
    PrometheusSettings,
    RangeError,
    RangeQueries,
    Walk,
    demands_of,
    periods_per_request,
)
from controller.sources.recording import record_demand
from controller.worker import Worker

_LATE_PERIODS = 144

_PERIODS_PER_SURVEY = 4096
_ANSWERS_PER_PASS = 4  # at least, so that a backfill gets on even if cycles come faster than replies
_ROUNDING = 1e-5  # the ledger keeps single precision

log = logging.getLogger(__name__)


@dataclass(slots=True)
class _Entry:
    """What the backlog knows of one period."""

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
        self.entries: dict[int, _Entry] = {}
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
            self.entries[period] = _Entry()
        self._oldest, self.newest = oldest, newest

    def unsurveyed(self, count: int) -> range:
        """The newest periods of the history that have not been looked up in the ledger."""
        return range(max(self._surveyed_from - count, self._oldest), self._surveyed_from)

    def add_survey(self, periods: range, entries: dict[int, _Entry]) -> None:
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
        if self.newest - period >= _LATE_PERIODS:
            del self.entries[period]

    def refused(self, period: int) -> bool:
        """Returns whether that is news."""
        entry = self.entries[period]
        entry.asked_in = self.newest
        if entry.first_refused_in is None:
            entry.first_refused_in = self.newest
            return True
        if self.newest - entry.first_refused_in >= _LATE_PERIODS:
            del self.entries[period]
        return False

    def _is_due(self, period: int, entry: _Entry) -> bool:
        if entry.asked_in is None:
            return True
        age = self.newest - (period if entry.first_refused_in is None else entry.first_refused_in)
        if age < 4 or age >= _LATE_PERIODS or period > self._newest_heard:
            return True
        # Every 2nd cycle from age 4, every 4th from age 8, and so on. Neighbours fall due together, for one request.
        cycles = 1 << (age.bit_length() - 2)
        return self.newest // cycles != entry.asked_in // cycles


def _left_to_do(
    periods: range, stored: Iterable[Demand], tenants: tuple[str, ...], newest: int, steps: int
) -> dict[int, _Entry]:
    """What is left to do in these periods, judging by what the ledger holds of them."""
    entries: dict[int, _Entry] = {}
    empty, wanted = set(periods), set(tenants)
    for demand in stored:
        period, samples = demand.period.index, demand.onto(tenants).samples
        if demand.samples.any():  # otherwise it holds only our own shaper's totals
            empty.remove(period)
        if newest - period <= _LATE_PERIODS:
            entries[period] = _Entry(asked_in=newest if samples.min() >= steps else None, steps_seen=int(samples.max()))
        elif not wanted.issubset(demand.tenants):
            entries[period] = _Entry(only_new_tenants=True, steps_seen=int(samples.max()))
    for period in empty:
        entries[period] = _Entry()
        # The period before a gap was still running when it was last asked for.
        before = entries.setdefault(period - 1, _Entry())
        before.asked_in, before.only_new_tenants = None, False
    return entries


@dataclass
class _Pass:
    """What has come of one cycle's requests so far."""

    now: datetime
    backlog: Backlog
    answers: int = 0
    answered: set[int] = field(default_factory=set)
    heard: set[int] = field(default_factory=set)
    """The periods in which any tenant had a sample."""
    changed: set[int] = field(default_factory=set)
    refused: dict[int, UserError] = field(default_factory=dict)


class Prometheus:
    """Fetches and stores demand in the background, in one pass for each cycle. `Observer` owns it."""

    def __init__(
        self,
        settings: PrometheusSettings,
        rules: PoolRules,
        limits: SampleLimits,
        ledger: Ledger,
        now: Callable[[], datetime],
    ) -> None:
        self.outage = Outage(log, "demand from Prometheus")
        self._settings = settings
        self._rules = rules
        self._limits = limits
        self._ledger = ledger
        self._now = now
        self._tenants = rules.roster.tenants
        self._length = rules.settings.schedule.period
        self._step = settings.step_within(self._length)
        self._steps = self._length // self._step
        self._worker = Worker("storing demand")
        self._queries = RangeQueries(settings, rules.roster, self._step, self._worker)
        self._backlog: Backlog | None = None
        self._wanted, self._done = asyncio.Event(), asyncio.Event()

    async def catch_up(self, seconds: float) -> None:
        """Have `run` fetch everything until now. After `seconds`, leave it to carry on by itself."""
        self._done.clear()
        self._wanted.set()
        await at_most(seconds, self._done.wait())

    async def run(self) -> None:
        while True:
            await self._wanted.wait()
            self._wanted.clear()
            # Whatever the server sends, the controller must carry on.
            if error := await attempt(self._fetch_all(), Exception):
                self.outage.failed(error)
            else:
                self.outage.worked()
            if not self._wanted.is_set():
                self._done.set()

    async def _fetch_all(self) -> None:
        """Raises if the newest demand is not arriving."""
        now = self._now()
        newest = Period.containing(now - self._step, self._length).index  # the last that has had a step
        oldest = Period.containing(now - self._rules.settings.forecast.history, self._length).index
        if self._backlog is None or newest < self._backlog.newest:  # the clock was set back
            self._backlog = Backlog(newest)
        backlog = self._backlog
        backlog.advance(min(oldest, newest - 1), newest)
        this = _Pass(now, backlog)

        if not backlog.surveyed:  # the newest demand must not wait until the whole history has been read
            await self._survey(backlog, backlog.unsurveyed(_LATE_PERIODS + 1))
        await self._fetch(this, backlog.due())
        # Where late data turned up, there may be more behind it. Follow it back for as long as periods change.
        followed = newest
        while min(this.changed, default=newest) < followed:
            followed = min(this.changed)
            await self._fetch(this, backlog.behind(followed))
        # The time that is left goes to the older history.
        while this.answers and not self._overtaken(this) and (older := backlog.unsurveyed(_PERIODS_PER_SURVEY)):
            await self._survey(backlog, older)
            await self._fetch(this, [period for period in backlog.due() if period < older.stop])

        # While nothing is answered, the fault is not in these periods. They stay due, however long that lasts.
        if this.answers:
            self._skip(this)
        for period in (newest, newest - 1):
            if period in this.refused:
                raise UserError(f"for the period {self._period(period)}, {this.refused[period]}")
        if this.heard.isdisjoint((newest, newest - 1)):
            raise UserError(f"the query gives no recent series whose `{self._settings.tenant_label}` is a tenant")

    async def _survey(self, backlog: Backlog, periods: range) -> None:
        def read() -> dict[int, _Entry]:
            return _left_to_do(periods, self._stored(periods), self._tenants, backlog.newest, self._steps)

        backlog.add_survey(periods, await self._worker.run(read, None))

    async def _fetch(self, this: _Pass, wanted: Iterable[int]) -> None:
        """Fetch those of the periods that this pass has not tried yet."""
        longest = periods_per_request(self._steps, len(self._tenants))
        walk = Walk(set(wanted) - this.answered - this.refused.keys(), longest)
        while not self._overtaken(this) and (periods := walk.next_range()):
            error = await attempt(self._fetch_range(this, periods), UserError)
            if error is None:
                walk.answered(periods)
            # Too slow a reply is the range's fault only if the server has just answered another.
            elif isinstance(error, RangeError) or (isinstance(error, OverLimitError) and this.answers):
                walk.refused(periods)
                if len(periods) == 1:
                    this.refused[periods[0]] = error
            else:
                raise error

    def _overtaken(self, this: _Pass) -> bool:
        """The next cycle is waiting for newer demand. What this pass leaves undone stays due."""
        return self._wanted.is_set() and this.answers >= _ANSWERS_PER_PASS

    async def _fetch_range(self, this: _Pass, periods: range) -> None:
        until = min(self._period(periods.stop).start, this.now)
        rates, signal = await self._queries.ask(self._period(periods.start).start, until)
        entries = {period: this.backlog.entries[period] for period in periods}
        demands = await self._worker.run(lambda: self._demands(rates, signal, periods, entries), None)
        this.changed |= await self._worker.run(lambda: self._store(demands, periods, entries), None)
        this.heard.update(demand.period.index for demand in demands)
        this.answered.update(periods)
        this.answers += 1
        for period in periods:
            this.backlog.answered(period, heard=period in this.heard)

    def _skip(self, this: _Pass) -> None:
        """Name each refused period once, in one line for each cause."""
        names: dict[str, list[str]] = {}
        for period, error in sorted(this.refused.items()):
            if this.backlog.refused(period):
                names.setdefault(str(error), []).append(str(self._period(period)))
        for cause, periods in names.items():
            log.warning("skipped the demand of %s for now: %s", ", ".join(periods), cause)

    def _demands(
        self, rates: Points, signal: Points | None, periods: range, entries: dict[int, _Entry]
    ) -> list[Demand]:
        # A sample that is fetched again is not counted again as refused or capped.
        steps_seen = np.array([entries[period].steps_seen for period in periods])
        unseen = (np.arange(self._steps) >= steps_seen[:, None]).ravel()
        for slot in np.unique(rates.slots[unseen[rates.slots]]).tolist():
            entries[periods[slot // self._steps]].steps_seen = slot % self._steps + 1
        return demands_of(rates, signal, periods, self._length, self._settings, self._tenants, self._limits, unseen)

    def _store(self, demands: list[Demand], periods: range, entries: dict[int, _Entry]) -> set[int]:
        """Returns the periods that changed. No other is written, since it would be scored and learnt anew."""
        if not demands:
            return set()
        stored = {demand.period: demand for demand in self._stored(periods)}
        limits = self._limits.in_periods(np.array([demand.period.index for demand in demands]))
        news = []
        for new, limit in zip(demands, limits, strict=True):
            old = stored.get(new.period, Demand.unmeasured(new.period, self._tenants)).onto(self._tenants)
            better = _improves(new, old, limit)
            if entries[new.period.index].only_new_tenants:
                better &= old.samples == 0
            if better.any():
                news.append(_only(new, better))
        if news:
            record_demand(self._ledger, news, peak=self._rules.forecast_settings.peak, replace=True)
        return {demand.period.index for demand in news}

    def _stored(self, periods: range) -> Iterator[Demand]:
        return self._ledger.demand(self._length, self._period(periods.start).start, self._period(periods.stop).start)

    def _period(self, index: int) -> Period:
        return Period.containing(EPOCH + index * self._length, self._length)


def _improves(new: Demand, old: Demand, limits: Array) -> Mask:
    """The tenants whose new figure is to replace the stored one: it has more samples, or as many and differs."""
    same = np.isclose(new.mean, old.mean, rtol=_ROUNDING) & np.isclose(new.peak, old.peak, rtol=_ROUNDING)
    same &= new.throttled_samples == old.throttled_samples
    # Neither a signal that has vanished nor a cap that has been lowered since is news about that period.
    loses = (new.throttled_samples < old.throttled_samples) | (old.peak > limits * (1 + _ROUNDING))
    return np.asarray((new.samples > old.samples) | ((new.samples == old.samples) & ~same & ~loses))


def _only(demand: Demand, tenants: Mask) -> Demand:
    """The others have no samples, so what is stored of them stays."""
    columns = ("mean", "peak", "samples", "throttled_samples", "throttled_sum")
    return replace(demand, **{name: getattr(demand, name) * tenants for name in columns})
