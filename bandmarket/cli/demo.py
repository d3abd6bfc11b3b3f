"""`bandmarket demo`."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from bandmarket.cli import networks, options
from bandmarket.cli.traces import Read, trace_options
from bandmarket_runtime.commands import Number
from bandmarket_runtime.config import Duration

if TYPE_CHECKING:
    from bandmarket.offline.topology import Topology
    from bandmarket.offline.traffic import Traffic
    from bandmarket.traces.trace import Trace

_TENANTS, _AGENTS, _PERIODS = 100, 16, 24
_LONGEST_DEADLINE = Duration(minutes=5)
_MARKET_PAUSE_SECONDS = 1.25  # the evening then takes a little over a minute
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
@networks.network_options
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
def demo(
    market: bool,
    trace: Path | None,
    tenants: int | None,
    agents: int,
    utility: str,
    method: Any,
    inertia: float,
    capacity: float | None,
    network: bool,
    links_file: Path | None,
    routes_file: Path | None,
    capacity_scale: float | None,
    deadline: Duration,
    periods: int | None,
    pause: float | None,
    broker: str | None,
    read: Read,
    as_json: bool,
) -> None:
    """Run a broker, a controller and agents on a fast clock.

    Start with --market. Without it, the table is about the rounds rather than the prices.
    """
    from bandmarket.offline.demo import evening
    from bandmarket.offline.demo.display import Display
    from bandmarket.offline.demo.market_display import MarketDisplay
    from bandmarket.offline.demo.play import Options, play
    from bandmarket.offline.demo.scene import with_made_up_utilities
    from bandmarket.offline.topology import Topology
    from bandmarket_runtime import logs, process
    from controller.config import ControllerBroker
    from controller.model.settings import RoundSettings

    logs.configure(level=logging.WARNING)
    if deadline > _LONGEST_DEADLINE:
        raise click.BadParameter(f"{deadline} is longer than {_LONGEST_DEADLINE}", param_hint="--deadline")
    try:
        broker_settings = ControllerBroker(url=broker, listen="127.0.0.1:0")
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="--broker") from None
    if market:
        _refuse_what_the_market_sets()
        scene, utility = evening.scene(capacity), "steps"
    else:
        topology = networks.read_topology(links_file, routes_file)
        if network and topology:
            raise click.UsageError("give --network, or --links and --routes, not both")
        if capacity and (network or topology):
            raise click.UsageError("--capacity is for one link; scale a network's capacities with --capacity-scale")
        if network and not options.given("utility"):
            utility = "mixed"  # `paper` tenants would pay almost anything, and take the scarcity price to its ceiling
        played = _traffic(trace, read, tenants, topology)
        topology = networks.scaled(Topology.tree(played) if network else topology, capacity_scale)
        scene = with_made_up_utilities(played, utility, capacity, topology)

    left = len(scene.traffic.trace.mbps) - scene.traffic.warm_up
    settings = Options(
        agents=agents,
        round=RoundSettings(method=method, inertia=inertia),
        broker=broker_settings,
        periods=min(evening.PERIODS if market else _PERIODS, left) if periods is None else periods,
        pause=_usual_pause(market, periods, as_json) if pause is None else pause,
        deadline=deadline,
    )
    if settings.periods > left:
        click.echo(f"The traffic ends after {left} periods, and then starts over.", err=True)
    display = MarketDisplay() if market and not as_json else Display(utility, as_json=as_json)
    process.run(play(scene, settings, display))


def _refuse_what_the_market_sets() -> None:
    for option in demo.params:
        if option.name in _SET_BY_MARKET and options.given(option.name):
            raise click.UsageError(f"--market has its own tenants and link, so it does not go with {option.opts[0]}")


def _traffic(trace: Path | None, read: Read, tenants: int | None, topology: "Topology | None") -> "Traffic":
    from bandmarket.offline import traffic

    def routed(samples: "Trace", origin: str) -> "Trace":
        if topology is None:
            return samples
        samples, left_out = topology.routed(samples, origin)
        for note in left_out:
            click.echo(note, err=True)
        return samples

    if trace:
        return traffic.from_trace(routed(read(trace), str(trace)), str(trace), tenants)
    made_up = traffic.synthetic(tenants or _TENANTS)
    return replace(made_up, trace=routed(made_up.trace, made_up.origin))


def _usual_pause(market: bool, periods: int | None, as_json: bool) -> float:
    """The seconds to wait after each period, which are only for a person who is watching."""
    if market and not as_json:
        return _MARKET_PAUSE_SECONDS
    if periods == 0:  # an endless run
        return 1.0
    if as_json or periods is not None:
        return 0.0
    return 0.3
