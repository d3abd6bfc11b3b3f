"""Asks Prometheus for a range of time, and turns its reply into demand. Nothing here touches the ledger.

    Walk ── a range of periods ──▶ RangeQueries ── Points ──▶ demands_of ──▶ a Demand for each period

The value at time t describes the moments before it, so a period's samples are those in (start, end]. A
`throttled_query` is asked over the same steps. Where it is above 0, the sample of demand is a lower bound.

The running controller does this in each cycle, through `prometheus`. Two commands do it once, and stand at the end:
`read_past` for `replay --config`, and `check_prometheus` for `check --connect`.
"""

import contextlib
import itertools
import math
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Annotated, Any, Literal
from urllib.parse import urlencode

import msgspec
import numpy as np
from msgspec import Meta, field

from bandmarket_runtime.arrays import Array, Indices, Mask
from bandmarket_runtime.config import Duration
from bandmarket_runtime.errors import UserError
from controller.model.demand import Demand
from controller.model.period import EPOCH, Period, utc_now
from controller.model.roster import Roster
from controller.model.rules import PoolRules
from controller.model.settings import PoolSettings
from controller.remote import OverLimitError, Remote
from controller.sources.limits import SampleLimits
from controller.worker import Worker

_MBPS_PER_UNIT = {"bytes/s": 8e-6, "bit/s": 1e-6, "kbit/s": 1e-3, "Mbit/s": 1.0, "Gbit/s": 1e3}

_POINTS_PER_REQUEST = 10_000  # Prometheus refuses more than 11,000 per series
_SAMPLES_PER_REQUEST = 1_000_000
_QUOTED_CHARACTERS = 600
_UNREADABLE = (ValueError, RecursionError, msgspec.DecodeError)
_NOTICE = "PromQL info:"  # some versions list these under `warnings`, though the result is whole
# Stores disagree on the status for a range that is too large, or in which the query cannot be evaluated.
_ABOUT_THE_RANGE = {200, 400, 413, 422, 500, 502, 503, 504}

_GROWTH = 4
_ANSWERS_BEFORE_GROWING = 16  # after a refusal that may have been for the range's size
_REFUSALS_BEFORE_LEAPING = 3
_MOST_REFUSALS = 64  # what is left then waits for the next cycle


