"""`bandmarket replay`."""

import json
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bandmarket.cli import networks, options
from bandmarket.cli.outputs import check_writable
from bandmarket.cli.traces import Read, trace_options
from bandmarket_runtime.commands import Number

if TYPE_CHECKING:
    from bandmarket.offline.topology import Topology
    from controller.config import Config


@click.command()
@click.argument("trace", type=Path, required=False, metavar="[TRACE]")
@click.option(
    "--config", "config_file", type=Path, metavar="FILE", help="Replay this pool, with its settings as the defaults."
)
@click.option(
    "--history",
    "span",
    type=options.Length(),
    help="How much of the --config pool's past to replay, such as 14d.  [default: its forecast.history]",
)
@click.option("--guarantee-all", is_flag=True, help="Guarantee all of each tenant's demand, and skip pricing.")
@click.option(
    "--portions",
    type=options.Portions(),
    help="Guarantee fixed portions of demand, and skip pricing. With 1,0.5 every other tenant has half guaranteed.",
)
@options.utility
@click.option("--congested", is_flag=True, help="Flood the link with other traffic, and show what was delivered.")
@click.option(
    "--flood-hours",
    type=Number(0, 24, min_open=True),
    metavar="HOURS",
    help="For how long each day --congested floods the link.  [default: 24]",
)
@click.option(
    "--link",
    "link_mbps",
    type=Number(0.01, 1e9),
    metavar="MBPS",
    help="The speed of the link that --congested floods.  [default: 1.25 times the reservation]",
)
@click.option(
    "--epsilon",
    type=Number(1e-6, 0.5, max_open=True),
    default=0.01,
    show_default=True,
    metavar="SHARE",
    help="The target for violations: the share of periods in which guaranteed demand may exceed the reservation.",
)
@click.option(
    "--model",
    type=click.Choice(["adaptive", "arima-garch"]),
    default="adaptive",
    show_default=True,
    help="How demand is forecast. arima-garch is the paper's model, and is slower.",
)
@click.option(
    "--theta",
    type=click.Choice(["calibrated", "gaussian"]),
    default="calibrated",
    show_default=True,
    help="How the margin above the forecast is sized: from the forecasts' own errors, or as for a bell curve.",
)
@click.option(
    "--demand",
    type=click.Choice(["mean", "peak"]),
    default="mean",
    show_default=True,
    help="Whether a period's demand is the mean of its samples or their peak.",
)
@click.option(
    "--period",
    type=options.Length(),
    help="How long each reservation lasts.  [default: 10m, or the time between samples if that is longer]",
)
@click.option(
    "--price",
    type=Number(1e-6, 1e9),
    metavar="AMOUNT",
    help="The price of one Mbit/s for a month, to give the result in money too.",
)
@click.option("--currency", metavar="CODE", help="The currency of --price, such as EUR.")
@click.option("--out", type=Path, metavar="CSV", help="Write a row for each period to this file.")
@click.option("--report", type=Path, metavar="HTML", help="Write a page with charts to this file.")
@networks.network_options
@options.as_json
@trace_options
def replay(
    trace: Path | None,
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
    period: timedelta | None,
    price: float | None,
    currency: str | None,
    out: Path | None,
    report: Path | None,
    links_file: Path | None,
    routes_file: Path | None,
    capacity_scale: float | None,
    as_json: bool,
    **forecast: Any,  # --model, --theta and --demand, which are keys of [forecast]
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
    _check_source(trace, config_file, span)
    if guarantee_all and portions:
        raise click.UsageError("give --guarantee-all or --portions, not both")
    if (flood_hours or link_mbps) and not congested:
        raise click.UsageError("each of --flood-hours and --link needs --congested")

    configured = load(config_file) if config_file else None
    topology = networks.scaled(_topology(configured, links_file, routes_file), capacity_scale)
    settings = ForecastSettings(**forecast)
    if configured:
        overrides = {key: value for key, value in forecast.items() if options.given(key)}
        settings = structs.replace(configured.forecast, **overrides)
        epsilon = epsilon if options.given("epsilon") else configured.pool.epsilon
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
        pool = Pool(epsilon=epsilon, currency=currency)  # no price: `replay/costs.py` applies it afterwards
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="--currency") from None
    ledger_file = configured.ledger.file if configured else None
    _check_outputs(out, report, inputs=(trace, config_file, ledger_file, links_file, routes_file))

    if trace:
        samples, origin, name, cautions = read(trace), str(trace), trace.name, []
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
    periods = list(track(run.replay(history, config, buying, link), "Replaying", len(history) - 1))
    result = scores.score(history, periods, epsilon)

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


def _topology(configured: "Config | None", links_file: Path | None, routes_file: Path | None) -> "Topology | None":
    """The files' network, or else the pool's own if it has one."""
    from bandmarket.offline.topology import Topology

    topology = networks.read_topology(links_file, routes_file)
    if topology is None and configured and configured.named_links:
        topology = Topology.of_pool(configured)
    if topology and options.given("congested"):
        raise click.UsageError("--congested models one link, so it does not go with a network of links")
    if topology and options.given("price"):
        raise click.UsageError("--price is for one link, so it does not go with a network of links")
    return topology


def _check_source(trace: Path | None, config_file: Path | None, span: timedelta | None) -> None:
    if not trace and not config_file:
        raise click.UsageError("give a TRACE file, or --config FILE to replay a pool's own history")
    if trace and span:
        raise click.UsageError("--history is for a pool's own history, so it does not go with a TRACE file")


def _check_outputs(out: Path | None, report: Path | None, inputs: tuple[Path | None, ...]) -> None:
    if out and report and out.resolve() == report.resolve():
        raise click.UsageError("--out and --report name the same file")
    for target in filter(None, (out, report)):
        check_writable(target, inputs)


def _monthly_price(config: "Config") -> float | None:
    """A `unit_cost` counts as money only if the pool names its currency."""
    from bandmarket_protocol.money import per_month

    if config.pool.currency and not config.pool.price_per_mbps_month:
        return per_month(config.list_price, config.schedule.period)
    return config.pool.price_per_mbps_month
