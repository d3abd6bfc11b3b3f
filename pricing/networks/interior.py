"""A primal-dual interior-point method for the provider's problem on several links.

The unknowns are how far to fill each segment, from 0 to 1. Tenants' segments earn. Each link has segments that cost:
its reservation R up to the capacity, at β, and any more at the highest level, so that there is always a solution.
For each link, R ≥ K(x) is a second-order cone. Its dual gives the link's level and the tenants' prices, and since every
iterate's dual is inside its cone, those prices suit the certificate however early the search stops.

It is Mehrotra's predictor and corrector with Nesterov-Todd scaling, and takes about 15 steps. A general conic solver
does the same, but cannot use the structure that `newton` does, and takes many times as long.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from bandmarket_runtime.arrays import Array, Indices, Mask
from pricing.network import Network
from pricing.networks.cones import Scaling
from pricing.networks.newton import LinkCones, sums

_ACCURACY = 1e-7  # of the full cost
_MOST_STEPS = 60
_TO_BOUNDARY = 0.99
_LEAST_SCARCITY = 1e-5  # of the unit cost


@dataclass(frozen=True, eq=False)
class Segments:
    """A price for portion 1 is `tops` at a segment's start, and `drops` lower at its end."""

    tenants: Indices
    widths: Array
    tops: Array
    drops: Array

    def only(self, chosen: Mask) -> Self:
        return type(self)(*(values[chosen] for values in vars(self).values()))

    def joined(self, other: Self) -> Self:
        return type(self)(
            *(np.concatenate(pair) for pair in zip(vars(self).values(), vars(other).values(), strict=True))
        )


class _Point(NamedTuple):
    """An iterate, or a change to one."""

    fills: Array
    rooms: Array
    """1 − fills, kept apart so that it stays exact near 0."""
    empty_duals: Array
    full_duals: Array
    slack: Array
    """In each link's cone."""
    dual: Array

    @property
    def gap(self) -> float:
        return float(self.fills @ self.empty_duals + self.rooms @ self.full_duals + self.slack @ self.dual)


def solve(
    network: Network, capacities: Array, highest_levels: Array, segments: Segments, least: Array
) -> tuple[Array, Array, Array]:
    """The segments' fills on top of the `least` portions, each tenant's price, and each link's scarcity price."""
    moving, owners = np.unique(segments.tenants, return_inverse=True)
    links = LinkCones(network, moving, least)
    # A link that nobody can leave has nothing to ration.
    capacities = np.where(links.has_moving & (capacities < links.sizes), capacities, np.inf)
    search = _Search(network, links, capacities, highest_levels, segments, owners)
    point = search.run(_ACCURACY * network.full_cost)

    unit_costs, found = network.unit_costs, links.cones.heads(point.dual)
    unused = 1 - search.reserved(point) / capacities
    scarce = np.isfinite(capacities) & (found / unit_costs - 1 > np.maximum(unused, _LEAST_SCARCITY))
    levels = np.where(scarce, np.where(found > 0.9999 * highest_levels, highest_levels, found), unit_costs)
    prices = links.prices(links.cones.scaled(levels / found, point.dual))
    return point.fills[: len(owners)], prices, levels - unit_costs


