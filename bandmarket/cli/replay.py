"""`bandmarket replay` and `bandmarket import`: the commands that take past traffic."""

import json
from datetime import timedelta
from pathlib import Path
from typing import Any

import click

from bandmarket.cli import options
from bandmarket.cli.outputs import check_writable
from bandmarket.cli.traces import Read, trace_options
from bandmarket_runtime.commands import Number


@click.command()
@click.argument("path", type=Path, metavar="TRACE")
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
@options.as_json
@trace_options
def replay(
    path: Path,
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
    as_json: bool,
    **forecast: Any,
) -> None:
    """Show what bandmarket would have reserved on past traffic."""
    from bandmarket.offline.replay import output, received, run, scores
    from bandmarket.offline.replay.costs import Costs
    from bandmarket.offline.replay.fluid import FluidLink
    from bandmarket.offline.traffic import by_period
    from bandmarket.reporting.progress import track
    from bandmarket.reporting.sections import Section, as_text
    from bandmarket_runtime.process import settle_memory
    from controller.model.settings import ForecastSettings, Pool

    settle_memory()
    if guarantee_all and portions:
        raise click.UsageError("give --guarantee-all or --portions, not both")
    if (flood_hours or link_mbps) and not congested:
        raise click.UsageError("each of --flood-hours and --link needs --congested")
    if congested and forecast["demand"] == "peak":
        raise click.UsageError("--congested models a period's mean demand, so it does not go with --demand peak")
    if currency is not None and not price:
        raise click.UsageError("--currency needs --price")
    try:
        pool = Pool(epsilon=epsilon, currency=currency)  # without the price: see `costs`
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="--currency") from None
    if out and report and out.resolve() == report.resolve():
        raise click.UsageError("--out and --report name the same file")
    for target in filter(None, (out, report)):
        check_writable(target, spare=path)
    settings = ForecastSettings(**forecast)
    samples = read(path)
    trace = by_period(samples, str(path), period, peak=settings.demand == "peak")
    config = run.config_for(trace, pool, settings)
    link = FluidLink(samples, trace, timedelta(hours=flood_hours or 24), link_mbps) if congested else None
    buying = (1.0,) if guarantee_all else portions or utility
    steps = list(track(run.replay(trace, config, buying, link), "Replaying", len(trace.mbps) - 1))
    result = scores.score(trace, steps, epsilon)

    summary = f"Periods of {config.schedule.period}, with {output.describe_buying(buying)}. {output.verdict(result)}"
    tables, document = [output.policies(result)], output.to_json(result)
    if congested:
        delivery = received.received(steps)
        tables.insert(0, received.section(delivery, link_mbps))
        document["congested"] = delivery.to_json()
    if price:
        costs = Costs(result, price, currency)
        tables.append(costs.section())
        document = costs.added_to(document)
    if out:
        output.write_csv(out, result)
    if report:
        from bandmarket.offline.replay import charts
        from bandmarket.reporting import report as pages

        pages.write(report, f"Replay of {path.name}", summary, [*tables, *charts.sections(result)])
    text = "\n\n".join(map(as_text, (Section("Result", summary), *tables)))
    click.echo(json.dumps(document) if as_json else text)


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
