"""The agent's own Prometheus metrics, listed in docs/metrics.md."""

import contextlib
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from bandmarket_runtime.arrays import BYTES_PER_MBIT
from bandmarket_runtime.endpoints import Address
from tenant_agent.core import AgentCore
from tenant_agent.leases import Lease

_MAX_TENANT_SERIES = 1000
_TENANT_GAUGES = {
    "demand_bytes_per_second": "The last sample of demand.",
    "lease_held": "1 while a lease is in force.",
    "portion_ratio": "Guaranteed share of the demand.",
    "rate_bytes_per_second": "The tenant's part of the reservation.",
    "price": "Price of portion 1, for this period.",
    "charge": "What this period costs.",
    "lease_expiry_timestamp_seconds": "When the lease ends.",
}


class _AgentCollector(Collector):
    """Reads the agent's state at each scrape, from the HTTP server's thread."""

    def __init__(self, agent: AgentCore, pool: str) -> None:
        self._agent = agent
        self._label_names = ["pool", "agent"]
        self._label_values = [pool, agent.id]

    def collect(self) -> Iterator[Metric]:
        yield from self._agent_metrics()
        yield from self._tenant_metrics()

    def _agent_metrics(self) -> Iterator[Metric]:
        quotes = CounterMetricFamily("bandmarket_agent_quotes", "Quotes answered.", labels=self._label_names)
        quotes.add_metric(self._label_values, self._agent.quotes_answered)
        yield quotes
        for name, meaning, value in (
            ("connected", "1 while the broker is connected.", self._agent.connected),
            ("unsent_reports", "Samples of demand that the broker does not have yet.", self._agent.unsent_reports),
        ):
            gauge = GaugeMetricFamily(f"bandmarket_agent_{name}", meaning, labels=self._label_names)
            gauge.add_metric(self._label_values, value)
            yield gauge

    def _tenant_metrics(self) -> Iterator[Metric]:
        gauges = {
            name: GaugeMetricFamily(f"bandmarket_agent_{name}", meaning, labels=[*self._label_names, "tenant"])
            for name, meaning in _TENANT_GAUGES.items()
        }
        for tenant, mbps in list(self._agent.last_demand_mbps.items())[:_MAX_TENANT_SERIES]:
            for name, value in _tenant_values(mbps, self._agent.lease(tenant)).items():
                gauges[name].add_metric([*self._label_values, tenant], value)
        yield from gauges.values()


def _tenant_values(demand_mbps: float | None, lease: Lease | None) -> dict[str, float]:
    """By gauge. What is not known is left out, and not shown as zero."""
    values: dict[str, float] = {"lease_held": 1 if lease else 0}
    if demand_mbps is not None:
        values["demand_bytes_per_second"] = demand_mbps * BYTES_PER_MBIT
    if lease:
        values["portion_ratio"] = lease.portion
        values["rate_bytes_per_second"] = lease.rate_mbps * BYTES_PER_MBIT
        values["price"] = lease.price
        values["charge"] = lease.charge
        values["lease_expiry_timestamp_seconds"] = lease.expires_at.timestamp()
    return values


@contextlib.contextmanager
def serving(agent: AgentCore, pool: str, address: Address) -> Iterator[None]:
    # Try the port first: our error names the setting to change, and prometheus_client's would not.
    address.listen("http.listen").close()
    registry = CollectorRegistry()
    registry.register(_AgentCollector(agent, pool))
    ProcessCollector(registry=registry)
    server, _ = start_http_server(address.port, address.host, registry)
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()