class _Search:
    """Owns the segments of tenants and links as one list. An *owner* is a moving tenant, or after those a link."""

    def __init__(
        self,
        network: Network,
        links: LinkCones,
        capacities: Array,
        highest_levels: Array,
        segments: Segments,
        owners: Indices,
    ) -> None:
        self._links, self._cones, self._unit_costs = links, links.cones, network.unit_costs
        sizes, capped = links.sizes, np.flatnonzero(np.isfinite(capacities))
        self._owners = np.concatenate([owners, links.moving + np.arange(len(sizes)), links.moving + capped])
        # R runs from −size, and without a capacity to twice the size, so that those bounds never bind.
        self._offset = links.constant - self._cones.on_axis(sizes)
        self._widths = np.concatenate([segments.widths, sizes + np.minimum(capacities, 2 * sizes), 2 * sizes[capped]])
        self._costs = self._widths * np.concatenate([-segments.tops, self._unit_costs, highest_levels[capped]])
        self._curvatures = np.zeros_like(self._costs)
        self._curvatures[: len(owners)] = segments.widths * segments.drops
        # Barriers are weighted by the root of the money at stake, which takes a third fewer steps than equal weights.
        link_money, floor = self._unit_costs * sizes, 1e-12 * network.full_cost
        tenant_money = segments.widths * network.price_scale[segments.tenants]
        self._weights = np.sqrt(np.concatenate([tenant_money, link_money, link_money[capped]]) + floor)
        self._cone_weights = np.sqrt(link_money + floor)
        self._total_weight = 2 * self._weights.sum() + self._cone_weights.sum()
        self._money = float(link_money.sum())

    def run(self, tolerance: float) -> _Point:
        point, infeasible = self._start(), self._money
        for _ in range(_MOST_STEPS):
            if point.gap + infeasible < tolerance:
                break
            try:
                with np.errstate(all="raise", under="ignore"):
                    change = self._next_change(point)
                    step = 1 / max(self._steps_to_boundary(point, change) / _TO_BOUNDARY, 1)
            except (FloatingPointError, np.linalg.LinAlgError):  # rounding has the last word; the certificate judges
                break
            point = _Point(*(value + step * delta for value, delta in zip(point, change, strict=True)))
            infeasible *= 1 - step
        return point

    def reserved(self, point: _Point) -> Array:
        return np.asarray(self._totals(point.fills)[self._links.moving :] - self._links.sizes)

    def _totals(self, fills: Array) -> Array:
        return sums(self._owners, self._widths * fills)

    def _gradient(self, fills: Array | float, dual: Array) -> Array:
        return np.asarray(self._costs + self._curvatures * fills - self._widths * self._links.pull(dual)[self._owners])

    def _start(self) -> _Point:
        """At list prices, with each fill where its gradient and its two barriers balance."""
        barrier, dual = self._money / self._total_weight, self._cones.on_axis(self._unit_costs)
        gradient, push = self._gradient(0.5, dual), barrier * self._weights
        small = push / (push + np.hypot(gradient / 2, push) + np.abs(gradient) / 2)
        fills, rooms = np.where(gradient > 0, small, 1 - small), np.where(gradient > 0, 1 - small, small)
        slack = self._cones.on_axis(barrier * self._cone_weights / self._unit_costs)
        return _Point(fills, rooms, push / fills, push / rooms, slack, dual)

    def _next_change(self, point: _Point) -> _Point:
        cones, links = self._cones, self._links
        scaling = Scaling(cones, point.slack, point.dual)
        scaled = scaling.apply(point.dual)
        gradient = self._gradient(point.fills, point.dual)
        misfit = self._offset + links.push(self._totals(point.fills)) - point.slack
        stiffness = self._curvatures + point.empty_duals / point.fills + point.full_duals / point.rooms
        owner_stiffness = 1 / np.bincount(self._owners, self._widths**2 / stiffness)
        solve_owners = links.factorised(owner_stiffness, scaling)
        steady = -scaled - scaling.undo(misfit)

        def towards(at_empty: Array | float, at_full: Array | float, in_cones: Array | float) -> _Point:
            """Newton's step towards these products of each slack and its dual. Each owner's segments move as one."""
            free = (at_empty / point.fills - at_full / point.rooms - gradient) / stiffness
            free_totals, lead = self._totals(free), scaling.undo(in_cones + steady)
            totals = solve_owners(owner_stiffness * free_totals + links.pull(lead))
            fills = free + self._widths * (owner_stiffness * (totals - free_totals))[self._owners] / stiffness
            pushed = links.push(totals)
            return _Point(
                fills,
                -fills,
                (at_empty - point.empty_duals * fills) / point.fills - point.empty_duals,
                (at_full + point.full_duals * fills) / point.rooms - point.full_duals,
                pushed + misfit,
                lead - scaling.undo(scaling.undo(pushed)),
            )

        guess = towards(0.0, 0.0, 0.0)
        reached = 1 / max(self._steps_to_boundary(point, guess), 1)
        barrier = (1 - reached) ** 2 * point.gap / self._total_weight
        overshoot = cones.product(scaling.undo(guess.slack), scaling.apply(guess.dual))
        return towards(
            barrier * self._weights - guess.fills * guess.empty_duals,
            barrier * self._weights - guess.rooms * guess.full_duals,
            cones.quotient(cones.on_axis(barrier * self._cone_weights) - overshoot, scaled),
        )

    def _steps_to_boundary(self, point: _Point, change: _Point) -> float:
        bounds = (float((-delta / value).max()) for value, delta in zip(point[:4], change[:4], strict=True))
        cones = (self._cones.steps_to_surface(*pair) for pair in zip(point[4:], change[4:], strict=True))
        return max(*bounds, *cones)
