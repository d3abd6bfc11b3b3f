"""The controller's Prometheus metrics, listed in docs/metrics.md.

Gauges are read off a snapshot at each scrape, so a tenant that leaves takes its series along.
"""

import contextlib
import itertools
import time
from collections.abc import Callable, Iterator, Mapping
from typing import get_args

import numpy as np
from prometheus_client import (
    CollectorRegistry,
    Counter,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
    generate_latest,
)
from prometheus_client.core import GaugeMetricFamily, Metric

from bandmarket_protocol.messages import Status
from bandmarket_runtime.units import BYTES_PER_MBIT
from controller.enforcement.settings import Enforce
from controller.model.delivery import Delivery
from controller.model.reservation import Reservation, Summary
from controller.model.roster import realign
from controller.model.score import Score
from controller.monitoring import delivery_metrics, links, notices
from controller.monitoring.link_metrics import LinkMetrics
from controller.monitoring.snapshot import Snapshot

DROP_REASONS = ("late", "malformed", "unknown_agent", "foreign_tenant", "implausible", "bad_time", "oversized", "flood")

_ENFORCERS = Enforce.__struct_fields__
_PARTS = ("broker", "ledger", "forecast", "demand", "configuration", *_ENFORCERS)
_SECONDS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2, 3, 5, 10, 30)
_EXCHANGES = (1, 2, 3, 4, 6, 10, 20, 50, 100)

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
        self._violations = self._counter("violations", "Periods whose guaranteed demand exceeded K.").labels(pool)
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
            (self._dropped, [DROP_REASONS]),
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
        gauges = _Gauges(self._snapshot(), self._scored, self._delivered, self.links, tenants)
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
        self.links.finished(reservation.network)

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


