"""The series that are made anew at each scrape, so that a tenant or a link that leaves takes its series along.

`Gauges` reads them off a snapshot: the controller's state, the latest reservation, what the tenants received in the
last scored period, and the shaper's counters. Only the links have counters that we must add up ourselves, and
`LinkMetrics` keeps those.

A series that names a tenant or a link is tenants' data, and goes only to a scrape that may see that. At most
`http.max_tenant_series` tenants are named. A pool whose operator named no link has no series with a `link` label.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from bandmarket_runtime.arrays import BYTES_PER_MBIT, Array
from bandmarket_shaper.samples import ShaperState
from controller.enforcement.enforcers import Enforce
from controller.model.demand import Delivery
from controller.model.reservation import LinkReservation, Reservation, Summary
from controller.model.roster import Alignment, realign
from controller.monitoring import links, notices
from controller.monitoring.snapshot import Snapshot

_Kind = type[CounterMetricFamily | GaugeMetricFamily]
_COUNTER, _GAUGE = CounterMetricFamily, GaugeMetricFamily

_PARTS = ("broker", "ledger", "forecast", "demand", "configuration", *Enforce.__struct_fields__)

_LINK_COUNTERS = {
    "periods_scored": "Finished periods with measured demand on a link.",
    "violations": "Those whose guaranteed demand exceeded its reservation.",
    "scarcity_rent": "Its scarcity price times its reservation, over the committed periods.",
}


@dataclass(frozen=True)
class _Series:
    """Gives each name our prefix, and each series the `pool` label."""

    pool: str

    def one(self, name: str, meaning: str, value: float, kind: _Kind = _GAUGE) -> Metric:
        family = kind(f"bandmarket_{name}", meaning, labels=["pool"])
        family.add_metric([self.pool], float(value))
        return family

    def labelled(
        self, name: str, meaning: str, label: str, values: Iterable[tuple[str, float]], kind: _Kind = _GAUGE
    ) -> Metric:
        """A series for each value of `label`, except where the figure is NaN, which stands for not measured."""
        family = kind(f"bandmarket_{name}", meaning, labels=["pool", label])
        for key, value in values:
            if not math.isnan(value):
                family.add_metric([self.pool, key], value)
        return family


class LinkMetrics:
    """Owns what has been counted of each link, and its last realised demand. Both go by the link's id."""

    def __init__(self) -> None:
        self._counts: dict[str, dict[str, float]] = {}
        self._realised_mbps: dict[str, float] = {}

    def committed(self, links: Sequence[LinkReservation]) -> None:
        """Also forgets the links that are gone."""
        self._counts = {link.id: self._counts.get(link.id) or dict.fromkeys(_LINK_COUNTERS, 0.0) for link in links}
        for link in links:
            self._counts[link.id]["scarcity_rent"] += link.scarcity_price * link.reserved_mbps

    def finished(self, links: Sequence[LinkReservation]) -> None:
        """To be called once for each period."""
        self._realised_mbps = {link.id: link.realised_mbps for link in links if link.realised_mbps is not None}
        for link in links:
            if link.id in self._realised_mbps and link.id in self._counts:
                self._counts[link.id]["periods_scored"] += 1
                self._counts[link.id]["violations"] += bool(link.violated)

    def series(self, pool: str, links: Sequence[LinkReservation]) -> Iterator[Metric]:
        """Of these links only, with the gauges read from them."""
        if not links:
            return
        series, realised = _Series(pool), self._realised_mbps
        for name, meaning, mbps in (
            ("reserved", "A link's reservation.", {link.id: link.reserved_mbps for link in links}),
            ("capacity", "The most that may be reserved on it.", {link.id: link.capacity_mbps for link in links}),
            ("forecast", "Expected guaranteed demand on it.", {link.id: link.forecast_mbps for link in links}),
            ("realised", "That of the last scored period.", {link.id: realised.get(link.id) for link in links}),
        ):
            known = {link: value * BYTES_PER_MBIT for link, value in mbps.items() if value is not None}
            yield series.labelled(f"link_{name}_bytes_per_second", meaning, "link", known.items())
        for name, meaning, values in (
            ("list_price", "Its cost per Mbit/s, for one period.", {link.id: link.unit_cost for link in links}),
            ("scarcity_price", "Its price on top of that.", {link.id: link.scarcity_price for link in links}),
            ("theta", "Deviations reserved above its forecast.", {link.id: link.theta for link in links}),
        ):
            yield series.labelled(f"link_{name}", meaning, "link", values.items())
        for name, meaning in _LINK_COUNTERS.items():
            counts = {link.id: self._counts.get(link.id, {}).get(name, 0.0) for link in links}
            yield series.labelled(f"link_{name}", meaning, "link", counts.items(), _COUNTER)


