"""`bandmarket-agent run`: an agent made from its configuration file, and what joins it to the tenant's own systems.

    demand in     measuring.py samples it, and reports it to the agent
    leases out    at each change: a line in the log, the grant file and the grant hook
    metrics       read from the agent at each scrape; docs/metrics.md lists them

An application that embeds `Agent` does these things itself. SIGHUP reads the file again, and restarts the first two.
The connection and the leases carry on, and a file that is refused changes nothing.
"""

import asyncio
import contextlib
import logging
import os
from collections.abc import Awaitable, Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import msgspec
from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from bandmarket_runtime import process
from bandmarket_runtime.arrays import BYTES_PER_MBIT
from bandmarket_runtime.config import check_unchanged, load
from bandmarket_runtime.endpoints import Address
from bandmarket_runtime.errors import UserError
from bandmarket_runtime.hooks import run_hook
from bandmarket_runtime.logs import Outage
from bandmarket_runtime.process import Hangups
from bandmarket_runtime.tasks import Job, background
from tenant_agent.config import Config, GrantOutputs
from tenant_agent.core import AgentCore
from tenant_agent.grants import Lease
from tenant_agent.measuring import measure

_LISTED_TENANTS = 5  # in a line of the log
_RETRY_SECONDS = 2.0
_writer = ThreadPoolExecutor(1)  # a write carries on when it is cancelled, and must not land after the next one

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


log = logging.getLogger(__name__)


async def serve(config_file: Path) -> None:
    hangups = Hangups()
    config = load(config_file, Config)
    config.broker.endpoint()  # unreadable secrets should stop the start, not the first connection
    agent = AgentCore(
        config.id,
        config.utilities(config_file),
        broker=config.broker,
        pool=config.pool,
        spending=config.spending(),
        state_file=config.record_path(config_file),
    )

    async with contextlib.AsyncExitStack() as stack:
        if config.http.listen:
            stack.enter_context(_serving_metrics(agent, config.pool, Address.parse(config.http.listen)))
        await stack.enter_async_context(background(agent=agent.run()))
        await stack.enter_async_context(process.ready())
        while True:  # once for each configuration
            measures = {tenant.id: tenant.usage for tenant in config.tenants if tenant.usage}
            outputs = output_jobs(agent, config.grant)
            async with background(measure=measure(agent, measures, config.sample_every), **outputs):
                config = await _next_config(hangups, agent, config, config_file)


async def _next_config(hangups: Hangups, agent: AgentCore, running: Config, config_file: Path) -> Config:
    """Wait until a reload succeeds."""
    while True:
        config = await hangups.handle(partial(_reload, agent, running, config_file))
        if config is not None:
            return config


async def _reload(agent: AgentCore, running: Config, config_file: Path) -> Config:
    try:
        config = load(config_file, Config)
        check_unchanged(running, config, "id", "pool", "broker", "http", "state_file")
        agent.set_utilities(config.utilities(config_file), config.spending())
    except UserError as error:
        log.error("kept the running configuration: %s", error)
        raise
    log.info("reloaded %s: %d tenants", config_file, len(config.tenants))
    return config


def output_jobs(agent: AgentCore, outputs: GrantOutputs) -> dict[str, Job]:
    """A job for each output, so that a slow hook does not hold up the file."""
    jobs = {"log": _log_leases(agent)}
    if path := outputs.file:
        jobs["file"] = _deliver_leases(agent, "the grant file", lambda text: _write_in_turn(path, text))
    if command := outputs.command:
        seconds = outputs.timeout.total_seconds()
        jobs["hook"] = _deliver_leases(agent, "the grant hook", lambda text: run_hook(command, seconds, text))
    return jobs


async def _deliver_leases(agent: AgentCore, subject: str, deliver: Callable[[bytes], Awaitable[object]]) -> None:
    """Deliver each state, retrying until it works or the next state comes."""
    outage = Outage(log, subject)
    changes = agent.leases()

    async def deliver_until_done(leases: Mapping[str, Lease]) -> None:
        while True:
            try:
                await deliver(msgspec.json.encode({"agent": agent.id, "leases": leases}) + b"\n")
            except UserError as error:
                outage.failed(error)
                await asyncio.sleep(_RETRY_SECONDS)
            else:
                outage.worked()
                return

    leases = await anext(changes)
    while True:
        # The next change ends the block, which cancels a delivery that is still being tried.
        async with background(deliver=deliver_until_done(leases)):
            leases = await anext(changes)


async def _write_in_turn(path: Path, text: bytes) -> None:
    await asyncio.get_running_loop().run_in_executor(_writer, _replace_file, path, text)


def _replace_file(path: Path, text: bytes) -> None:
    """A reader sees the old content or the new, never a part."""
    draft = path.with_name(f".{path.name}.{os.urandom(4).hex()}")
    try:
        with draft.open("xb") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        with contextlib.suppress(OSError):
            draft.unlink()
        raise UserError(f"{path}: {error.strerror}") from None


async def _log_leases(agent: AgentCore) -> None:
    async for leases in agent.leases():
        log.info("%s", _describe_leases(list(leases.values())))


def _describe_leases(leases: list[Lease]) -> str:
    if not leases:
        return "no grant: all traffic is best effort"
    parts = [_describe_lease(lease) for lease in leases[:_LISTED_TENANTS]]
    if len(leases) > _LISTED_TENANTS:
        parts.append(f"{len(leases) - _LISTED_TENANTS} more tenants")
    return f"grant until {leases[0].expires_at:%Y-%m-%dT%H:%M:%SZ}: {'; '.join(parts)}"


def _describe_lease(lease: Lease) -> str:
    # One period of a monthly price can be far less than a cent.
    charge = f"{lease.charge:.3g}" if 0 < abs(lease.charge) < 1 else f"{lease.charge:,.2f}"
    text = f"{lease.tenant} {lease.portion:.1%} guaranteed, {lease.rate_mbps:,.1f} Mbit/s for {charge}"
    return text if lease.answered else f"{text} (held: no answer was counted)"


@contextlib.contextmanager
def _serving_metrics(agent: AgentCore, pool: str, address: Address) -> Iterator[None]:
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
