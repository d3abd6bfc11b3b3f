"""`make bench`: each figure beside its target. Name some of the parts to run only those."""

import os
import resource

import click

_PARTS = ("startup", "solver", "wire", "scale", "delays", "shaping", "statements")


@click.command(help=__doc__)
@click.argument("parts", type=click.Choice(_PARTS), nargs=-1)
def main(parts: tuple[str, ...]) -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the commands do
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    from benchmarks import rounds, shaping, solver, startup, statements

    functions = (startup.startup, solver.solver, rounds.wire, rounds.scale, rounds.delays, shaping.shaping, statements.statements)
    runs = dict(zip(_PARTS, functions, strict=True))
    for part in parts or _PARTS:
        runs[part]()


if __name__ == "__main__":
    main()
