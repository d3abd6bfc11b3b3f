"""The gauges, which are read off a snapshot at each scrape. So a tenant that leaves takes its series along."""

from collections.abc import Iterator

import numpy as np
from prometheus_client.core import Metric

from bandmarket_runtime.arrays import BYTES_PER_MBIT
from controller.enforcement.enforcers import Enforce
from controller.model.demand import Delivery
from controller.model.reservation import Reservation, Summary
from controller.model.roster import realign
from controller.monitoring import delivery_metrics, links, notices
from controller.monitoring.link_metrics import LinkMetrics
from controller.monitoring.series import Series
from controller.monitoring.snapshot import Snapshot

_PARTS = ("broker", "ledger", "forecast", "demand", "configuration", *Enforce.__struct_fields__)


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
        self._series = Series(snapshot.config.pool.name)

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
            yield from delivery_metrics.of_delivery(snapshot.config.pool.name, reservation.tenants, delivery, shown)
        if snapshot.shaper:
            yield from delivery_metrics.of_shaper(snapshot.config.pool.name, snapshot.shaper, shown)

    def _of_notices(self) -> Iterator[Metric]:
        standing = self._snapshot.notices
        yield self._series.one("price_at_cap", "1 while the price is at its cap.", notices.PRICE_AT_CAP in standing)
        for kind, name, meaning in (
            (notices.UNMEASURED, "tenants_unmeasured", "Tenants that are billed but were never measured."),
            (notices.UNKNOWN_TO_AGENT, "tenants_unknown_to_agent", "Tenants that their online agent leaves out."),
        ):
            yield self._series.one(name, meaning, len(standing[kind].tenants) if kind in standing else 0)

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
