"""Run the controller's own forecast and round through a trace. No forecast sees the demand ahead.

Each period is forecast, priced, and only then shown to the forecaster, as in a running pool. There is no ledger, broker
or clock: one agent answers for all tenants in memory, or the portions are fixed and nothing is priced at all.
"""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta

import numpy as np

from bandmarket.offline import population
from bandmarket.offline.memory_transport import MemoryTransport
from bandmarket.offline.replay.fluid import FluidLink, FluidPeriod
from bandmarket.offline.replay.history import History
from bandmarket.traces.trace import Trace
from bandmarket_runtime.arrays import Array, Mask
from bandmarket_runtime.config import Duration
from controller.config import Config
from controller.forecasts import learn
from controller.model.period import Period
from controller.model.reservation import Reservation, committed_rates
from controller.model.rules import Outcome, PoolRules, RoundSetup
from controller.model.settings import ForecastSettings, Pool, Schedule, Tenant
from forecasting import state
from forecasting.fitting import fit_all
from forecasting.forecast import Basis, Forecast, gaussian_theta
from forecasting.forecaster import Forecaster
from pricing.methods.last_curves import CurveMemory
from tenant_agent.responder import Responder

_AGENT = "everyone"
_SIZED_UNTIL = timedelta(days=7)


@dataclass(frozen=True, eq=False)
class ReplayedPeriod:
    period: Period
    portions: Array
    reserved_mbps: float
    forecast_mbps: float
    gaussian_mbps: float
    """What a Gaussian θ would have reserved."""
    unpooled_mbps: float
    theta: float
    converged: bool
    exchanges: int
    fluid: FluidPeriod | None
    """Only on a flooded link."""
    link_reserved_mbps: Array
    link_scarcity: Array


def config_for(trace: Trace, pool: Pool, forecast: ForecastSettings) -> Config:
    """Nothing is expected of a tenant before its first sample."""
    period, lead, deadline = (Duration(seconds=share * trace.step) for share in (1, 0.05, 0.005))
    tenants = tuple(Tenant(id=name, agent=_AGENT, expected_mbps=0) for name in trace.names)
    return Config(
        pool=pool, forecast=forecast, schedule=Schedule(period=period, lead=lead, deadline=deadline), tenants=tenants
    )


def replay(
    history: History, config: Config, buying: str | Sequence[float], link: FluidLink | None = None
) -> Iterator[ReplayedPeriod]:
    """Yields each measured period but the first.

    `buying` is a kind of made-up utility, or fixed portions that the tenants take in turn, with nothing priced.
    On a flooded `link`, the forecaster learns what the shaper makes of the demand.
    """
    rules, tenants = PoolRules(config), len(history.trace.names)
    forecaster = Forecaster(rules.forecast_settings, tenants, rules.named_crossings)
    rounds = _Rounds(rules, history, buying) if isinstance(buying, str) else None
    forecaster.observe(history.period(0).index, history.mbps[0])
    for row in range(1, len(history)):
        period = history.period(row)
        recent = forecaster.fit_due(period.index, rules.refit_periods)
        if recent is not None:
            forecaster.adopt(period.index, fit_all(recent, seconds=None))
        present = history.present[row - 1]
        forecast = _only(present, forecaster.forecast(period.index, rules.expected_mbps))
        gaussian = _only(present, _with_gaussian_theta(forecast, forecaster, period, rules))
        if rounds:
            outcome = rounds.price(row, period, forecast)
            portions, converged, exchanges = outcome.decision.portions, outcome.status == "converged", outcome.exchanges
            link_reserved, link_scarcity = outcome.decision.link_reserved, outcome.decision.link_scarcity
        else:
            portions, converged, exchanges = np.resize(np.array(buying, dtype=float), tenants), True, 0
            link_reserved = rules.network(forecast).reservations(portions)
            link_scarcity = np.zeros_like(link_reserved)
        cost = rules.cost(forecast)
        reserved, fluid = cost.reservation(portions), None
        if link and row >= history.warm_up:
            fluid = link.play(row, portions, cost.mean, committed_rates(portions, cost.mean, cost.sd, reserved))
        yield ReplayedPeriod(
            period=period,
            portions=portions,
            reserved_mbps=reserved,
            forecast_mbps=float(cost.mean @ portions),
            gaussian_mbps=rules.cost(gaussian).reservation(portions),
            unpooled_mbps=float(cost.alone @ portions),
            theta=cost.theta,
            converged=converged,
            exchanges=exchanges,
            fluid=fluid,
            link_reserved_mbps=link_reserved,
            link_scarcity=link_scarcity,
        )
        if fluid:
            learn(forecaster, fluid.measured, portions, rules.expected_mbps)
        else:
            forecaster.observe(period.index, history.mbps[row], portions)


def _with_gaussian_theta(forecast: Forecast, forecaster: Forecaster, period: Period, rules: PoolRules) -> Forecast:
    """The extra deviation of a new or stale tenant is scaled to θ, so with one of those the forecast is made anew."""
    if not forecast.mean[np.isin(forecast.basis, (Basis.SHORT_HISTORY, Basis.STALE))].any():
        return replace(forecast, theta=gaussian_theta(forecaster.settings.epsilon))
    gaussian = copy.copy(forecaster)
    gaussian.settings = replace(forecaster.settings, theta="gaussian")
    twin = state.rearranged(gaussian, rules.roster.tenants, rules.roster.tenants)  # built anew from those settings
    return twin.forecast(period.index, rules.expected_mbps)


def _only(present: Mask, forecast: Forecast) -> Forecast:
    """Nothing is reserved for the others, as if the operator had removed them."""
    if present.all():
        return forecast
    return replace(
        forecast,
        mean=forecast.mean * present,
        factors=forecast.factors * present[:, None],
        diagonal=forecast.diagonal * present,
    )


class _Rounds:
    """Rounds with made-up tenants, whose utilities follow their size as far as it is known."""

    def __init__(self, rules: PoolRules, history: History, utility: str) -> None:
        self._rules, self._history, self._utility = rules, history, utility
        self._previous: Reservation | None = None
        self._last_curves = CurveMemory()
        self._sizes = population.sizes(history.mbps[:1])
        self._responder = self._sized()

    def price(self, row: int, period: Period, forecast: Forecast) -> Outcome:
        self._resize(row, period.length)
        setup = RoundSetup(self._rules, period, forecast, self._previous)
        negotiation = setup.negotiation(self._last_curves)
        outcome, seconds = MemoryTransport().play(negotiation, self._rules.roster, {_AGENT: self._responder.answer})
        self._previous = setup.reservation(outcome, round_seconds=seconds, now=period.start)
        return outcome

    def _resize(self, row: int, length: timedelta) -> None:
        """Sizes are taken anew each time that the history has doubled, until it is long enough.

        A series that begins in between takes its first demand as its size.
        """
        past = self._history.mbps[:row]
        newcomers = (self._sizes == 0) & (past[-1] > 0) & np.isnan(past[-2:][0])
        has_doubled = row.bit_count() == 1
        if has_doubled and row * length < 2 * _SIZED_UNTIL:
            self._sizes = population.sizes(past)
        elif newcomers.any():
            self._sizes = np.where(newcomers, past[-1], self._sizes)
        else:
            return
        self._responder = self._sized()

    def _sized(self) -> Responder:
        utilities = population.utilities(self._utility, self._sizes)
        return Responder(dict(zip(self._history.trace.names, utilities, strict=True)))
