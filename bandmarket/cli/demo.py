"""`bandmarket demo`."""

import logging
from pathlib import Path
from typing import Any

import click

from bandmarket.cli import options
from bandmarket.cli.traces import Read, trace_options
from bandmarket_runtime.commands import Number
from bandmarket_runtime.durations import Duration

_TENANTS, _AGENTS, _PERIODS = 100, 16, 24
_LONGEST_DEADLINE = Duration(minutes=5)


@click.command()
@click.option("--trace", type=Path, metavar="FILE", help="Play this traffic.  [default: synthetic]")
@click.option(
    "--tenants",
    type=click.IntRange(1, 100_000),
    help=f"Of a trace, the largest.  [default: {_TENANTS}, or all]",
)
@click.option("--agents", type=click.IntRange(1, 20_000), default=_AGENTS, show_default=True, help="Connections.")
@options.utility
@options.method
@options.inertia
@click.option("--capacity", type=Number(1e-6, 1e12), metavar="MBPS", help="Limit the reservation.")
@click.option("--deadline", type=options.Length(), default="3s", show_default=True, help="Of each round.")
@click.option("--periods", type=click.IntRange(0, options.MOST_PERIODS), help=f"0 keeps going.  [default: {_PERIODS}]")
@click.option("--broker", metavar="URL", help="Use this broker.  [default: an embedded one]")
@trace_options
@options.as_json
def demo(
    trace: Path | None,
    tenants: int | None,
    agents: int,
    utility: str,
    method: Any,
    inertia: float,
    capacity: float | None,
    deadline: Duration,
    periods: int | None,
    broker: str | None,
    read: Read,
    as_json: bool,
) -> None:
    """Run a broker, a controller and agents on a fast clock."""
    from bandmarket.offline import traffic
    from bandmarket.offline.demo.display import Display
    from bandmarket.offline.demo.play import Options, play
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
    played = traffic.from_trace(read(trace), str(trace), tenants) if trace else traffic.synthetic(tenants or _TENANTS)
    left = len(played.trace.mbps) - played.warm_up
    settings = Options(
        agents=agents,
        utility=utility,
        round=RoundSettings(method=method, inertia=inertia),
        capacity_mbps=capacity,
        broker=broker_settings,
        periods=min(_PERIODS, left) if periods is None else periods,
        rest=_rest_seconds(periods, as_json),
        deadline=deadline,
    )
    if settings.periods > left:
        click.echo(f"The traffic ends after {left} periods, and then starts over.", err=True)
    process.run(play(played, settings, Display(as_json=as_json)))


def _rest_seconds(periods: int | None, as_json: bool) -> float:
    """The pause after each period, which is only for a person who is watching."""
    if periods == 0:  # an endless run
        return 1.0
    if as_json or periods is not None:
        return 0.0
    return 0.3
