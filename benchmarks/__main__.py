"""`make bench`: each figure beside its target. Name some of the parts to run only those."""

import os
import resource

import click

_PARTS = (
    "startup", "solver", "wire", "agents", "overload", "reconnect", "scale", "delays", "shaping", "statements", "files",
    "forecasts", "exchanges", "networks", "backbone", "bursts", "packets",
)  # fmt: skip


@click.command(help=__doc__)
@click.argument("parts", type=click.Choice(_PARTS), nargs=-1)
def main(parts: tuple[str, ...]) -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the commands do
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    from benchmarks import (
        bursts,
        crowds,
        exchanges,
        files,
        forecasts,
        networks,
        packets,
        rounds,
        shaping,
        solver,
        startup,
        statements,
    )

    runs = {
        "startup": startup.startup,
        "solver": solver.solver,
        "wire": crowds.wire,
        "agents": crowds.real_agents,
        "overload": crowds.overload,
        "reconnect": crowds.reconnect,
        "scale": rounds.scale,
        "delays": rounds.delays,
        "shaping": shaping.shaping,
        "packets": packets.packets,
        "bursts": bursts.bursts,
        "statements": statements.statements,
        "files": files.files,
        "exchanges": exchanges.exchanges,
        "networks": networks.networks,
        "backbone": networks.backbone,
        "forecasts": forecasts.forecasts,
    }
    for part in parts or _PARTS:
        runs[part]()


if __name__ == "__main__":
    main()
