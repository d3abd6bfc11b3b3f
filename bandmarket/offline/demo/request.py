"""What the options of `bandmarket demo` come to: a scene, how long and how fast to play it, and a display."""

import logging
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from pathlib import Path

import click

from bandmarket.offline import traffic
from bandmarket.offline.demo.display import Display, MarketDisplay
from bandmarket.offline.demo.play import Options, play
from bandmarket.offline.demo.scene import EVENING_PERIODS, Scene, evening, with_made_up_utilities
from bandmarket.offline.topology import Topology, scaled
from bandmarket.traces.trace import Trace
from bandmarket_runtime import logs, process
from bandmarket_runtime.config import Duration
from controller.config import ControllerBroker
from controller.model.settings import RoundSettings
from pricing.methods.method import MethodName

_MARKET_PAUSE_SECONDS = 1.25  # the evening then takes a little over a minute


@dataclass(frozen=True, kw_only=True)
class Request:
    """The command's options, which `cli/demo.py` explains."""

    market: bool
    trace: Path | None
    read: Callable[[Path], Trace]
    tenants: int | None
    agents: int
    utility: str
    method: MethodName
    inertia: float
    capacity: float | None
    network: bool
    links_file: Path | None
    routes_file: Path | None
    capacity_scale: float | None
    deadline: Duration
    periods: int | None
    pause: float | None
    broker: str | None
    as_json: bool
    given: Collection[str]
    """The names of those that the user set."""
    usual_tenants: int
    usual_periods: int
    """These two are the defaults that the help names. They hold only where no trace or --market says otherwise."""


def carry_out(request: Request) -> None:
    logs.configure(level=logging.WARNING)
    try:
        broker = ControllerBroker(url=request.broker, listen="127.0.0.1:0")
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="--broker") from None
    utility = _utility(request)
    scene = evening(request.capacity) if request.market else _scene(request, utility)
    options = Options(
        agents=request.agents,
        round=RoundSettings(method=request.method, inertia=request.inertia),
        broker=broker,
        periods=_periods(request, scene),
        pause=_pause(request),
        deadline=request.deadline,
    )
    display = MarketDisplay() if request.market and not request.as_json else Display(utility, as_json=request.as_json)
    process.run(play(scene, options, display))


def _utility(request: Request) -> str:
    if request.market:
        return "steps"
    if request.network and "utility" not in request.given:
        return "mixed"  # `paper` tenants would pay almost anything, and take the scarcity price to its ceiling
    return request.utility


def _scene(request: Request, utility: str) -> Scene:
    links_file, routes_file = request.links_file, request.routes_file
    topology = Topology.read(links_file, routes_file) if links_file and routes_file else None
    if request.trace:
        origin = str(request.trace)
        played = traffic.from_trace(_routed(request.read(request.trace), origin, topology), origin, request.tenants)
    else:
        made_up = traffic.synthetic(request.tenants or request.usual_tenants)
        played = replace(made_up, trace=_routed(made_up.trace, made_up.origin, topology))
    if request.network:
        topology = Topology.tree(played)
    return with_made_up_utilities(played, utility, request.capacity, scaled(topology, request.capacity_scale))


def _routed(samples: Trace, origin: str, topology: Topology | None) -> Trace:
    if topology is None:
        return samples
    samples, left_out = topology.routed(samples, origin)
    for note in left_out:
        click.echo(note, err=True)
    return samples


def _periods(request: Request, scene: Scene) -> int:
    left = len(scene.traffic.trace.mbps) - scene.traffic.warm_up
    if request.periods is None:
        return min(EVENING_PERIODS if request.market else request.usual_periods, left)
    if request.periods > left:
        click.echo(f"The traffic ends after {left} periods, and then starts over.", err=True)
    return request.periods


def _pause(request: Request) -> float:
    """The seconds to wait after each period. Unless they are given, they are only for a person who is watching."""
    if request.pause is not None:
        return request.pause
    if request.market and not request.as_json:
        return _MARKET_PAUSE_SECONDS
    if request.periods == 0:  # an endless run
        return 1.0
    if request.as_json or request.periods is not None:
        return 0.0
    return 0.3
