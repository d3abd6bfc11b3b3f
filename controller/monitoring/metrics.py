"""The controller's Prometheus metrics, which docs/metrics.md lists.

What happens is counted as it happens: the stages call `Metrics`, which owns the counters and histograms. What merely
is so is not kept: `gauges` reads it off a snapshot at each scrape.

How a period turned out is neither, since late demand may change its score in the ledger. So in each cycle `Tally`
gives the counters what each recent score has gained since it was last counted. That is noted in the ledger first, so
no later leader counts it again.
"""

import contextlib
import itertools
import time
from collections.abc import Callable, Iterator
from typing import get_args

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
    generate_latest,
)

from bandmarket_protocol.messages import Status
from bandmarket_runtime.arrays import BYTES_PER_MBIT
from controller.enforcement.enforcers import Enforce
from controller.ledger.client import LedgerClient
from controller.ledger.store import Ledger
from controller.model.demand import Delivery
from controller.model.period import Period, to_ms
from controller.model.reservation import Reservation, Score, Summary
from controller.monitoring.gauges import Gauges, LinkMetrics
from controller.monitoring.snapshot import Snapshot
from controller.sources.recording import OLDEST_PERIODS

_DROPPED = ("late", "malformed", "unknown_agent", "foreign_tenant", "implausible", "bad_time", "oversized", "flood")
_ENFORCERS = Enforce.__struct_fields__
_SECONDS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2, 3, 5, 10, 30)
_EXCHANGES = (1, 2, 3, 4, 6, 10, 20, 50, 100)

_WATCHED = OLDEST_PERIODS + 16  # periods whose score may yet change, with room for the cycles that storing may take
_REMEMBERED = 2 * _WATCHED  # a clock that is set back brings older periods into view again

disable_created_metrics()  # type: ignore[no-untyped-call]