class Gauges:
    """A collector for one scrape. With `tenants` it includes the series that name a tenant or a link."""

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
        self._series = _Series(snapshot.config.pool.name)

    def collect(self) -> Iterator[Metric]:
        snapshot, scored = self._snapshot, self._scored
        failing = [(part, float(part in snapshot.problems)) for part in _PARTS]
        yield self._series.labelled("failing", "1 while a part of the controller fails.", "part", failing)
        yield self._series.one("leader", "1 on the controller that leads the pool.", snapshot.leading)
        yield self._series.one("period_seconds", "Length of a period.", snapshot.config.schedule.period.total_seconds())
        if not snapshot.leading:
            return
        yield self._series.one("agents", "Agents in the configuration.", len(snapshot.roster.agents))
        yield self._series.one("agents_online", "Agents that are connected.", len(snapshot.online))
        yield from self._of_notices()
        if snapshot.latest:
            yield from self._of_pool(snapshot.latest.summary)
            yield from self._of_tenants(snapshot.latest)
        if self._tenants:
            yield from self._link_metrics.series(
                snapshot.config.pool.name, links.configured(snapshot.config, snapshot.latest)
            )
        if scored and scored.total.realised_mbps is not None:
            yield self._bandwidth(
                "realised", "Guaranteed demand of the last scored period.", scored.total.realised_mbps
            )
            error = scored.total.realised_mbps / scored.total.forecast_mbps - 1 if scored.total.forecast_mbps else 0
            yield self._series.one("forecast_error_ratio", "By how much it exceeded its forecast.", error)
        shown = self._shown_tenants() if self._tenants else []
        if self._delivered:
            reservation, delivery = self._delivered
            yield from _of_delivery(snapshot.config.pool.name, reservation.tenants, delivery, shown)
        if snapshot.shaper:
            yield from of_shaper(snapshot.config.pool.name, snapshot.shaper, shown)

    def _of_notices(self) -> Iterator[Metric]:
        standing = self._snapshot.notices
        yield self._series.one("price_at_cap", "1 while the price is at its cap.", notices.PRICE_AT_CAP in standing)
        for kind, name, meaning in (
            (notices.UNMEASURED, "tenants_unmeasured", "Tenants that are billed but were never measured."),
            (notices.UNKNOWN_TO_AGENT, "tenants_unknown_to_agent", "Tenants that their online agent leaves out."),
        ):
            yield self._series.one(name, meaning, len(standing[kind].tenants) if kind in standing else 0)
        # Like a link's id, an interface's name may be a customer's. Prometheus takes an empty label for none.
        no_match = standing.get(notices.NO_MATCH)
        interface = no_match.interface if no_match and self._tenants else ""
        meaning = "1 while no tenant's packet matches on the shaped interface."
        yield self._series.labelled("no_match", meaning, "interface", [(interface, float(no_match is not None))])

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
        yield self._bandwidth("reserved", "The pooled reservation.", summary.total.reserved_mbps)
        yield self._bandwidth("unpooled", "What the tenants would reserve separately.", summary.unpooled_mbps)
        yield self._bandwidth("forecast", "Expected guaranteed demand.", summary.total.forecast_mbps)
        if summary.total.capacity_mbps is not None:
            yield self._bandwidth("capacity", "The most that may be reserved.", summary.total.capacity_mbps)
        yield self._series.one(
            "scarcity_price", "Price per Mbit/s on top of the list price.", summary.total.scarcity_price
        )
        yield self._series.one("theta", "Deviations reserved above the forecast.", summary.total.theta)
        yield self._series.one("epsilon_ratio", "Promised share of violated periods.", summary.epsilon)
        gap = np.inf if summary.gap is None else summary.gap
        yield self._series.one("gap_ratio", "Proven welfare gap over the cost of guaranteeing everything.", gap)
        yield self._series.one("last_step_ratio", "Largest change of a portion in the last repricing.", summary.step)
        for name, meaning, value in (
            ("tenants_online", "Tenants whose agent was online in the last round.", summary.online_tenants),
            ("tenants_heard", "Those of them whose agent replied in time.", summary.heard_tenants),
            ("heard_ratio", "1, less the others' share of the cost of guaranteeing everything.", summary.heard_share),
        ):
            if value is not None:
                yield self._series.one(name, meaning, value)
        yield self._series.one(
            "last_commit_timestamp_seconds", "Time of the last commit.", summary.committed_at.timestamp()
        )

    def _of_tenants(self, reservation: Reservation) -> Iterator[Metric]:
        roster, answered = self._snapshot.roster, reservation.answered
        yield self._series.one("tenants", "Tenants in the last reservation.", len(answered))
        yield self._series.one("tenants_answering", "Tenants that answered in its round.", answered.sum())
        yield self._series.one("tenants_without_agent", "Tenants that have no agent.", (~roster.has_agent).sum())
        current = realign(answered.astype(float), reservation.tenants, roster.tenants, 0) > 0
        yield self._series.one("agents_answering", "Agents that answered in it.", len(list(roster.by_agent(current))))
        by_basis = reservation.tenants_by_basis().items()
        yield self._series.labelled("tenants_by_basis", "What forecasts rest on.", "basis", by_basis)
        if self._tenants:
            largest = np.argsort(-reservation.mean_mbps, kind="stable")[: self._snapshot.config.http.max_tenant_series]
            names = [reservation.tenants[row] for row in largest.tolist()]
            for name, meaning, values in (
                ("tenant_portion_ratio", "Guaranteed share of a tenant's demand.", reservation.portions),
                ("tenant_price", "Price of a guarantee for all its demand, for one period.", reservation.prices),
            ):
                yield self._series.labelled(name, meaning, "tenant", zip(names, values[largest].tolist(), strict=True))

    def _bandwidth(self, name: str, meaning: str, mbps: float) -> Metric:
        return self._series.one(f"{name}_bytes_per_second", meaning, mbps * BYTES_PER_MBIT)


