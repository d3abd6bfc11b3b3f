"""The provider's problem on one link that everyone crosses in full, by three nested searches.

It maximises Σ Ûᵢ(xᵢ) − βK(x), where each Û′ is piecewise linear. Three unknowns couple the tenants, and
once they are fixed each tenant's portion is a look-up on its own curve:

    level      c = β + λ, raised until K fits the capacity, while standing orders give way (see `orders`)
    deviation  s = √(xᵀΣx), by way of √q = min_s (q/s + s)/2
    loading    u = Fᵀx / s, one number per factor of Σ

Tenant i then pays c·(μᵢ + θFᵢu) plus c·θ·dᵢ/s per unit of its own portion. The loading minimises a convex
piecewise-quadratic dual, which Newton's method solves exactly in a few steps; s and c are roots of monotone
functions. A damped fixed-point iteration would be shorter, but stalls where a few tenants dominate the
variance. No step is more than linear in tenants.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Literal

import numpy as np
from scipy.optimize import brentq

from bandmarket_runtime.arrays import Array, Mask
from pricing.market import Curves, Market, Proposal

_ACCURACY = 1e-6
_LEVEL_ACCURACY = 2e-6
_NEWTON_STEPS = 500  # in all; the certificate judges whatever has been reached by then
_NEGLIGIBLE_PORTION = 1e-6


def allocate(market: Market, curves: Curves, near: Proposal | None) -> Proposal:
    start = near.portions if near else market.upper
    if market.capacity == math.inf:
        return _Dual(market, curves, start).solve(market.cost.unit_cost)
    path = market.path
    dual = _Dual(market.holding(path.standing, market.lower), curves, start)

    def solve(position: float) -> Proposal:
        dual.fix(path.standing, path.portions(position))
        return dual.solve(path.level(position))

    return _under_capacity(market, solve, float(near.scarcity[0]) if near else 0.0)


def clear_orders(market: Market) -> Proposal:
    """Nobody has answered, so there are no curves to look up: only the level is searched for."""
    cost = market.cost
    if market.capacity == math.inf:
        return Proposal(market.lower, cost.unit_cost * cost.mean)

    def solve(position: float) -> Proposal:
        level = market.path.level(position)
        return Proposal(
            market.path.placed(position, market.lower), level * cost.mean, np.array([level - cost.unit_cost])
        )

    return _under_capacity(market, solve, 0.0)


def _under_capacity(market: Market, solve: Callable[[float], Proposal], scarcity: float) -> Proposal:
    """Search the market's path for the position at which K meets the capacity.

    With nearly linear tenants K all but jumps there, so the result mixes the closest solutions
    on either side of it. The mixture fits, because K is convex.
    """
    unit_cost, aim = market.cost.unit_cost, market.capacity * (1 - 1e-11)
    # The latest solution on each side of the capacity: its position, its relative excess, and its proposal.
    closest: dict[Literal["over", "under"], tuple[float, float, Proposal]] = {}

    def excess(position: float) -> float:
        proposal = solve(position)
        over = market.cost.reservation(proposal.portions) / aim - 1
        closest["over" if over > 0 else "under"] = position, over, proposal
        bracketed = len(closest) == 2 and abs(closest["over"][0] - closest["under"][0]) < _LEVEL_ACCURACY
        # Never so small that the search would stop short of the other side.
        return 0.0 if bracketed else math.copysign(max(abs(over), _LEVEL_ACCURACY / 4), over or -1)

    _falling_root(excess, market.path.position(unit_cost + scarcity), 0.0, market.path.end)
    if "under" not in closest:  # even the highest level leaves too much demand
        dearest = closest["over"][2]
        return Proposal(market.ration(dearest.portions), dearest.prices, dearest.scarcity)
    _, under, fitting = closest["under"]
    if "over" not in closest:
        return fitting
    _, over, exceeding = closest["over"]
    share = under / (under - over)
    return Proposal(
        fitting.portions + share * (exceeding.portions - fitting.portions),
        fitting.prices + share * (exceeding.prices - fitting.prices),
        fitting.scarcity + share * (exceeding.scarcity - fitting.scarcity),
    )


class _Dual:
    """Solves for the deviation and the loading at one level. `allocate` makes one, and may try many levels.

    It owns the last deviation and loading, and starts each solve from them. Only the `moving` tenants, whose
    curves leave them a choice, are looked up; the fixed ones enter the variance as constants.
    """

    def __init__(self, market: Market, curves: Curves, near: Array) -> None:
        self._cost = cost = market.cost
        self._least, most = (np.clip(curves.portions[:, end], market.lower, market.upper) for end in (0, -1))
        self._moving = moving = np.flatnonzero(self._least < most)
        # Knots by column, so that the passes over them run along memory.
        self._knot_prices = curves.prices.T.take(moving, axis=1)
        self._knots = curves.portions.T.take(moving, axis=1)
        self._thresholds = np.empty_like(self._knots)
        self._columns = np.arange(len(moving))
        self._mean, self._factors, self._diagonal = (
            cost.mean[moving],
            np.asfortranarray(cost.factors[moving]),
            cost.diagonal[moving],
        )
        self._add_up_fixed()

        self._widest = float(cost.sd.sum()) if cost.theta > 0 else 0.0
        # K has a kink where the deviation is zero. Stopping this far short of it costs no accuracy that counts.
        scale = cost.full_cost / cost.unit_cost / max(cost.theta, 1e-12)
        self._narrowest = min(max(0.1 * _ACCURACY * scale, 1e-12 * self._widest), self._widest)
        self._deviation = max(cost.deviation(near), self._narrowest, 1e-3 * self._widest) or 1.0
        self._loading: Array = near @ cost.factors / self._deviation
        self._portions = self._knots[0]
        self._steps_left = _NEWTON_STEPS

    def fix(self, tenants: Mask, portions: Array) -> None:
        """Give other portions to tenants that are not `moving`."""
        if len(portions):
            self._least[tenants] = portions
            self._add_up_fixed()

    def _add_up_fixed(self) -> None:
        fixed = self._least.copy()
        fixed[self._moving] = 0
        self._fixed_common, self._fixed_own = fixed @ self._cost.factors, float(self._cost.diagonal @ fixed**2)

    def solve(self, level: float) -> Proposal:
        cost = self._cost
        if self._widest > 0:
            bounds = math.log(self._narrowest), math.log(2 * self._widest)
            _falling_root(lambda log_s: self._misfit(level, math.exp(log_s)), math.log(self._deviation), *bounds)
        else:
            self._portions, _ = self._look_up(self._knot_prices, level * self._mean)
        portions = self._least.copy()
        portions[self._moving] = self._portions
        # Scaled to a length of at most 1, so that the prices suit the certificate even if the solve is inexact.
        risk = (cost.factors @ self._loading + cost.diagonal * portions / self._deviation) / max(self._length(), 1)
        portions = np.where(portions - self._least < _NEGLIGIBLE_PORTION, self._least, portions)
        return Proposal(portions, level * (cost.mean + cost.theta * risk), np.array([level - cost.unit_cost]))

    def _length(self) -> float:
        """The length of the dual vector: 1 at the solution, or less if that lies on the kink."""
        own = self._fixed_own + self._diagonal @ self._portions**2
        return math.sqrt(self._loading @ self._loading + own / self._deviation**2)

    def _misfit(self, level: float, deviation: float) -> float:
        """How far this deviation is from fitting, as the logarithm of the dual vector's length.

        Newton's method drives the residual Fᵀx − s·u, the dual's slope, as near to zero as that needs.
        """
        self._deviation = deviation
        factors, weight = self._factors, level * self._cost.theta
        # A tenant's own variance raises its price with its portion. Lowering its knots by as much is equivalent.
        thresholds = np.multiply(self._knots, -weight / deviation * self._diagonal, out=self._thresholds)
        thresholds += self._knot_prices
        base = level * self._mean

        def evaluate(loading: Array) -> tuple[Array, Array, Array]:
            portions, slopes = self._look_up(thresholds, base + factors @ (weight * loading))
            return self._fixed_common + portions @ factors - deviation * loading, portions, slopes

        residual, self._portions, slopes = evaluate(self._loading)
        while True:
            misfit = math.log(max(self._length(), 1e-9))
            on_kink = deviation <= 1.001 * self._narrowest  # on the kink, the misfit never vanishes
            # While the deviation is still far off, a rough loading is enough to show which way to move it.
            tolerance = (
                max(_ACCURACY, 0 if on_kink else 0.02 * min(abs(misfit), 0.1)) * deviation + 0.1 * self._narrowest
            )
            if math.sqrt(residual @ residual) <= tolerance or not self._steps_left:
                return 0.0 if abs(misfit) < 10 * _ACCURACY else misfit
            self._steps_left -= 1
            hessian = (factors.T * (weight * slopes)) @ factors
            # Add s to the diagonal, and slightly more so that the matrix stays invertible when s is tiny.
            hessian.flat[:: len(hessian) + 1] += deviation + 1e-13 * hessian.trace()
            step = np.asarray(np.linalg.solve(hessian, residual), dtype=np.float64)
            self._loading, (residual, self._portions, slopes) = _line_search(evaluate, self._loading, step, residual)

    def _look_up(self, thresholds: Array, prices: Array) -> tuple[Array, Array]:
        """Each curve's portion at its price, and how steeply it falls there."""
        # Counted in bytes, for speed. So a curve may have at most 127 knots.
        passed = (thresholds > prices).view(np.int8).sum(axis=0, dtype=np.int8).astype(np.intp)
        count = len(prices)
        # The knots on either side of the price, as positions in the flattened arrays.
        left = np.maximum(passed - 1, 0) * count + self._columns
        right = np.minimum(passed, len(thresholds) - 1) * count + self._columns
        low, least, most = thresholds.take(right), self._knots.take(left), self._knots.take(right)
        slopes = (most - least) / np.maximum(thresholds.take(left) - low, 1e-200)
        return np.maximum(most - slopes * (prices - low), least), slopes