class _Gauges:
    def __init__(
        self,
        snapshot: Snapshot,
        scored: Summary | None,
        delivered: tuple[Reservation, Delivery] | None,
        link_metrics: LinkMetrics,
        tenants: bool,
    ) -> None:
        self._snapshot, self._scored, self._delivered, self._tenants = snapshot, scored, delivered, tenants
        self._link_metrics = link_metrics

    def collect(self) -> Iterator[Metric]:
        now, scored = self._snapshot, self._scored
        failing = {part: float(part in now.problems) for part in _PARTS}
        yield self._labelled("failing", "1 while a part of the controller fails.", "part", failing)
        yield self._gauge("leader", "1 on the controller that leads the pool.", now.leading)
        yield self._gauge("period_seconds", "Length of a period.", now.config.schedule.period.total_seconds())
        if not now.leading:
            return
        yield self._gauge("agents", "Agents in the configuration.", len(now.roster.agents))
        yield self._gauge("agents_online", "Agents that are connected.", len(now.online))
        yield from self._of_notices()
        if now.latest:
            yield from self._of_pool(now.latest.summary)
            yield from self._of_tenants(now.latest)
        if self._tenants:
            yield from self._link_metrics.series(now.config.pool.name, links.configured(now.config, now.latest))
        if scored and scored.realised_mbps is not None:
            yield self._bandwidth("realised", "Guaranteed demand of the last scored period.", scored.realised_mbps)
            error = scored.realised_mbps / scored.forecast_mbps - 1 if scored.forecast_mbps else 0
            yield self._gauge("forecast_error_ratio", "By how much it exceeded its forecast.", error)
        shown = self._shown_tenants() if self._tenants else []
        if self._delivered:
            reservation, delivery = self._delivered
            yield from delivery_metrics.of_delivery(now.config.pool.name, reservation.tenants, delivery, shown)
        if now.shaper:
            yield from delivery_metrics.of_shaper(now.config.pool.name, now.shaper, shown)

    def _of_notices(self) -> Iterator[Metric]:
        standing = self._snapshot.notices
        yield self._gauge("price_at_cap", "1 while the price is at its cap.", notices.PRICE_AT_CAP in standing)
        for kind, name, meaning in (
            (notices.UNMEASURED, "tenants_unmeasured", "Tenants that are billed but were never measured."),
            (notices.UNKNOWN_TO_AGENT, "tenants_unknown_to_agent", "Tenants that their online agent leaves out."),
        ):
            yield self._gauge(name, meaning, len(standing[kind].tenants) if kind in standing else 0)

    def _shown_tenants(self) -> list[str]:
        """Those whose delivery is exported. The short ones come first, so that the cap hides the others instead."""
        roster, latest = self._snapshot.roster, self._snapshot.latest
        size = realign(latest.mean_mbps, latest.tenants, roster.tenants, 0) if latest else np.zeros(len(roster.tenants))
        shortfall = np.zeros(len(roster.tenants))
        if self._delivered:
            reservation, delivery = self._delivered
            shortfall = realign(
                np.where(delivery.short, delivery.undelivered, 0), reservation.tenants, roster.tenants, 0
            )
        order = np.lexsort((-size, -shortfall))  # the last key counts most
        return roster.names(order[: self._snapshot.config.http.max_tenant_series])

    def _of_pool(self, summary: Summary) -> Iterator[Metric]:
        yield self._bandwidth("reserved", "The pooled reservation K.", summary.reserved_mbps)
        yield self._bandwidth("unpooled", "What the tenants would reserve separately.", summary.unpooled_mbps)
        yield self._bandwidth("forecast", "Expected guaranteed demand.", summary.forecast_mbps)
        if summary.capacity_mbps is not None:
            yield self._bandwidth("capacity", "The most that may be reserved.", summary.capacity_mbps)
        yield self._gauge("scarcity_price", "Price per Mbit/s on top of the unit cost.", summary.scarcity_price)
        yield self._gauge("theta", "Deviations reserved above the forecast.", summary.theta)
        yield self._gauge("epsilon_ratio", "Promised share of violated periods.", summary.epsilon)
        gap = np.inf if summary.gap is None else summary.gap
        yield self._gauge("gap_ratio", "Proven welfare gap over the cost of guaranteeing everything.", gap)
        yield self._gauge("last_step_ratio", "Largest change of a portion in the last repricing.", summary.step)
        for name, meaning, value in (
            ("tenants_online", "Tenants whose agent was online in the last round.", summary.online_tenants),
            ("tenants_heard", "Those of them whose agent replied in time.", summary.heard_tenants),
            ("heard_ratio", "1, less the others' share of the cost of guaranteeing everything.", summary.heard_share),
        ):
            if value is not None:
                yield self._gauge(name, meaning, value)
        yield self._gauge("last_commit_timestamp_seconds", "Time of the last commit.", summary.committed_at.timestamp())

    def _of_tenants(self, reservation: Reservation) -> Iterator[Metric]:
        roster, answered = self._snapshot.roster, reservation.answered
        yield self._gauge("tenants", "Tenants in the last reservation.", len(answered))
        yield self._gauge("tenants_answering", "Tenants that answered in its round.", answered.sum())
        yield self._gauge("tenants_without_agent", "Customers on a standing order.", (~roster.has_agent).sum())
        current = realign(answered.astype(float), reservation.tenants, roster.tenants, 0) > 0
        yield self._gauge("agents_answering", "Agents that answered in it.", len(list(roster.by_agent(current))))
        yield self._labelled("tenants_by_basis", "What forecasts rest on.", "basis", reservation.tenants_by_basis())
        if self._tenants:
            largest = np.argsort(-reservation.mean_mbps, kind="stable")[: self._snapshot.config.http.max_tenant_series]
            names = [reservation.tenants[row] for row in largest.tolist()]
            for name, meaning, values in (
                ("tenant_portion_ratio", "Guaranteed share of a tenant's demand.", reservation.portions),
                ("tenant_price", "Price to a tenant of portion 1, for one period.", reservation.prices),
            ):
                yield self._labelled(name, meaning, "tenant", dict(zip(names, values[largest].tolist(), strict=True)))

    def _gauge(self, name: str, meaning: str, value: float) -> Metric:
        family = GaugeMetricFamily(f"bandmarket_{name}", meaning, labels=["pool"])
        family.add_metric([self._snapshot.config.pool.name], value)
        return family

    def _labelled(self, name: str, meaning: str, label: str, values: Mapping[str, float]) -> Metric:
        family = GaugeMetricFamily(f"bandmarket_{name}", meaning, labels=["pool", label])
        for key, value in values.items():
            family.add_metric([self._snapshot.config.pool.name, key], value)
        return family

    def _bandwidth(self, name: str, meaning: str, mbps: float) -> Metric:
        return self._gauge(f"{name}_bytes_per_second", meaning, mbps * BYTES_PER_MBIT)