def _of_delivery(pool: str, tenants: Sequence[str], delivery: Delivery, shown: Sequence[str]) -> Iterator[Metric]:
    """`delivery` follows `tenants`. Those that are `shown` get series of their own."""
    series = _Series(pool)
    undelivered = delivery.undelivered.sum() * BYTES_PER_MBIT
    yield series.one("short_tenants", "Tenants short in the last scored period.", delivery.short.sum())
    yield series.one("undelivered_bytes_per_second", "Promised in it, and not delivered.", undelivered)
    if not shown:
        return
    of_shown = Alignment(tenants, shown)
    for name, meaning, mbps in (
        ("demand", "What a tenant would have sent in the last scored period.", delivery.demand),
        ("promised", "Its portion of that.", delivery.promised),
        ("delivered", "What it did send.", delivery.delivered),
    ):
        values = zip(shown, (of_shown(mbps) * BYTES_PER_MBIT).tolist(), strict=True)
        yield series.labelled(f"tenant_{name}_bytes_per_second", meaning, "tenant", values)
    short = np.where(np.isnan(delivery.demand), np.nan, delivery.short)
    meaning = "1 if it was throttled, and delivered was below promised."
    yield series.labelled("tenant_short", meaning, "tenant", zip(shown, of_shown(short).tolist(), strict=True))


def of_shaper(pool: str, shaper: ShaperState, shown: Sequence[str]) -> Iterator[Metric]:
    series = _Series(pool)
    probes = shaper.probe_mbps * BYTES_PER_MBIT
    yield series.one("shaper_link_full", "1 while the link is full.", shaper.link_full)
    yield series.one("shaper_probe_bytes_per_second", "What probes take from best effort.", probes)
    classes: list[tuple[_Kind, str, str, Array, float]] = [
        (_COUNTER, "sent_bytes", "Sent by", shaper.sent_bytes, shaper.unmatched_bytes),
        (_COUNTER, "dropped_packets", "Dropped by", shaper.dropped_packets, shaper.unmatched_dropped_packets),
        (_GAUGE, "backlog_bytes", "Queued in", shaper.backlog_bytes, shaper.unmatched_backlog_bytes),
    ]
    of_shown = Alignment(shaper.tenants, shown)
    for kind, name, verb, by_tenant, unmatched in classes:
        meaning = f"{verb} the class of traffic that matched no tenant."
        yield series.one(f"shaper_unmatched_{name}", meaning, unmatched, kind)
        if shown:
            values = zip(shown, of_shown(by_tenant).tolist(), strict=True)
            yield series.labelled(f"shaper_{name}", f"{verb} a tenant's class.", "tenant", values, kind)
