"""`bandmarket demo`. Its options are the fields of `offline.demo.request.Request`."""

from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bandmarket.cli import options
from bandmarket.cli.traces import trace_options
from bandmarket_runtime.commands import Number

if TYPE_CHECKING:
    from bandmarket.offline.demo.request import Request

_TENANTS, _AGENTS, _PERIODS = 100, 16, 24
_LONGEST_DEADLINE_MINUTES = 5
_SET_BY_MARKET = ("trace", "tenants", "utility", "network", "links_file", "routes_file", "capacity_scale")


@click.command()
@click.option("--market", is_flag=True, help="Watch six tenants share a link that sells out in the evening.")
@click.option("--trace", type=Path, metavar="FILE", help="Play this export of traffic.  [default: made-up traffic]")
@click.option(
    "--tenants",
    type=click.IntRange(1, 100_000),
    help=f"How many tenants to play. Of a trace, the largest are kept.  [default: {_TENANTS}, or all]",
)
@click.option(
    "--agents",
    type=click.IntRange(1, 20_000),
    default=_AGENTS,
    show_default=True,
    help="How many agents share the tenants.",
)
@options.utility
@options.method
@options.inertia
@click.option("--capacity", type=Number(1e-6, 1e12), metavar="MBPS", help="The most that may be reserved, in Mbit/s.")
@click.option("--network", is_flag=True, help="Play on a built-in tree of links, of which one is scarce.")
@options.network
@click.option(
    "--deadline", type=options.Length(), default="3s", show_default=True, help="The longest that a round may take."
)
@click.option(
    "--periods",
    type=click.IntRange(0, options.MOST_PERIODS),
    help=f"How many periods to play; 0 keeps going.  [default: {_PERIODS}, or the whole evening of --market]",
)
@click.option("--pause", type=Number(0, 600), metavar="SECONDS", help="Wait this long after each period.")
@click.option("--broker", metavar="URL", help="Use this MQTT broker.  [default: an embedded one]")
@trace_options
@options.as_json
def demo(**chosen: Any) -> None:
    """Run a broker, a controller and agents on a fast clock.

    Start with --market. Without it, the table is about the rounds rather than the prices.
    """
    from bandmarket.offline.demo.request import Request, carry_out

    request = Request(**chosen, given=options.given(), usual_tenants=_TENANTS, usual_periods=_PERIODS)
    _check(request)
    carry_out(request)


def _check(request: "Request") -> None:
    if request.deadline > timedelta(minutes=_LONGEST_DEADLINE_MINUTES):
        raise click.BadParameter(
            f"{request.deadline} is longer than {_LONGEST_DEADLINE_MINUTES}m", param_hint="--deadline"
        )
    for option in demo.params:
        if request.market and option.name in _SET_BY_MARKET and option.name in request.given:
            raise click.UsageError(f"--market has its own tenants and link, so it does not go with {option.opts[0]}")
    options.check_network(request.links_file, request.routes_file)
    if request.network and request.links_file:
        raise click.UsageError("give --network, or --links and --routes, not both")
    if request.capacity and (request.network or request.links_file):
        raise click.UsageError("--capacity is for one link; scale a network's capacities with --capacity-scale")
