"""`bandmarket replay`. Its options are the fields of `offline.replay.request.Request`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bandmarket.cli import options
from bandmarket.cli.traces import trace_options
from bandmarket_runtime import commands
from bandmarket_runtime.commands import Number

if TYPE_CHECKING:
    from bandmarket.offline.replay.request import Request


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
@options.network
@options.as_json
@trace_options
def replay(as_json: bool, **chosen: Any) -> None:
    """Show what bandmarket would have reserved on past traffic.

    The traffic is the file TRACE. Without one, it is that of the --config pool, from its Prometheus or else its ledger.
    """
    from bandmarket.offline.replay.request import Request, carry_out

    request = Request(**chosen, given=options.given())
    _check(request)
    commands.show(carry_out(request), as_json)


def _check(request: "Request") -> None:
    """What the options show by themselves. `carry_out` refuses what also depends on the --config pool."""
    if not request.trace and not request.config_file:
        raise click.UsageError("give a TRACE file, or --config FILE to replay a pool's own history")
    if request.trace and request.span:
        raise click.UsageError("--history is for a pool's own history, so it does not go with a TRACE file")
    if request.guarantee_all and request.portions:
        raise click.UsageError("give --guarantee-all or --portions, not both")
    if (request.flood_hours or request.link_mbps) and not request.congested:
        raise click.UsageError("each of --flood-hours and --link needs --congested")
    options.check_network(request.links_file, request.routes_file)
    if request.out and request.report and request.out.resolve() == request.report.resolve():
        raise click.UsageError("--out and --report name the same file")
