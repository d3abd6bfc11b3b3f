"""What must hold of every reservation. The arithmetic here shares no code with `pricing`."""

import math
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from scipy.optimize import minimize

from controller.config import Config
from controller.model.reservation import Reservation
from forecasting.forecast import Basis, Forecast
from tenant_agent import Linear
from tests.simulation.pool import DEADLINE, NOISE

_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Case:
    """A reservation as read back from the ledger, and what the referee saw of its round. Masks are by tenant."""

    reservation: Reservation
    previous: Reservation | None
    forecast: Forecast
    config: Config
    truth: list
    replied: np.ndarray
    """Its own agent sent an honest reply."""
    undisturbed: np.ndarray
    """No fault touched its agent, or the way to it."""
    reported: np.ndarray
    """The source has ever sent an honest sample of its demand."""

    def pooled(self, portions):
        """K(x) and its gradient, from the dense Σ."""
        forecast = self.forecast
        covariance = forecast.factors @ forecast.factors.T + np.diag(forecast.diagonal)
        deviation = math.sqrt(portions @ covariance @ portions)
        gradient = forecast.mean + forecast.theta * covariance @ portions / deviation
        return forecast.mean @ portions + forecast.theta * deviation, gradient


def _close(one, other):
    return np.allclose(one, other, rtol=1e-9, atol=1e-9)


def k_is_that_of_the_portions(case):
    summary, portions = case.reservation.summary, case.reservation.portions
    return (
        _close(summary.total.reserved_mbps, case.pooled(portions)[0])
        and summary.total.reserved_mbps <= (case.config.pool.capacity_mbps or math.inf)
        and ((portions >= 0) & (portions <= 1)).all()
    )


def prices_are_marginal_costs(case):
    reservation, pool = case.reservation, case.config.pool
    scarcity, (pooled, gradient) = reservation.summary.total.scarcity_price, case.pooled(reservation.portions)
    asked = (pool.unit_cost + scarcity) * gradient
    least = np.array([tenant.min_portion for tenant in case.config.tenants])
    # The scarcity price is waived on the minimum portion, and where it was not accepted.
    most = asked * reservation.portions - scarcity * np.maximum(gradient, 0) * np.minimum(least, reservation.portions)
    return (
        (scarcity >= 0 if pool.capacity_mbps else scarcity == 0)
        and _close(reservation.list_prices, pool.unit_cost * gradient)
        and _close(reservation.list_prices @ reservation.portions, pool.unit_cost * pooled)
        and (reservation.prices >= np.minimum(asked, reservation.list_prices) - 1e-9).all()
        and (reservation.charges <= most + 1e-9).all()
    )


def scarcity_is_charged_only_where_it_is_accepted(case):
    """By the true utilities: all that lies above the minimum portion is worth its charge."""
    reservation = case.reservation
    for row, (tenant, truth) in enumerate(zip(case.config.tenants, case.truth, strict=True)):
        portion, least = reservation.portions[row], tenant.min_portion
        if reservation.prices[row] > reservation.list_prices[row] + 1e-9:
            extent = portion - least if isinstance(truth.utility, Linear) else math.log(portion / least)
            worth = truth.utility.value * reservation.mean_mbps[row] * extent
            charge = reservation.charges[row] - reservation.list_prices[row] * least
            if (
                reservation.silent_periods[row] > case.config.round.hold_periods
                or charge > worth + 2e-3 * reservation.charges[row]
            ):
                return False
    return True


def no_agent_delays_or_speaks_for_another(case):
    answered = case.reservation.answered
    return (
        case.reservation.summary.round_seconds <= DEADLINE
        and answered[case.undisturbed].all()
        and case.replied[answered].all()
    )


def silent_tenants_are_held(case):
    reservation, previous, tenants = case.reservation, case.previous, case.config.tenants
    held, silence = np.array([tenant.default_portion for tenant in tenants]), np.full(len(tenants), np.inf)
    if previous:
        silence = previous.silent_periods + reservation.summary.period.index - previous.summary.period.index
        last = previous.last_answers.portions if previous.last_answers else previous.portions
        held = np.where(silence <= case.config.round.hold_periods, last, held)
    silent, least = ~reservation.answered, np.array([tenant.min_portion for tenant in tenants])
    held, capacity = np.maximum(held, least), case.config.pool.capacity_mbps or math.inf
    full = (
        reservation.summary.total.reserved_mbps > capacity * (1 - 1e-3) or reservation.summary.total.scarcity_price > 0
    )
    return (
        (
            (reservation.portions <= held + 1e-9)[silent].all()
            if full
            else _close(reservation.portions[silent], held[silent])
        )
        and np.array_equal(reservation.silent_periods[silent], silence[silent])
        and (reservation.summary.status == "fallback") == (silent.all() or case.pooled(least)[0] > capacity)
    )


def missing_demand_is_not_zero(case):
    reservation = case.reservation
    expected = np.array([tenant.expected_mbps for tenant in case.config.tenants])
    demand, unknown = np.array([truth.mbps for truth in case.truth]), reservation.basis == Basis.NO_HISTORY
    gaussian = NormalDist().inv_cdf(1 - case.config.pool.epsilon)
    return (
        case.reported[~unknown].all()
        and _close(reservation.mean_mbps[unknown], expected[unknown])
        and (reservation.summary.total.theta * reservation.sd_mbps >= 0.499 * gaussian * expected)[unknown].all()
        and (abs(reservation.mean_mbps / demand - 1) < 4 * NOISE)[~unknown].all()
    )


def converged_means_optimal(case):
    """Look for better portions, with the true utilities that the controller never sees."""
    reservation, pool = case.reservation, case.config.pool
    if reservation.summary.status != "converged":
        return True
    scale = pool.unit_cost * case.pooled(np.ones(len(case.truth)))[0]
    worth = case.forecast.mean * [truth.utility.value for truth in case.truth]
    linear = np.array([isinstance(truth.utility, Linear) for truth in case.truth])

    def loss(x):
        pooled, gradient = case.pooled(x)
        value, marginal = worth @ np.where(linear, x, np.log(x)), worth * np.where(linear, 1, 1 / x)
        return (pool.unit_cost * pooled - value) / scale, (pool.unit_cost * gradient - marginal) / scale

    capacity = pool.capacity_mbps or 1e9
    fits = {
        "type": "ineq",
        "fun": lambda x: 1 - case.pooled(x)[0] / capacity,
        "jac": lambda x: -case.pooled(x)[1] / capacity,
    }
    rows = zip(case.config.tenants, reservation.answered, reservation.portions, strict=True)
    bounds = [(tenant.min_portion, 1) if answered else (held, held) for tenant, answered, held in rows]
    best = minimize(loss, reservation.portions, jac=True, bounds=bounds, constraints=fits, method="SLSQP", tol=1e-9)
    return reservation.summary.gap <= _TOLERANCE and loss(reservation.portions)[0] - best.fun <= _TOLERANCE


def undisturbed_rounds_converge(case):
    least = np.array([tenant.min_portion for tenant in case.config.tenants])
    solvable = case.pooled(least)[0] <= (case.config.pool.capacity_mbps or math.inf)
    return case.reservation.summary.status == "converged" or not (solvable and case.undisturbed.all())


OF_EACH_RESERVATION = (
    k_is_that_of_the_portions,
    prices_are_marginal_costs,
    scarcity_is_charged_only_where_it_is_accepted,
    no_agent_delays_or_speaks_for_another,
    silent_tenants_are_held,
    missing_demand_is_not_zero,
    converged_means_optimal,
    undisturbed_rounds_converge,
)