class Metrics:
    """Owns the counters and histograms, which the stages add to. Gauges are read from a snapshot at each scrape."""

    def __init__(self, pool: str, snapshot: Callable[[], Snapshot]) -> None:
        self._registry = CollectorRegistry()
        self._pool = pool
        self._snapshot = snapshot
        self._scored: Summary | None = None
        self._delivered: tuple[Reservation, Delivery] | None = None
        self.links = LinkMetrics()

        self._rounds = self._counter("rounds", "Committed reservations, by how their round ended.", "status")
        self._dropped = self._counter("messages_dropped", "Messages from agents that were not used.", "reason")
        self._screened = self._counter("samples_screened", "Samples of demand that could not be true.", "verdict")
        self._enforced = self._counter("enforcements", "Attempts to enforce a reservation.", "enforcer", "result")
        self._periods_scored = self._counter("periods_scored", "Finished periods with measured demand.").labels(pool)
        self._missed = self._counter("periods_missed", "Periods that passed without a reservation.").labels(pool)
        self._violations = self._counter(
            "violations", "Periods whose guaranteed demand exceeded the reservation."
        ).labels(pool)
        self._short = self._counter("short_periods", "Periods in which any tenant was short.").labels(pool)
        self._heard_too_few = self._counter(
            "rounds_heard_too_few", "Rounds that heard too few of the online tenants to converge."
        ).labels(pool)
        self._undelivered = self._counter(
            "undelivered_bytes", "Promised to throttled tenants, and not delivered."
        ).labels(pool)
        self._stages = self._histogram("stage_duration_seconds", "Time in each stage.", _SECONDS, "stage")
        self._durations = self._histogram("round_duration_seconds", "First quote to decision.", _SECONDS).labels(pool)
        exchanges = self._histogram("round_exchanges", "Most quotes answered by one agent.", _EXCHANGES)
        self._exchanges = exchanges.labels(pool)
        # A counter that first appeared at 1 would hide its first event from increase().
        for counter, values in (
            (self._rounds, [get_args(Status)]),
            (self._dropped, [_DROPPED]),
            (self._screened, [("refused", "capped")]),
            (self._enforced, [_ENFORCERS, ("applied", "failed")]),
        ):
            for labels in itertools.product(*values):
                counter.labels(pool, *labels)
        ProcessCollector(registry=self._registry)

    def exposition(self, *, tenants: bool) -> bytes:
        """In Prometheus's text format, with or without the series that name tenants or links."""
        return self.exposing(tenants=tenants)()

    def exposing(self, *, tenants: bool) -> Callable[[], bytes]:
        """Takes the snapshot now, and returns the long rest of `exposition` as a job for any thread."""
        gauges = Gauges(self._snapshot(), self._scored, self._delivered, self.links, tenants)
        return lambda: generate_latest(self._registry) + generate_latest(gauges)

    @contextlib.contextmanager
    def stage(self, name: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self._stages.labels(self._pool, name).observe(time.perf_counter() - began)

    def dropped(self, reason: str, count: int = 1) -> None:
        self._dropped.labels(self._pool, reason).inc(count)

    def screened(self, verdict: str, count: int) -> None:
        self._screened.labels(self._pool, verdict).inc(count)

    def enforced(self, enforcer: str, result: str) -> None:
        self._enforced.labels(self._pool, enforcer, result).inc()

    def committed(self, summary: Summary) -> None:
        self._rounds.labels(self._pool, summary.status).inc()
        self._heard_too_few.inc(summary.heard_too_few)
        self._durations.observe(summary.round_seconds)
        self._exchanges.observe(summary.exchanges)

    def missed(self, periods: int) -> None:
        self._missed.inc(periods)

    def finished(self, reservation: Reservation, delivery: Delivery | None) -> None:
        """Show a finished period's delivery, which is None if nothing was measured in it."""
        # An unmeasured period clears the record, so that nobody goes on being shown as short.
        self._delivered = (reservation, delivery) if delivery else None
        self.links.finished(reservation.named_links)

    def last_scored(self, summary: Summary) -> None:
        self._scored = summary

    def count(self, gain: Score) -> None:
        self._periods_scored.inc(gain.scored)
        self._violations.inc(gain.violated)
        self._short.inc(gain.short)
        self._undelivered.inc(gain.undelivered_mbit * BYTES_PER_MBIT)

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"bandmarket_{name}", meaning, ("pool", *labels), registry=self._registry)

    def _histogram(self, name: str, meaning: str, buckets: tuple[float, ...], *labels: str) -> Histogram:
        return Histogram(f"bandmarket_{name}", meaning, ("pool", *labels), buckets=buckets, registry=self._registry)


class Tally:
    """Lives for one term. Owns the highest score that was counted for each recent period, by its start."""

    def __init__(self) -> None:
        self._counted: dict[int, Score] | None = None

    async def update(self, finished: Period, client: LedgerClient, metrics: Metrics) -> None:
        """Count up to `finished`. After one of the ledger's FAILURES, the next call makes up for it."""
        summaries = await client.aside(lambda ledger: _finished(ledger, finished))
        scores = {to_ms(summary.period.start): Score.of(summary) for summary in summaries}
        if self._counted is None:
            self._counted = await client.aside(Ledger.tally)
        if self._counted is None:  # a release without a tally has counted the earlier periods, if there are any
            self._counted = {start: score for start, score in scores.items() if start < to_ms(finished.start)}
        before = self._counted
        highest = before | {start: score.at_least(before.get(start, Score())) for start, score in scores.items()}
        # Periods that are in view are never forgotten, or they would be counted again.
        after = {start: highest[start] for start in {*sorted(highest)[-_REMEMBERED:], *scores}}
        await client.aside(lambda ledger: ledger.save_tally(after))
        self._counted = after
        for start, score in scores.items():
            metrics.count(score.beyond(before.get(start, Score())))
        if scored := [summary for summary in summaries if summary.total.violated is not None]:
            metrics.last_scored(scored[-1])


def _finished(ledger: Ledger, finished: Period) -> list[Summary]:
    summaries = ledger.summaries(until=finished.end, last=_WATCHED)
    return [summary for summary in summaries if summary.period.end <= finished.end]
