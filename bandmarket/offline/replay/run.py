"""Step the daemon's own forecast and round through a trace. Nothing here looks ahead."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from bandmarket.offline import population
from bandmarket.offline.memory_link import Link
from bandmarket.offline.replay.fluid import FluidLink, FluidPeriod
from bandmarket.offline.traffic import first_period
from bandmarket.traces.trace import Trace
from bandmarket_runtime.arrays import Array
from bandmarket_runtime.durations import Duration
from controller.config import Config
from controller.forecasts import learn
from controller.model.period import Period
from controller.model.reservation import Reservation, committed_rates
from controller.model.rules import PoolRules
from controller.model.settings import ForecastSettings, Pool, Schedule, Tenant
from forecasting.fitting import fit_all
from forecasting.forecast import Forecast
from forecasting.forecaster import Forecaster
from tenant_agent.responder import Responder

_AGENT = "everyone"
_SIZED_UNTIL = timedelta(days=7)


@dataclass(frozen=True, eq=False)
class ReplayedPeriod:
    period: Period
    portions: Array
    reserved_mbps: float
    forecast_mbps: float
    deviation_mbps: float
    unpooled_mbps: float
    theta: float
    converged: bool
    fluid: FluidPeriod | None
    """Only on a flooded link."""


def config_for(trace: Trace, pool: Pool, forecast: ForecastSettings) -> Config:
    """Nothing is expected of a tenant before its first sample."""
    period, lead, deadline = (Duration(seconds=share * trace.step) for share in (1, 0.05, 0.005))
    tenants = tuple(Tenant(id=name, agent=_AGENT, expected_mbps=0) for name in trace.names)
    return Config(
        pool=pool, forecast=forecast, schedule=Schedule(period=period, lead=lead, deadline=deadline), tenants=tenants
    )


def replay(
    trace: Trace, config: Config, buying: str | Sequence[float], link: FluidLink | None = None
) -> Iterator[ReplayedPeriod]:
    """A step for each period but the first.

    `buying` is a kind of made-up utility, or fixed portions that the tenants take in turn, with nothing priced.
    On a flooded `link`, the forecaster learns what the shaper makes of the demand.
    """
    rules, first = PoolRules(config), first_period(trace)
    forecaster = Forecaster(rules.forecast_settings, len(trace.names))
    market = _Market(rules, trace, buying) if isinstance(buying, str) else None
    forecaster.observe(first.index, trace.mbps[0])
    for row in range(1, len(trace.mbps)):
        period = first.shifted(row)
        history = forecaster.fit_due(period.index, rules.refit_periods)
        if history is not None:
            forecaster.adopt(period.index, fit_all(history, seconds=None))
        forecast = forecaster.forecast(period.index, rules.expected_mbps)
        if market:
            portions, converged = market.price(row, period, forecast)
        else:
            portions, converged = np.resize(np.array(buying, dtype=float), len(trace.names)), True
        cost = rules.cost(forecast)
        reserved, fluid = cost.reservation(portions), None
        if link and row >= link.first_row:
            fluid = link.play(row, portions, cost.mean, committed_rates(portions, cost.mean, cost.sd, reserved))
        yield ReplayedPeriod(
            period=period,
            portions=portions,
            reserved_mbps=reserved,
            forecast_mbps=float(cost.mean @ portions),
            deviation_mbps=cost.deviation(portions),
            unpooled_mbps=float(cost.alone @ portions),
            theta=cost.theta,
            converged=converged,
            fluid=fluid,
        )
        if fluid:
            learn(forecaster, fluid.measured, portions, rules.expected_mbps)
        else:
            forecaster.observe(period.index, trace.mbps[row], portions)


class _Market:
    """Rounds with made-up tenants, whose utilities follow their size as far as it is known."""

    def __init__(self, rules: PoolRules, trace: Trace, utility: str) -> None:
        self._rules, self._trace, self._utility = rules, trace, utility
        self._previous: Reservation | None = None
        self._responder = self._sized(1)

    def price(self, row: int, period: Period, forecast: Forecast) -> tuple[Array, bool]:
        # Sizes are taken anew each time that the history has doubled, until it is long enough.
        if row.bit_count() == 1 and row * period.length < 2 * _SIZED_UNTIL:
            self._responder = self._sized(row)
        negotiation = self._rules.negotiation(period, forecast, self._previous)
        outcome, seconds = Link().play(negotiation, self._rules.roster, {_AGENT: self._responder.answer})
        self._previous = self._rules.reservation(
            period, forecast, outcome, self._previous, round_seconds=seconds, now=period.start
        )
        return outcome.decision.portions, outcome.status == "converged"

    def _sized(self, rows: int) -> Responder:
        utilities = population.utilities(self._utility, population.sizes(self._trace.mbps[:rows]))
        return Responder(dict(zip(self._trace.names, utilities, strict=True)))
