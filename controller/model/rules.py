"""The pool's settings in the form that the stages compute with, and their use in one period.

    PoolRules    for one configuration: the roster, the links, and each setting as an array
    RoundSetup   for one period: a forecast becomes a `Negotiation`, and the round's `Outcome` a `Reservation`

`controller.round` runs the round in between. Nothing here does I/O, so the daemon and `replay` share it.
"""

import math
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from bandmarket_protocol.messages import Billing, Status
from bandmarket_protocol.money import per_period
from bandmarket_runtime.arrays import Array, Indices
from bandmarket_shaper.interface import parse_prefix
from controller.model.period import Period
from controller.model.plans import Plans, within_limits
from controller.model.reservation import (
    Hearing,
    LinkReservation,
    Reservation,
    Summary,
    billing_of,
    committed_rates,
    proven,
)
from controller.model.roster import Alignment, Roster
from controller.model.settings import PoolSettings
from controller.model.standing import LastAnswers, standing_orders
from forecasting.forecast import Forecast
from forecasting.forecaster import Settings
from pricing.cost import PoolCost
from pricing.market import Market
from pricing.methods.last_curves import CurveMemory
from pricing.negotiation import Decision, Negotiation
from pricing.network import Network, PricedLink


class PoolRules:
    """Owns the roster, and the settings as arrays in its order. It also says what a forecast costs on each link.

    The daemon and the offline commands share it. The rules never change: a reload makes new ones.
    """

    def __init__(self, settings: PoolSettings) -> None:
        self.settings = settings
        tenants = settings.tenants
        self.roster = Roster(
            [t.id for t in tenants], [t.agent_id for t in tenants], settings.renames, settings.previous_agents
        )
        self.expected_mbps = np.array([t.first_forecast_mbps for t in tenants], dtype=float)
        self.plans = Plans(
            tuple(None if t.limit_mbps is None else float(t.limit_mbps) for t in tenants),
            tuple(tuple(dict.fromkeys(str(parse_prefix(text)) for text in t.prefixes)) for t in tenants),
        )
        self.default_portions = np.array([t.held_portion for t in tenants], dtype=float)
        self.min_portions = np.array([t.min_portion for t in tenants], dtype=float)
        self.max_portions = np.array([t.max_portion for t in tenants], dtype=float)
        monthly_limits = np.array([t.max_price_per_mbps_month for t in tenants], dtype=float)  # None becomes NaN
        self.max_levels = monthly_limits * per_period(1, settings.schedule.period)
        """The most that each tenant's standing order accepts for 1 Mbit/s and one period, or NaN."""
        self.monthly_fees = np.array([t.monthly_fee for t in tenants], dtype=float)
        self.crossings = settings.crossings()
        """Who crosses each link, by its id and in the order of `network`."""
        self.named_crossings = {link.id: self.crossings[link.id] for link in settings.named_links}
        """The forecaster sets a θ for each of these. It always sets one for the pool, which serves any other link."""
        period, forecast = settings.schedule.period, settings.forecast
        self.forecast_settings = Settings(
            period.total_seconds(), settings.pool.epsilon, forecast.model, forecast.theta, forecast.demand == "peak"
        )
        self.refit_periods = max(forecast.refit // period, 1)
        self.let_go_periods = forecast.let_go_after / period if forecast.let_go else None

    def cost(self, forecast: Forecast) -> PoolCost:
        cost = PoolCost(forecast.mean, forecast.factors, forecast.diagonal, forecast.theta, self.settings.list_price)
        return within_limits(cost, self.plans.most_mbps)

    def network(self, forecast: Forecast) -> Network:
        settings = self.settings
        costs = []
        for link, crossing in zip(settings.links, self.crossings.values(), strict=True):
            own = forecast.on_link(link.id, crossing) if link.id in self.named_crossings else forecast
            cost = PoolCost(own.mean, own.factors, own.diagonal, own.theta, settings.list_price_of(link))
            costs.append(within_limits(cost, crossing.carried(self.plans.most_mbps)))
        links = (
            PricedLink(crossing, cost, link.capacity_mbps or math.inf)
            for link, crossing, cost in zip(settings.links, self.crossings.values(), _of_one_rank(costs), strict=True)
        )
        return Network(tuple(links), len(forecast.mean))


@dataclass(frozen=True, eq=False)
class Outcome:
    """How a round ended."""

    status: Status
    reason: str
    decision: Decision
    method: str
    exchanges: int
    """The most quotes that any one agent answered."""
    quotes: int
    """Questions put to tenants, resends aside."""
    gaps: tuple[float, ...]
    step: float
    hearing: Hearing
    max_charges: Array
    """From the replies; infinite where a tenant set no limit."""


class RoundSetup:
    """Owns what one period's round starts from: the links and their costs, and what the period before left behind.

    The cycle makes one for each period, asks it for the `negotiation`, and hands the outcome to `reservation`.
    """

    def __init__(self, rules: PoolRules, period: Period, forecast: Forecast, previous: Reservation | None) -> None:
        self._rules, self._period, self._forecast = rules, period, forecast
        self._cost, self._network = rules.cost(forecast), rules.network(forecast)
        self.silent_periods: Array = np.full(len(rules.roster.tenants), np.inf)
        """How many periods each tenant will have been silent for, unless it answers in this one."""
        self._last_answers = LastAnswers.of_portions(rules.default_portions)
        # Demand changes slowly, so the last result is the best first guess at this one.
        self._likely_portions = rules.default_portions
        self._likely_scarcity: Array = np.zeros(len(rules.crossings))
        if previous:
            self._carry_on_from(previous)

    def _carry_on_from(self, previous: Reservation) -> None:
        """It may have had other tenants, other links, or periods of another length."""
        rules, period, before = self._rules, self._period, previous.summary.period
        aligned = Alignment(previous.tenants, rules.roster.tenants)
        elapsed = max((period.start - before.start) // period.length, 1)
        self.silent_periods = aligned(previous.silent_periods, np.inf) + elapsed

        last = (previous.last_answers or LastAnswers.of_portions(previous.portions)).onto(aligned)
        # A tenant that gives up its agent also gives up that agent's budget.
        max_charges = np.where(rules.roster.has_agent, last.max_charges, np.inf)
        scale = rules.settings.schedule.period / before.length  # amounts are per period
        self._last_answers = replace(last, max_charges=scale * max_charges, values=scale * last.values)

        self._likely_portions = aligned(previous.portions, 0)
        scarcity = {link.id: link.scarcity_price for link in previous.links}
        self._likely_scarcity = np.array([scarcity.get(link, 0.0) for link in rules.crossings])

    def negotiation(self, memory: CurveMemory | None = None) -> Negotiation:
        rules, network, settings = self._rules, self._network, self._rules.settings
        recent = rules.roster.has_agent & (self.silent_periods <= settings.round.hold_periods)
        held, orders = standing_orders(
            network,
            self._cost.mean,
            self._last_answers,
            recent,
            rules.default_portions,
            rules.max_levels,
            self._likely_portions,
        )
        return Negotiation(
            Market.on(network, self._cost, rules.min_portions, rules.max_portions, settings.pool.max_scarcity),
            held,
            settings.round.method,
            inertia=settings.round.inertia,
            scarcity=self._likely_scarcity * np.isfinite(network.capacities),
            orders=orders,
            memory=memory,
        )

    def billing(self, rows: Indices) -> Billing:
        """For a quote to these tenants."""
        pool = self._rules.settings.pool
        return billing_of(self._period, self._network.route_list_prices[rows], pool.currency, pool.timezone)

    def reservation(
        self, outcome: Outcome, *, round_seconds: float, now: datetime, fence: int = 0, troubles: tuple[str, ...] = ()
    ) -> Reservation:
        cost, network, pool, decision = self._cost, self._network, self._rules.settings.pool, outcome.decision
        last_answers = self._last_answers.updated(decision, outcome.max_charges, cost.mean)
        # With no capacity and no budget, the portions themselves say all.
        worth_keeping = network.has_capacity or np.isfinite(last_answers.max_charges).any()
        links = self._link_reservations(decision)
        total = self._total(links, decision)
        summary = Summary(
            pool=pool.name,
            period=self._period,
            status=outcome.status,
            reason="; ".join((outcome.reason, *troubles)),
            method=outcome.method,
            total=total,
            unpooled_mbps=float(cost.alone @ decision.portions),
            epsilon=pool.epsilon,
            gap=proven(decision.gap),
            gaps=tuple(map(proven, outcome.gaps)),
            step=outcome.step,
            exchanges=outcome.exchanges,
            round_seconds=round_seconds,
            online_tenants=outcome.hearing.online_tenants,
            heard_tenants=outcome.hearing.heard_tenants,
            heard_share=outcome.hearing.heard_share,
            committed_at=now,
            fence=fence,
            currency=pool.currency,
        )
        return Reservation(
            summary=summary,
            links=links if self._rules.settings.named_links else (total,),
            tenants=self._rules.roster.tenants,
            portions=decision.portions,
            prices=decision.prices,
            list_prices=decision.list_prices,
            monthly_fees=self._rules.monthly_fees,
            plans=self._rules.plans,
            last_answers=last_answers if worth_keeping else None,
            mean_mbps=cost.mean,
            sd_mbps=cost.sd,
            rates_mbps=np.minimum(_rates(network, decision), self._rules.plans.most_mbps),  # against rounding
            basis=self._forecast.basis.astype(float),
            silent_periods=np.where(decision.answered, 0, self.silent_periods),
        )

    def _link_reservations(self, decision: Decision) -> tuple[LinkReservation, ...]:
        return tuple(
            LinkReservation(
                id=name,
                reserved_mbps=float(decision.link_reserved[index]),
                scarcity_price=float(decision.link_scarcity[index]),
                theta=link.cost.theta,
                unit_cost=link.cost.unit_cost,
                capacity_mbps=link.capacity if link.capacity < math.inf else None,
                forecast_mbps=float(link.cost.mean @ decision.portions[link.crossing.tenants]),
                crossing=link.crossing,
            )
            for index, (name, link) in enumerate(zip(self._rules.crossings, self._network.links, strict=True))
        )

    def _total(self, links: tuple[LinkReservation, ...], decision: Decision) -> LinkReservation:
        """All tenants together. Only a link that everyone crosses in full can limit that, or give it its price."""
        network, reserved = self._network, decision.reserved_mbps
        if network.is_one_link:
            unit_cost, capacity = links[0].unit_cost, links[0].capacity_mbps
        elif reserved:
            unit_cost, capacity = float(network.unit_costs @ decision.link_reserved) / reserved, None
        else:
            unit_cost, capacity = float(network.route_list_prices.max()), None
        return LinkReservation(
            id=self._rules.settings.pool.name,
            named=False,
            reserved_mbps=reserved,
            scarcity_price=decision.scarcity,
            theta=self._cost.theta,
            unit_cost=unit_cost,
            capacity_mbps=capacity,
            forecast_mbps=float(self._cost.mean @ decision.portions),
        )


def _of_one_rank(costs: list[PoolCost]) -> list[PoolCost]:
    """The solver needs as many factors on every link, and limits add one only where they bind."""
    ranks = [cost.factors.shape[1] for cost in costs]
    most = max(ranks)
    return [
        cost if rank == most else replace(cost, factors=np.pad(cost.factors, ((0, 0), (0, most - rank))))
        for cost, rank in zip(costs, ranks, strict=True)
    ]


def _rates(network: Network, decision: Decision) -> Array:
    """A tenant has one rate, so it gets the least of its parts of its links' reservations."""
    return network.least_on_routes(
        committed_rates(decision.portions[link.crossing.tenants], link.cost.mean, link.cost.sd, reserved)
        / link.crossing.shares_or_one
        for link, reserved in zip(network.links, decision.link_reserved.tolist(), strict=True)
    )
