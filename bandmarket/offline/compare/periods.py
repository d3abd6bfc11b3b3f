"""What the methods are compared on: the one period in a problem file, or consecutive periods of traffic.

Traffic says only what was demanded. Each period of it becomes a problem by forecasting it from the periods before, and
by making up utilities to suit the tenants' sizes.
"""

from collections.abc import Callable, Iterator
from pathlib import Path

import click
import numpy as np

from bandmarket.offline import population
from bandmarket.offline.compare.study import Study, run_study
from bandmarket.offline.problem import Problem, read_problem
from bandmarket.offline.traffic import Traffic, first_period, from_trace, synthetic
from bandmarket.traces.trace import Trace
from controller.model.settings import Pool
from forecasting.forecaster import Forecaster, Settings
from pricing.cost import PoolCost
from pricing.market import Market

_SYNTHETIC_TENANTS = 100


def study_problem(path: Path) -> Study:
    return run_study([read_problem(path)], 1, path.name)


def study_traffic(trace: Path | None, read: Callable[[Path], Trace], utility: str, periods: int) -> Study:
    if trace:
        traffic = from_trace(read(trace), trace.name, None)
    else:
        click.echo("No problem or --trace was given, so this is the demo's synthetic traffic.", err=True)
        traffic = synthetic(_SYNTHETIC_TENANTS)
    left = len(traffic.trace.mbps) - traffic.warm_up
    if left < periods:
        click.echo(f"The traffic has only {left} periods after its warm-up.", err=True)
    return run_study(problems(traffic, utility), min(periods, left), f"{traffic.origin} with {utility} utilities")


def problems(traffic: Traffic, utility: str) -> Iterator[Problem]:
    """One for each period after the warm-up, forecast from the periods before it, in a default pool."""
    trace, pool = traffic.trace, Pool()
    sizes = population.sizes(trace.mbps[: traffic.warm_up])
    utilities = population.utilities(utility, sizes)
    forecaster = Forecaster(Settings(trace.step, pool.epsilon), len(sizes))
    first = first_period(trace).index
    for period, demand in enumerate(trace.mbps):
        if period >= traffic.warm_up:
            forecast = forecaster.forecast(first + period, sizes)
            cost = PoolCost(forecast.mean, forecast.factors, forecast.diagonal, forecast.theta, pool.unit_cost)
            yield Problem(Market.on_one_link(cost, np.zeros_like(sizes), np.ones_like(sizes)), trace.names, utilities)
        forecaster.observe(first + period, demand)