def _line_search(
    evaluate: Callable[[Array], tuple[Array, Array, Array]], start: Array, step: Array, residual: Array
) -> tuple[Array, tuple[Array, Array, Array]]:
    """Take the whole step, or as much of it as leads downhill."""
    at = cache(lambda share: evaluate(start + share * step))
    initial = float(residual @ step)

    def downhill(share: float) -> float:
        slope = initial if share == 0 else float(at(share)[0] @ step)
        return 0.0 if share > 0 and abs(slope) < 0.1 * initial else slope

    share = 1.0 if initial <= 0 or downhill(1.0) >= 0 else brentq(downhill, 0, 1, xtol=1e-15, disp=False)
    return start + share * step, at(share)


def _falling_root(function: Callable[[float], float], start: float, low: float, high: float) -> None:
    """Search for the root of a falling function, or the nearer bound. The last call is made at the result."""
    last = math.nan

    @cache
    def value(point: float) -> float:
        nonlocal last
        last = point
        return function(point)

    here = min(max(start, low), high)
    step = 1.5 * value(here)
    while value(here) != 0:
        there = min(max(here + step, low), high)
        if there == here:  # at a bound, or the step has vanished
            break
        if value(there) * value(here) < 0:
            here = brentq(value, here, there, xtol=1e-13, disp=False)
            break
        # No sign change yet: aim 20% past where the secant meets zero, so as to bracket the root.
        progress = (value(here) - value(there)) / value(here)
        step *= min(max(1.2 * (1 - progress) / progress, 0.01), 10) if progress > 0 else 10
        here = there
    if last != here:
        function(here)
