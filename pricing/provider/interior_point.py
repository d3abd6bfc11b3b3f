"""A primal-dual interior-point method for the provider's problem on several links.

The unknowns are how far to fill each segment, from 0 to 1. Tenants' segments earn. Each link has segments that cost:
its reservation R up to the capacity, at β, and any more at the highest level, so that there is always a solution.
An *owner* is a tenant that has segments, or a link. Its *total* is the sum of its segments' widths times their fills:

    segment    0    1    2  │    3        4     │        5
    owner      a    a    b  │  link 0   link 1  │      link 1
               portions     │   R, at β         │  R beyond the capacity, for the links that have one

    minimise    Σ cost·fill + ½·curvature·fill²
    such that   0 ≤ fill ≤ 1, and R ≥ K(x) on each link, which `cones` writes as a point inside a cone

Each of these limits has a slack and a dual, whose product is zero at the optimum. The search stays strictly inside the
limits, and takes Newton steps that shrink all those products together; `newton` solves each step's linear system. It is
Mehrotra's predictor and corrector with Nesterov-Todd scaling, and takes about 15 steps. A cone's dual gives the link's
level and the tenants' prices. Every iterate's dual is inside its cone, so those prices suit the certificate however
early the search stops.

Why not a general solver? Clarabel, called directly on this same problem, is as quick on small networks. But a
round takes it 2.0 to 2.4 times as long on GÉANT, and 1.9 times on 10,000 tenants, which uses up the default deadline.
`python -m benchmarks.interior_point` measures that, and has the problem in Clarabel's form. The tests check this
solver against it.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from bandmarket_runtime.arrays import Array, Indices, Mask
from pricing.network import Network
from pricing.provider.cones import LinkCones, Scaling, sums
from pricing.provider.newton import NewtonSystem

_ACCURACY = 1e-7  # of the full cost
_MOST_STEPS = 60
_TO_BOUNDARY = 0.99  # a step goes at most this share of the way to the nearest limit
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
    """Of the limits fill ≥ 0 and fill ≤ 1."""
    slack: Array
    dual: Array
    """These two are points in the links' cones."""

    @property
    def gap(self) -> float:
        """The sum of each slack times its dual. Once the point is feasible, it is this near the optimum, in money."""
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

    found = links.cones.heads(point.dual)
    levels = settled_levels(found, network.unit_costs, highest_levels, search.reserved(point), capacities)
    prices = links.prices(links.cones.scaled(levels / found, point.dual))
    return point.fills[: len(owners)], prices, levels - network.unit_costs


def settled_levels(found: Array, unit_costs: Array, highest_levels: Array, reserved: Array, capacities: Array) -> Array:
    """Each link's β + λ, from the level that a search has `found`.

    At the optimum a link has no scarcity price or no unused capacity. An interior point leaves a little of both, so the
    smaller is taken to be zero. It likewise only nears the highest level.
    """
    unused = 1 - reserved / capacities
    scarce = np.isfinite(capacities) & (found / unit_costs - 1 > np.maximum(unused, _LEAST_SCARCITY))
    return np.where(scarce, np.where(found > 0.9999 * highest_levels, highest_levels, found), unit_costs)


class _Search:
    """Owns the segments of tenants and links as one list, in the order of the drawing above."""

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
        self._newton = NewtonSystem(links)
        sizes, capped = links.sizes, np.flatnonzero(np.isfinite(capacities))
        link_owners = links.moving + np.arange(len(sizes))
        self._owners = np.concatenate([owners, link_owners, link_owners[capped]])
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
        # The first slack is not the cones' true point. Each step mends that by its own share of a whole step.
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
        """What filling each segment further would lose, at the prices and levels of this dual."""
        return np.asarray(self._costs + self._curvatures * fills - self._widths * self._links.pull(dual)[self._owners])

    def _start(self) -> _Point:
        """At list prices, with each fill where its gradient and its two barriers balance."""
        barrier, dual = self._money / self._total_weight, self._cones.on_axis(self._unit_costs)
        gradient, push = self._gradient(0.5, dual), barrier * self._weights
        # The root below ½ of |gradient| = push/small − push/(1 − small), in a form that does not cancel.
        small = push / (push + np.hypot(gradient / 2, push) + np.abs(gradient) / 2)
        fills, rooms = np.where(gradient > 0, small, 1 - small), np.where(gradient > 0, 1 - small, small)
        slack = self._cones.on_axis(barrier * self._cone_weights / self._unit_costs)
        return _Point(fills, rooms, push / fills, push / rooms, slack, dual)

    def _next_change(self, point: _Point) -> _Point:
        """Two Newton steps with one matrix: a guess that aims at the optimum itself, and then its correction."""
        cones, links = self._cones, self._links
        scaling = Scaling(cones, point.slack, point.dual)
        scaled = scaling.apply(point.dual)
        gradient = self._gradient(point.fills, point.dual)
        misfit = self._offset + links.push(self._totals(point.fills)) - point.slack
        # How hard each segment is to move: very, near a limit. An owner's segments give way like springs in a row.
        stiffness = self._curvatures + point.empty_duals / point.fills + point.full_duals / point.rooms
        owner_stiffness = 1 / np.bincount(self._owners, self._widths**2 / stiffness)
        solve_owners = self._newton.factorised(owner_stiffness, scaling)
        steady = -scaled - scaling.undo(misfit)

        def towards(at_empty: Array | float, at_full: Array | float, in_cones: Array | float) -> _Point:
            """Newton's step towards these products of each slack and its dual. Each owner's segments move as one."""
            # How the fills would move if the prices stood still, and the cones' dual if the totals did.
            free = (at_empty / point.fills - at_full / point.rooms - gradient) / stiffness
            free_totals, lead = self._totals(free), scaling.undo(in_cones + steady)
            totals = solve_owners(owner_stiffness * free_totals + links.pull(lead))
            # The rest of each total's change is shared among its segments. The least stiff take the most.
            fills = free + self._widths * (owner_stiffness * (totals - free_totals))[self._owners] / stiffness
            pushed = links.push(totals)
            return _Point(
                fills=fills,
                rooms=-fills,
                empty_duals=(at_empty - point.empty_duals * fills) / point.fills - point.empty_duals,
                full_duals=(at_full + point.full_duals * fills) / point.rooms - point.full_duals,
                slack=pushed + misfit,
                dual=lead - scaling.undo(scaling.undo(pushed)),
            )

        guess = towards(0.0, 0.0, 0.0)
        reached = 1 / max(self._steps_to_boundary(point, guess), 1)
        # The further the guess gets, the smaller the products to aim for. Its second-order error is taken off them.
        barrier = (1 - reached) ** 2 * point.gap / self._total_weight
        overshoot = cones.product(scaling.undo(guess.slack), scaling.apply(guess.dual))
        return towards(
            barrier * self._weights - guess.fills * guess.empty_duals,
            barrier * self._weights - guess.rooms * guess.full_duals,
            cones.quotient(cones.on_axis(barrier * self._cone_weights) - overshoot, scaled),
        )

    def _steps_to_boundary(self, point: _Point, change: _Point) -> float:
        """How many times over the whole `change` would reach the nearest limit: below 1, it stays inside them all."""
        return max(
            float((-change.fills / point.fills).max()),
            float((-change.rooms / point.rooms).max()),
            float((-change.empty_duals / point.empty_duals).max()),
            float((-change.full_duals / point.full_duals).max()),
            self._cones.steps_to_surface(point.slack, change.slack),
            self._cones.steps_to_surface(point.dual, change.dual),
        )
