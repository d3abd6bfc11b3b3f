"""`bandmarket replay` and `bandmarket import`: the commands that take past traffic."""

import json
from dataclasses import fields
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from bandmarket.cli import networks, options
from bandmarket.cli.outputs import check_writable
from bandmarket.cli.traces import Read, trace_options
from bandmarket_runtime.commands import Number

if TYPE_CHECKING:
    from bandmarket.offline.topology import Topology
    from controller.config import Config


@click.command()
@click.argument("path", type=Path, required=False, metavar="[TRACE]")
@click.option(
    "--config", "config_file", type=Path, metavar="FILE", help="Replay this pool, with its settings as the defaults."
)
@click.option(
    "--history", "span", type=options.Length(), help="How far back, with --config.  [default: forecast.history]"
)
@click.option("--guarantee-all", is_flag=True, help="Fix every portion at 1, and skip pricing.")
@click.option(
    "--portions", type=options.Portions(), help="Fix the portions instead, such as 1,0.5 for tenants in turn."
)
@options.utility
@click.option("--congested", is_flag=True, help="Flood the link after the warm-up, and show what tenants received.")
@click.option("--flood-hours", type=Number(0, 24, min_open=True), help="Of each day, with --congested.  [default: 24]")
@click.option(
    "--link", "link_mbps", type=Number(0.01, 1e9), metavar="MBPS", help="With --congested.  [default: 1.25 K]"
)
@click.option("--epsilon", type=Number(1e-6, 0.5, max_open=True), default=0.01, show_default=True)
@click.option("--model", type=click.Choice(["adaptive", "arima-garch"]), default="adaptive", show_default=True)
@click.option("--theta", type=click.Choice(["calibrated", "gaussian"]), default="calibrated", show_default=True)
@click.option("--demand", type=click.Choice(["mean", "peak"]), default="mean", show_default=True, help="Of a period.")
@click.option("--period", type=options.Length(), help="[default: 10m, or the trace's step if that is longer]")
@click.option("--price", type=Number(1e-6, 1e9), help="Per Mbit/s and month, to give the result in money too.")
@click.option("--currency", metavar="CODE", help="Of --price, such as EUR.")
@click.option("--out", type=Path, metavar="CSV", help="Write a row per period.")
@click.option("--report", type=Path, metavar="HTML", help="Write a page with charts.")
@networks.network_options
@options.as_json
@trace_options
def replay(
    path: Path | None,
    config_file: Path | None,
    span: timedelta | None,
    read: Read,
    guarantee_all: bool,
    portions: tuple[float, ...] | None,
    utility: str,
    congested: bool,
    flood_hours: float | None,
    link_mbps: float | None,
    epsilon: float,
    period: Any,
    price: float | None,
    currency: str | None,
    out: Path | None,
    report: Path | None,
    links_file: Path | None,
    routes_file: Path | None,
    capacity_scale: float | None,
    as_json: bool,
    **forecast: Any,
) -> None:
    """Show what bandmarket would have reserved on past traffic.

    The traffic is the file TRACE. Without one, it is that of the --config pool, from its Prometheus or else its ledger.
    """
    from msgspec import structs

    from bandmarket.offline.replay import run, scores
    from bandmarket.offline.replay.findings import Findings
    from bandmarket.offline.replay.fluid import FluidLink
    from bandmarket.offline.replay.history import History
    from bandmarket.offline.replay.network import NetworkScores
    from bandmarket.offline.replay.output import write_csv
    from bandmarket.offline.traffic import by_period
    from bandmarket.reporting.progress import track
    from bandmarket_runtime.process import settle_memory
    from controller.config import load
    from controller.model.period import utc_now
    from controller.model.rules import PoolRules
    from controller.model.settings import ForecastSettings, Pool

    settle_memory()
    _check_source(path, config_file, span)
    if guarantee_all and portions:
        raise click.UsageError("give --guarantee-all or --portions, not both")
    if (flood_hours or link_mbps) and not congested:
        raise click.UsageError("each of --flood-hours and --link needs --congested")

    configured = load(config_file) if config_file else None
    topology = networks.scaled(_topology(configured, links_file, routes_file), capacity_scale)
    settings = ForecastSettings(**forecast)
    if configured:
        settings = structs.replace(configured.forecast, **{name: forecast[name] for name in filter(_given, forecast)})
        epsilon = epsilon if _given("epsilon") else configured.pool.epsilon
        period = period or configured.schedule.period
        if currency and not price and currency != configured.pool.currency:
            raise click.UsageError("a --currency other than the pool's needs --price")
        price, currency = price or _monthly_price(configured), currency or configured.pool.currency
    peak = settings.demand == "peak"
    if congested and peak:
        raise click.UsageError("--congested models a period's mean demand, so it does not go with --demand peak")
    if currency is not None and not price:
        raise click.UsageError("--currency needs --price")
    try:
        pool = Pool(epsilon=epsilon, currency=currency)  # without the price: see `costs`
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="--currency") from None
    ledger_file = configured.ledger.file if configured else None
    _check_outputs(out, report, inputs=(path, config_file, ledger_file, links_file, routes_file))

    if path:
        samples, origin, name, cautions = read(path), str(path), path.name, []
    else:
        from bandmarket.offline.replay.pool_history import pool_history

        assert configured
        past = pool_history(configured, span or settings.history, utc_now(), peak=peak)
        samples, origin, name, cautions = past.trace, past.origin, f"pool {configured.pool.name}", past.cautions
        click.echo(f"Read {len(samples.names):,} of {len(configured.tenants):,} tenants from {origin}.", err=True)

    if topology:
        samples, left_out = topology.routed(samples, origin)
        cautions = [*cautions, *left_out]
    history = History.of(by_period(samples, origin, period, peak))
    config = run.config_for(history.trace, pool, settings)
    if topology:
        config = topology.laid_on(config)
    link = FluidLink(samples, history, timedelta(hours=flood_hours or 24), link_mbps) if congested else None
    buying = (1.0,) if guarantee_all else portions or utility
    steps = list(track(run.replay(history, config, buying, link), "Replaying", len(history) - 1))
    result = scores.score(history, steps, epsilon)

    findings = Findings(result, buying, cautions)
    if congested:
        findings.add_flood(link_mbps)
    if topology:
        findings.add_network(NetworkScores.of(result, PoolRules(config)))
    elif price:
        findings.add_costs(price, currency)
    if out:
        write_csv(out, result)
    if report:
        findings.write_report(report, f"Replay of {name}")
    click.echo(json.dumps(findings.document) if as_json else findings.as_text())


