"""What the options of `bandmarket replay` come to, and the replay itself from start to end.

A setting comes from its option if that was given, else from the --config pool, else from the option's default. All that
can be refused is refused before the history is read, since reading and playing it can take minutes.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import click
from msgspec import structs

from bandmarket.offline.long_runs import check_writable, track
from bandmarket.offline.replay import run, scores
from bandmarket.offline.replay.findings import Costs, Findings
from bandmarket.offline.replay.fluid import FluidLink
from bandmarket.offline.replay.history import History, Past, pool_history
from bandmarket.offline.replay.network import NetworkScores
from bandmarket.offline.replay.received import received
from bandmarket.offline.topology import Topology, scaled
from bandmarket.offline.traffic import by_period
from bandmarket.traces.trace import Trace
from bandmarket_protocol.money import per_month
from bandmarket_runtime.process import settle_memory
from controller.config import Config, load
from controller.model.period import utc_now
from controller.model.rules import PoolRules
from controller.model.settings import ForecastSettings, Pool


@dataclass(frozen=True, kw_only=True)
class Request:
    """The command's options, which `cli/replay.py` explains."""

    trace: Path | None
    read: Callable[[Path], Trace]
    config_file: Path | None
    span: timedelta | None
    guarantee_all: bool
    portions: tuple[float, ...] | None
    utility: str
    congested: bool
    flood_hours: float | None
    link_mbps: float | None
    epsilon: float
    model: str
    theta: str
    demand: str
    period: timedelta | None
    price: float | None
    currency: str | None
    out: Path | None
    report: Path | None
    links_file: Path | None
    routes_file: Path | None
    capacity_scale: float | None
    given: Collection[str]
    """The names of those that the user set."""


def carry_out(request: Request) -> Findings:
    """Also writes the files of --out and --report."""
    settle_memory()
    configured = load(request.config_file) if request.config_file else None
    topology = _topology(request, configured)
    forecast = _forecast_settings(request, configured)
    if configured:
        request = _with_defaults_of(configured, request)
    pool = _checked_pool(request, forecast)
    ledger_file = configured.ledger.file if configured else None
    for output in filter(None, (request.out, request.report)):
        check_writable(
            output, (request.trace, request.config_file, ledger_file, request.links_file, request.routes_file)
        )

    past = _read_past(request, configured, forecast)
    findings = _replay(request, past, pool, forecast, topology)
    if request.out:
        findings.write_csv(request.out)
    if request.report:
        findings.write_report(request.report, f"Replay of {past.name}")
    return findings


def _replay(
    request: Request, past: Past, pool: Pool, forecast: ForecastSettings, topology: Topology | None
) -> Findings:
    samples, left_out = topology.routed(past.trace, past.origin) if topology else (past.trace, [])
    history = History.of(by_period(samples, past.origin, request.period, peak=forecast.demand == "peak"))
    config = run.config_for(history.trace, pool, forecast)
    if topology:
        config = topology.laid_on(config)
    flood = timedelta(hours=request.flood_hours or 24)
    link = FluidLink(samples, history, flood, request.link_mbps) if request.congested else None
    buying = (1.0,) if request.guarantee_all else request.portions or request.utility
    periods = list(track(run.replay(history, config, buying, link), "Replaying", len(history) - 1))
    result = scores.score(history, periods, pool.epsilon)
    return Findings(
        result,
        buying,
        source_cautions=[*past.cautions, *left_out],
        delivery=received(periods) if request.congested else None,
        flooded_link_mbps=request.link_mbps,
        network=NetworkScores.of(result, PoolRules(config)) if topology else None,
        # A network's links each have their own price, so the pool's says nothing of what it costs.
        costs=Costs(result, request.price, request.currency) if request.price and not topology else None,
    )


def _topology(request: Request, configured: Config | None) -> Topology | None:
    """The files' network, or else the links that the pool names."""
    if request.links_file and request.routes_file:
        topology = Topology.read(request.links_file, request.routes_file)
    elif configured and configured.named_links:
        topology = Topology.of_pool(configured)
    else:
        topology = None
    if topology and request.congested:
        raise click.UsageError("--congested models one link, so it does not go with a network of links")
    if topology and request.price:
        raise click.UsageError("--price is for one link, so it does not go with a network of links")
    return scaled(topology, request.capacity_scale)


def _forecast_settings(request: Request, configured: Config | None) -> ForecastSettings:
    chosen: dict[str, Any] = {"model": request.model, "theta": request.theta, "demand": request.demand}
    if configured is None:
        return ForecastSettings(**chosen)
    return structs.replace(configured.forecast, **{key: value for key, value in chosen.items() if key in request.given})


def _with_defaults_of(configured: Config, request: Request) -> Request:
    pool = configured.pool
    if request.currency and not request.price and request.currency != pool.currency:
        raise click.UsageError("a --currency other than the pool's needs --price")
    price = pool.price_per_mbps_month
    if pool.currency and not price:  # a `unit_cost` counts as money only if the pool names its currency
        price = per_month(configured.list_price, configured.schedule.period)
    return replace(
        request,
        epsilon=request.epsilon if "epsilon" in request.given else pool.epsilon,
        period=request.period or configured.schedule.period,
        price=request.price or price,
        currency=request.currency or pool.currency,
    )


def _checked_pool(request: Request, forecast: ForecastSettings) -> Pool:
    """The pool to play. It has no price, since `Costs` applies that afterwards."""
    if request.congested and forecast.demand == "peak":
        raise click.UsageError("--congested models a period's mean demand, so it does not go with --demand peak")
    if request.currency is not None and not request.price:
        raise click.UsageError("--currency needs --price")
    try:
        return Pool(epsilon=request.epsilon, currency=request.currency)
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="--currency") from None


def _read_past(request: Request, configured: Config | None, forecast: ForecastSettings) -> Past:
    if request.trace:
        return Past(request.read(request.trace), str(request.trace), request.trace.name, cautions=[])
    assert configured
    past = pool_history(configured, request.span or forecast.history, utc_now(), peak=forecast.demand == "peak")
    click.echo(f"Read {len(past.trace.names):,} of {len(configured.tenants):,} tenants from {past.origin}.", err=True)
    return past
