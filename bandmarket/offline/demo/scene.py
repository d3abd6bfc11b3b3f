"""What a demo plays: a pool, its tenants' traffic, and what that traffic is worth to them. `play` runs it.

There are two kinds. `with_made_up_utilities` takes any traffic. `evening` is the scene of `--market`: six tenants whose
evening peak is more than their link can carry. Only their traffic and their values are written here. Prices and
portions come out of the real rounds.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from bandmarket.offline import population
from bandmarket.offline.topology import Topology
from bandmarket.offline.traffic import PERIOD_SECONDS, Traffic
from bandmarket.traces.trace import Trace
from bandmarket_protocol.money import per_period
from bandmarket_runtime.arrays import Array
from controller.model.settings import Pool
from forecasting.seasonal_profile import DAY
from tenant_agent import Step, Steps
from tenant_agent.utilities import BuiltIn

_POOL_NAME = "demo"

EVENING_CAPACITY_MBPS = 1000.0
EVENING_PERIODS = 54
"""From 16:00, when the link has room, until 01:00, when it has room again."""

_FIRST_HOUR = 16
_CURRENCY, _LIST_PRICE = "EUR", 0.40
_DAYS_OF_HISTORY = 28  # as much as a controller learns by default
_NOISE = 0.04


@dataclass(frozen=True, eq=False)
class Scene:
    traffic: Traffic
    utilities: Sequence[BuiltIn]
    """One for each series of the traffic."""
    pool: Pool
    topology: Topology | None = None


def with_made_up_utilities(
    traffic: Traffic, utility: str, capacity_mbps: float | None = None, topology: Topology | None = None
) -> Scene:
    """`utility` names one of the kinds in `population`."""
    utilities = population.utilities(utility, sizes(traffic))
    return Scene(traffic, utilities, Pool(name=_POOL_NAME, capacity_mbps=capacity_mbps), topology)


def sizes(traffic: Traffic) -> Array:
    """How large each tenant was before the demo begins."""
    return population.sizes(traffic.trace.mbps[: traffic.warm_up])


@dataclass(frozen=True)
class MadeUpTenant:
    id: str
    quiet_mbps: float
    peak_mbps: float
    peak_hour: float
    values: dict[float, float]
    """What one Mbit/s is worth for a month, by the portion up to which that value holds."""


EVENING_TENANTS = (
    MadeUpTenant("clinic", 50, 70, 11, {1.0: 5.00}),
    MadeUpTenant("office", 30, 200, 13, {1.0: 2.00}),
    MadeUpTenant("games", 40, 290, 21.5, {1.0: 1.60}),
    MadeUpTenant("video", 90, 640, 20.5, {0.7: 2.50, 1.0: 1.00}),
    MadeUpTenant("mirror", 130, 170, 19, {0.5: 0.85, 1.0: 0.70}),
    MadeUpTenant("backup", 180, 220, 2, {1.0: 0.55}),
)


def evening(capacity_mbps: float | None) -> Scene:
    pool = Pool(
        name=_POOL_NAME,
        currency=_CURRENCY,
        price_per_mbps_month=_LIST_PRICE,
        capacity_mbps=capacity_mbps or EVENING_CAPACITY_MBPS,
    )
    return Scene(_evening_traffic(), [_utility(tenant) for tenant in EVENING_TENANTS], pool)


def _utility(tenant: MadeUpTenant) -> Steps:
    period = timedelta(seconds=PERIOD_SECONDS)
    return Steps([Step(up_to=up_to, value=per_period(value, period)) for up_to, value in tenant.values.items()])


def _evening_traffic() -> Traffic:
    """A bump of a few hours each day, with seeded noise. Play starts today, and has whole days to start over with."""
    per_day = DAY // PERIOD_SECONDS
    history = _DAYS_OF_HISTORY * per_day
    hours = _FIRST_HOUR + np.arange(2 * history) * 24 / per_day
    random = np.random.default_rng(0)
    columns = []
    for tenant in EVENING_TENANTS:
        hours_from_peak = (hours - tenant.peak_hour + 12) % 24 - 12
        bump = np.exp(-((hours_from_peak / 3) ** 2))
        usual = tenant.quiet_mbps + (tenant.peak_mbps - tenant.quiet_mbps) * bump
        columns.append(usual * random.lognormal(0, _NOISE, len(hours)))
    start = (time.time() // DAY - _DAYS_OF_HISTORY + _FIRST_HOUR / 24) * DAY
    names = tuple(tenant.id for tenant in EVENING_TENANTS)
    return Traffic(Trace(names, round(start), PERIOD_SECONDS, np.column_stack(columns)), history, "made-up traffic")
