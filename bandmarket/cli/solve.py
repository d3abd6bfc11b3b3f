"""`bandmarket solve` and `bandmarket compare`, which price periods in this process, with no broker."""

from pathlib import Path
from typing import Any

import click

from bandmarket.cli import options
from bandmarket.cli.traces import Read, trace_options
from bandmarket_runtime import commands


@click.command()
@click.argument("problem", type=Path, metavar="PROBLEM.json")
@options.method
@options.inertia
@options.as_json
def solve(problem: Path, method: Any, inertia: float, as_json: bool) -> None:
    """Price one period from a file, with no broker.

    PROBLEM.json holds each tenant's forecast, and what bandwidth is worth to it.
    """
    from bandmarket.offline import solve as offline
    from bandmarket.offline.problem import read_problem

    commands.show(offline.solve(read_problem(problem), method, inertia), as_json)


@click.command()
@click.argument("problem", type=Path, required=False, metavar="[PROBLEM.json]")
@click.option("--trace", type=Path, metavar="FILE", help="Compare on this file of traffic.  [default: synthetic]")
@options.utility
@click.option(
    "--periods",
    type=click.IntRange(1),
    default=81,
    show_default=True,
    metavar="COUNT",
    help="How many periods of the traffic to price.",
)
@click.option(
    "--report",
    "page",
    type=Path,
    default="compare.html",
    show_default=True,
    metavar="FILE",
    help="Write the tables and figures to this page.",
)
@trace_options
@options.as_json
def compare(
    problem: Path | None, trace: Path | None, utility: str, periods: int, page: Path, read: Read, as_json: bool
) -> None:
    """Compare the pricing methods with the paper's baselines.

    They all price the one period in PROBLEM.json, or else consecutive periods of traffic.
    """
    for option in ("trace", "utility", "periods"):
        if problem and option in options.given():
            raise click.UsageError(f"--{option} does not go with a problem file, which is one complete period")

    from bandmarket.offline.compare.periods import study_problem, study_traffic
    from bandmarket.offline.compare.results import Comparison
    from bandmarket.offline.long_runs import check_writable

    check_writable(page, inputs=(problem, trace))
    comparison = Comparison(study_problem(problem) if problem else study_traffic(trace, read, utility, periods))
    commands.show(comparison, as_json)
    comparison.write_report(page)
    click.echo(f"Wrote the report, with Figures 3 to 7, to {page}", err=True)
