"""The agent's own Prometheus metrics, listed in docs/metrics.md."""

import contextlib
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from bandmarket_runtime.addresses import Address
from bandmarket_runtime.units import BYTES_PER_MBIT
from tenant_agent.agent import Agent

_MAX_TENANT_SERIES = 1000


class _AgentCollector(Collector):
    def __init__(self, agent: Agent, pool: str) -> None:
        self._agent = agent
        self._labels = {"pool": pool, "agent": agent.id}

    def collect(self) -> Iterator[Metric]:
        agent, names, own = self._agent, list(self._labels), list(self._labels.values())
        quotes = CounterMetricFamily("bandmarket_agent_quotes", "Quotes answered.", labels=names)
        quotes.add_metric(own, agent._quotes)
        yield quotes
        for name, meaning, value in (
            ("connected", "1 while the broker is connected.", agent.connected),
            ("unsent_reports", "Samples of demand that the broker does not have yet.", len(agent._reports)),
        ):
            family = GaugeMetricFamily(f"bandmarket_agent_{name}", meaning, labels=names)
            family.add_metric(own, value)
            yield family

        families = [
            GaugeMetricFamily(f"bandmarket_agent_{n}", text, labels=[*names, "tenant"]) for n, text in _PER_TENANT
        ]
        for tenant, mbps in list(agent._tenants.items())[:_MAX_TENANT_SERIES]:
            values: list[float | None] = [None if mbps is None else mbps * BYTES_PER_MBIT, 0]
            if lease := agent.lease(tenant):
                rate, expiry = lease.rate_mbps * BYTES_PER_MBIT, lease.expires_at.timestamp()
                values[1:] = 1, lease.portion, rate, lease.price, lease.charge, expiry
            for family, figure in zip(families, values, strict=False):
                if figure is not None:
                    family.add_metric([*own, tenant], figure)
        yield from families


_PER_TENANT = (
    ("demand_bytes_per_second", "The last sample of demand."),
    ("lease_held", "1 while a lease is in force."),
    ("portion_ratio", "Guaranteed share of the demand."),
    ("rate_bytes_per_second", "The tenant's part of the reservation."),
    ("price", "Price of portion 1, for this period."),
    ("charge", "What this period costs."),
    ("lease_expiry_timestamp_seconds", "When the lease ends."),
)


@contextlib.contextmanager
def serving(agent: Agent, pool: str, address: Address) -> Iterator[None]:
    address.listen("http.listen").close()  # for its message
    registry = CollectorRegistry()
    registry.register(_AgentCollector(agent, pool))
    ProcessCollector(registry=registry)
    server, _ = start_http_server(address.port, address.host, registry)
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()