def _given(option: str) -> bool:
    return click.get_current_context().get_parameter_source(option) is not ParameterSource.DEFAULT


def _topology(configured: "Config | None", links_file: Path | None, routes_file: Path | None) -> "Topology | None":
    """The files' network, or else the pool's own if it has one."""
    from bandmarket.offline.topology import Topology

    topology = networks.read_topology(links_file, routes_file)
    if topology is None and configured and configured.links:
        topology = Topology.of_pool(configured)
    if topology and _given("congested"):
        raise click.UsageError("--congested models one link, so it does not go with a network of links")
    if topology and _given("price"):
        raise click.UsageError("--price is for one link, so it does not go with a network of links")
    return topology


def _check_source(path: Path | None, config_file: Path | None, span: timedelta | None) -> None:
    from bandmarket.traces.trace import Hints

    if not path and not config_file:
        raise click.UsageError("give a TRACE file, or --config FILE to replay a pool's own history")
    if path and span:
        raise click.UsageError("--history is for a pool's own history, so it does not go with a TRACE file")
    hints = {field.name for field in fields(Hints)}
    for option in click.get_current_context().command.params:
        if not path and option.name in hints and _given(option.name):
            raise click.UsageError(f"{option.opts[0]} says how to read a file of traffic, so it needs a TRACE")


def _check_outputs(out: Path | None, report: Path | None, inputs: tuple[Path | None, ...]) -> None:
    if out and report and out.resolve() == report.resolve():
        raise click.UsageError("--out and --report name the same file")
    for target in filter(None, (out, report)):
        for spare in filter(None, inputs):
            check_writable(target, spare)


def _monthly_price(config: "Config") -> float | None:
    """A `unit_cost` counts as money only if the pool names its currency."""
    from bandmarket_protocol.money import per_month

    if config.pool.currency and not config.pool.price_per_mbps_month:
        return per_month(config.list_price, config.schedule.period)
    return config.pool.price_per_mbps_month


@click.command("import")
@click.argument("paths", type=Path, metavar="TRACE...", nargs=-1, required=True)
@options.config
@click.option("--tenant", metavar="ID", help="The tenant that a file with one series belongs to.")
@trace_options
def import_(paths: tuple[Path, ...], read: Read, config_file: Path, tenant: str | None) -> None:
    """Load past traffic into the ledger, so that a controller starts warm."""
    from bandmarket.operations.importing import import_traces
    from controller.config import load

    config = load(config_file)
    click.echo(import_traces(config, {path: read(path) for path in paths}, tenant))