class PrometheusSettings(Remote, frozen=True, kw_only=True):
    """The `[prometheus]` table of the configuration."""

    query: Annotated[str, Meta(min_length=1)]
    unit: Literal["bytes/s", "bit/s", "kbit/s", "Mbit/s", "Gbit/s"]
    tenant_label: str = "tenant"
    step: Duration | None = None
    throttled_query: Annotated[str, Meta(min_length=1)] | None = None
    """Above 0 for a tenant while someone else's shaper throttles it."""
    headers: dict[str, str] = field(default_factory=dict)
    params: dict[str, str | list[str]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, value in self.headers.items():
            if not re.fullmatch(r"[\w!#$%&'*+.^`|~-]+", name, re.ASCII) or not value.isprintable():
                raise ValueError(f"headers: {name!r} must be the name of a header, with one line of text as its value")
            if name.lower() == "authorization":
                raise ValueError("keep credentials out of headers: use username, or token_file or token_env")
            if name.lower() in ("content-type", "content-length", "transfer-encoding"):
                raise ValueError(f"headers: {name} is set by the controller")
        for name in self.params:
            if name in ("query", "start", "end", "step"):
                raise ValueError(f"params: {name} is set by the controller")

    @property
    def range_path(self) -> str:
        """`params` go into the URL, since a gateway in front of the store may not read the body."""
        return "/api/v1/query_range" + (f"?{urlencode(self.params, doseq=True)}" if self.params else "")

    def step_within(self, period: timedelta) -> timedelta:
        """The time between samples: by default a tenth of the period, if that is a whole number of milliseconds."""
        tenth = period / 10
        return self.step or (period if tenth % timedelta(milliseconds=1) else tenth)


class RangeError(UserError):
    """The server gave no reply for this range that can be trusted. A part of it, or another range, may work."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Points:
    """One reply's values for the pool's tenants. Each has its tenant's row, and its step within the request."""

    rows: Indices
    slots: Indices
    values: Array
    """Infinite where the text was no number. As demand that is refused, and as a signal it means throttled."""
    labels: set[str]
    """Every value of the tenant label, whether or not it is a tenant's id."""
    series: int

    def added_up(self, weights: Array | Mask, shape: tuple[int, int, int]) -> Array:
        """A weight for each value, by period, step and tenant. Series of one tenant, such as one per router, add up."""
        cells = self.slots * shape[2] + self.rows
        return np.bincount(cells, weights, math.prod(shape)).astype(float).reshape(shape)


class _Series(msgspec.Struct):
    metric: dict[str, Any]
    values: msgspec.Raw = msgspec.field(default_factory=msgspec.Raw)


class _Data(msgspec.Struct):
    result: list[msgspec.Raw] | None = None  # each is decoded by itself, so that a bad one spoils no other


class _Reply(msgspec.Struct):
    status: str
    data: _Data | None = None
    error: str | None = None
    warnings: list[str] | None = None
    partial: bool = msgspec.field(default=False, name="isPartial")  # from a VictoriaMetrics cluster


class RangeQueries:
    """Asks the configured queries. Replies are decoded on `worker`, since they can be large."""

    def __init__(self, settings: PrometheusSettings, roster: Roster, step: timedelta, worker: Worker) -> None:
        self._settings = settings
        self._roster = roster
        self._step = step
        self._worker = worker

    async def ask(self, since: datetime, until: datetime) -> tuple[Points, Points | None]:
        """Demand and the signal of throttling, at the steps in (since, until].

        If either query fails, so does this. Demand without its throttling would be learnt as if there were none.
        """
        steps = (until - since) // self._step
        rates = await self._ask("query", self._settings.query, since, steps)
        if not self._settings.throttled_query:
            return rates, None
        signal = await self._ask("throttled_query", self._settings.throttled_query, since, steps)
        if signal.series and not signal.labels:
            raise RangeError(f"the series of throttled_query have no `{self._settings.tenant_label}` label")
        return rates, signal

    async def _ask(self, key: str, query: str, since: datetime, steps: int) -> Points:
        form = {
            "query": query,
            "start": (since + self._step).isoformat(),
            "end": (since + steps * self._step).isoformat(),
            "step": f"{self._step // timedelta(milliseconds=1)}ms",
        }
        settings = self._settings
        status, content = await settings.post("prometheus", settings.range_path, form, settings.headers)
        return await self._worker.run(lambda: self._points(self._result(key, status, content), since, steps), None)

    def _result(self, key: str, status: int, content: bytes) -> list[msgspec.Raw]:
        origin = self._settings.origin
        failure: Callable[[str], UserError] = RangeError if status in _ABOUT_THE_RANGE else UserError
        try:
            reply = msgspec.json.decode(content, type=_Reply)
        except _UNREADABLE:
            said = _one_line(content[: 8 * _QUOTED_CHARACTERS].decode(errors="replace"))
            raise failure(f"{origin} answered {status} to the {key}, and not with a range of values: {said}") from None
        if reply.status != "success" or reply.data is None or status >= 300:
            raise failure(f"{origin} refused the {key}: {_one_line(reply.error or '')} (status {status})")
        doubts = [warning for warning in reply.warnings or () if not warning.startswith(_NOTICE)]
        if doubts or reply.partial:
            said = _one_line(doubts[0]) if doubts else "isPartial is true"
            raise RangeError(f"the reply of {origin} to the {key} may be partial: {said}")
        return reply.data.result or []

    def _points(self, result: list[msgspec.Raw], since: datetime, steps: int) -> Points:
        labels: set[str] = set()
        rows: list[int] = []
        numbers = [np.zeros(0)]
        for series in _readable(result):
            name = series.metric.get(self._settings.tenant_label)
            if not isinstance(name, str):
                continue
            labels.add(name)
            row = self._roster.position.get(self._roster.renames.current_id.get(name, name))
            if row is not None:
                pairs = _pairs(series.values)
                rows += [row] * len(pairs)
                numbers.append(np.fromiter(itertools.chain.from_iterable(pairs), float))
        times, values = np.concatenate(numbers).reshape(-1, 2).T
        with np.errstate(over="ignore"):  # slot 0 is the first step after `since`
            slots = np.rint((times - since.timestamp()) / self._step.total_seconds()) - 1
        inside = (slots >= 0) & (slots < steps)  # a store that caches may widen the range
        return Points(
            rows=np.array(rows, np.intp)[inside],
            slots=slots[inside].astype(np.intp),
            values=values[inside],
            labels=labels,
            series=len(result),
        )


def _readable(result: list[msgspec.Raw]) -> Iterator[_Series]:
    for raw in result:
        with contextlib.suppress(*_UNREADABLE):
            yield msgspec.json.decode(raw, type=_Series)


def _pairs(values: msgspec.Raw) -> list[tuple[float, float]]:
    """Each time with its value. Only a series that is not all numbers is read pair by pair, which is slow."""
    with contextlib.suppress(*_UNREADABLE):
        return msgspec.json.decode(values, type=list[tuple[float, float]], strict=False)
    with contextlib.suppress(*_UNREADABLE):
        return [_time_and_value(pair) for pair in msgspec.json.decode(values, type=list)]
    return []


def _time_and_value(pair: Any) -> tuple[float, float]:
    if not isinstance(pair, list) or len(pair) != 2:
        return math.inf, math.inf
    return _number(pair[0]), _number(pair[1])


def _number(text: Any) -> float:
    try:
        return float(text)
    except (TypeError, ValueError, OverflowError):
        return math.inf


def _one_line(text: str) -> str:
    """The server's words as one printable line. A long text loses its middle, since the cause often comes last."""
    line = "".join(filter(str.isprintable, " ".join(text.split())))
    if len(line) > _QUOTED_CHARACTERS:
        return f"{line[: _QUOTED_CHARACTERS // 2]} ... {line[-_QUOTED_CHARACTERS // 2 :]}"
    return line or "no reason given"


def demands_of(
    rates: Points,
    signal: Points | None,
    periods: range,
    length: timedelta,
    settings: PrometheusSettings,
    tenants: tuple[str, ...],
    limits: SampleLimits,
    unseen: Mask | None = None,
) -> list[Demand]:
    """Of the periods that have a sample. Only the `unseen` steps count as refused or capped; None means all."""
    per_period = length // settings.step_within(length)
    shape = (len(periods), per_period, len(tenants))
    if unseen is None:
        unseen = np.ones(len(periods) * per_period, dtype=bool)

    # What cannot be true is left out series by series, but the cap is on the tenant's total.
    with np.errstate(over="ignore"):
        mbps = rates.values * _MBPS_PER_UNIT[settings.unit]
    sound = limits.possible(mbps)
    limits.count("refused", ~sound & unseen[rates.slots])
    present = rates.added_up(sound, shape) > 0
    offsets, steps, rows = np.nonzero(present)
    sums = rates.added_up(np.where(sound, mbps, 0), shape)[present]
    totals = np.full(shape, np.nan)
    totals[present] = limits.apply(rows, sums, periods.start + offsets, unseen[offsets * per_period + steps])
    measured = ~np.isnan(totals)
    totals = np.nan_to_num(totals)

    throttled = np.zeros(shape, dtype=bool)
    if signal:
        throttled = measured & (signal.added_up(signal.values > 0, shape) > 0)

    samples = measured.sum(axis=1).astype(float)
    return [
        Demand(
            Period.containing(EPOCH + periods[offset] * length, length),
            tenants,
            mean=totals[offset].sum(axis=0) / np.maximum(samples[offset], 1),
            peak=totals[offset].max(axis=0),
            samples=samples[offset],
            throttled_samples=throttled[offset].sum(axis=0).astype(float),
            throttled_sum=(totals[offset] * throttled[offset]).sum(axis=0),
        )
        for offset in np.flatnonzero(samples.any(axis=1)).tolist()
    ]


def periods_per_request(steps_per_period: int, tenants: int) -> int:
    return max(min(_POINTS_PER_REQUEST, _SAMPLES_PER_REQUEST // tenants) // steps_per_period, 1)


class Walk:
    """The ranges in which to ask for a set of periods, when some of them may be refused. It does no I/O.

    Ask for `next_range()`, and then call `answered` or `refused` with it, until it is empty.

    The walk starts at the newest period, with a short range that grows while it is answered. A refused range is halved,
    down to one period, which is then left out. When several periods in a row are refused, the walk leaps over more and
    more of them, so a query that always fails costs only a few requests. If anything was answered, it then turns round
    and goes through what it leapt over.
    """

    def __init__(self, periods: Iterable[int], longest: int) -> None:
        self._ahead = deque(sorted(periods, reverse=True))
        self._leapt: list[int] = []
        self._longest = longest
        self._size = min(2, longest)
        self._answers_until_growth = 0
        self._refusals = 0
        self._refused_in_a_row = 0
        self._answered_since_turning = False

    def next_range(self) -> range:
        if not self._ahead and self._answered_since_turning:
            self._ahead, self._leapt = deque(reversed(self._leapt)), []
            self._answered_since_turning, self._refused_in_a_row = False, 0
        if not self._ahead or self._refusals >= _MOST_REFUSALS:
            return range(0)
        first = last = self._ahead[0]
        for count, period in enumerate(self._ahead):
            if count == self._size or abs(period - first) != count:
                break
            last = period
        return range(min(first, last), max(first, last) + 1)

    def answered(self, periods: range) -> None:
        for _ in periods:
            self._ahead.popleft()
        self._answered_since_turning, self._refused_in_a_row = True, 0
        if self._answers_until_growth:
            self._answers_until_growth -= 1
        else:
            self._size = min(self._size * _GROWTH, self._longest)

    def refused(self, periods: range) -> None:
        self._refusals += 1
        if len(periods) > 1:
            self._size, self._answers_until_growth = len(periods) // 2, _ANSWERS_BEFORE_GROWING
            return
        self._ahead.popleft()
        self._size, self._answers_until_growth = 1, 0
        self._refused_in_a_row += 1
        if self._refused_in_a_row >= _REFUSALS_BEFORE_LEAPING:
            leap = _GROWTH ** (self._refused_in_a_row - _REFUSALS_BEFORE_LEAPING + 1)
            for _ in range(min(leap, len(self._ahead) - 1)):  # the last one is always tried
                self._leapt.append(self._ahead.popleft())


async def read_past(
    settings: PrometheusSettings, pool: PoolSettings, wanted: range, take: Callable[[Demand], None]
) -> tuple[int, UserError | None]:
    """Hand each measured one of the `wanted` periods to `take`, in no particular order. Periods are indices.

    Returns how many periods the server would not give, and its last refusal. Any other failure is raised.
    """
    length, roster = pool.schedule.period, PoolRules(pool).roster
    step = settings.step_within(length)
    queries, limits = RangeQueries(settings, roster, step, Worker("reading the reply")), _uncounted_limits(pool)
    unread, refusal = set(wanted), None
    while unread:  # a walk gives up after so many refusals, so another follows for as long as that helps
        before = len(unread)
        walk = Walk(unread, periods_per_request(length // step, len(roster.tenants)))
        while periods := walk.next_range():
            try:
                rates, signal = await queries.ask(EPOCH + periods.start * length, EPOCH + periods.stop * length)
            except (RangeError, OverLimitError) as error:
                if isinstance(error, OverLimitError) and len(unread) == len(wanted):
                    raise  # too slow a reply is the range's fault only if the server has answered another
                refusal = error
                walk.refused(periods)
                continue
            walk.answered(periods)
            unread.difference_update(periods)
            for demand in demands_of(rates, signal, periods, length, settings, roster.tenants, limits):
                take(demand)
        if len(unread) == before:
            break
    return len(unread), refusal if unread else None


async def check_prometheus(settings: PrometheusSettings, pool: PoolSettings) -> str:
    """Ask for what a cycle would: the last period and the running one.

    Says how many tenants were found, or raises UserError if no demand could be stored.
    """
    now, length, roster = utc_now(), pool.schedule.period, PoolRules(pool).roster
    last = Period.containing(now, length).shifted(-1)
    queries = RangeQueries(settings, roster, settings.step_within(length), Worker("reading the reply"))
    rates, signal = await queries.ask(last.start, now)

    label = settings.tenant_label
    if not rates.series:
        raise UserError(f"{settings.origin} has no series for the query since {last}")
    if not rates.labels:
        raise UserError(f"the series of the query have no `{label}` label; see prometheus.tenant_label")
    if not len(rates.rows):
        raise UserError(f"the query gives no values whose `{label}` is a tenant; one series has {min(rates.labels)!r}")
    found = np.unique(rates.rows[_uncounted_limits(pool).possible(rates.values * _MBPS_PER_UNIT[settings.unit])])
    if not len(found):
        raise UserError("every value of the query is NaN, negative or far above the link's rate; see prometheus.unit")

    summary = f"{settings.origin} has demand for {len(found)} of {len(roster.tenants)} tenants"
    if signal:  # none is no fault: the query may give a series only while its tenant is throttled
        summary += f", and throttled_query has values for {len(np.unique(signal.rows))}"
    return summary


def _uncounted_limits(pool: PoolSettings) -> SampleLimits:
    """A command screens samples as the controller does, but has no metrics to count them in."""
    return SampleLimits(pool, lambda verdict, samples: None, self_reported=False)
