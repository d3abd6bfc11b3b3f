"""Standing orders: how a tenant that gives no answer takes part while the capacity binds.

An order is a portion, up to a *level* β + λ. It is filled below that level and not above it. At that very level it
may be filled in part, and all orders that tie there are filled by the same share. So as demand for the link grows,
two things take turns:

    level │            ┌──────       flat: the level waits at a limit while the orders that tie there give way
          │      ┌─────┘             rising: the level climbs to the next limit
        β ├──────┘
          └────────────────── position

A `PricePath` numbers the points of that staircase. K falls along it without jumps, so `provider` can search it for
the point at which K meets the capacity, just as it would search the level alone.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from bandmarket_runtime.arrays import Array, Mask
from pricing.cost import NEGLIGIBLE_MBPS, PoolCost

_LEAST_WIDTH = 1e-4  # of a flat stretch: wide enough for the search to stop inside it


@dataclass(frozen=True, eq=False)
class Orders:
    """What tenants accept above the list price: a row of orders for each. The largest one that is filled counts."""

    portions: Array
    limits: Array
    """The highest level for each order. One that is not above β adds nothing."""
    prices: Array
    """The most that each order may be charged for portion 1; infinite where only its limit counts."""

    @classmethod
    def none(cls, tenants: int) -> Self:
        return cls(*np.zeros((3, tenants, 0)))

    def accepted(self, portions: Array, marginal_reservation: Array) -> Array:
        """The highest price at which each tenant's orders take these portions."""
        prices = np.minimum(self.prices, self.limits * np.maximum(marginal_reservation, 0)[:, None])
        covering = self.portions >= portions[:, None] * (1 - 1e-9)
        return np.asarray(np.where(covering, prices, 0).max(axis=1, initial=0))


@dataclass(frozen=True, eq=False)
class Standing:
    """At the list price, each of these `tenants` orders its `held` portion. None gets less than its `lower` bound."""

    tenants: Mask
    lower: Array
    held: Array
    orders: Orders

    @classmethod
    def nobody(cls, lower: Array) -> Self:
        return cls(np.zeros(len(lower), dtype=bool), lower, lower, Orders.none(len(lower)))

    def slices(self, list_prices: Array) -> tuple[Array, Array]:
        """A row for each: its portion above its lower bound in slices, and the highest limit that covers each."""
        lower = self.lower[self.tenants, None]
        limits = np.column_stack([list_prices, self.orders.limits])[self.tenants]
        portions = np.column_stack([self.held, np.minimum(self.orders.portions, self.held[:, None])])[self.tenants]
        order = np.argsort(-limits, axis=1, kind="stable")
        tops = np.maximum.accumulate(np.maximum(np.take_along_axis(portions, order, 1), lower), axis=1)
        return np.diff(tops, axis=1, prepend=lower), np.take_along_axis(limits, order, 1)


class PricePath:
    """The level of one link, and the portions of the `standing` tenants, at each position from 0 to `end`."""

    def __init__(self, cost: PoolCost, capacity: float, highest_level: float, standing: Standing) -> None:
        self.standing = standing.tenants
        self._unit_cost = cost.unit_cost
        self._lower = standing.lower[self.standing]
        self._slices, limits = standing.slices(np.full(len(self.standing), cost.unit_cost))

        # A flat stretch for each limit, as wide as the share of the capacity that gives way there. The search then
        # finds about the same slope everywhere. Slices that accept even the highest level never give way.
        yielding = (self._slices > 0) & ((limits < highest_level) | (limits <= cost.unit_cost))
        levels, stretch = np.unique(limits[yielding], return_inverse=True)
        volumes = (self._slices * np.maximum(cost.alone[self.standing], NEGLIGIBLE_MBPS)[:, None])[yielding]
        widths = np.maximum(np.bincount(stretch, volumes, len(levels)) / capacity, _LEAST_WIDTH)
        log_levels = np.log(levels / cost.unit_cost)
        ends = log_levels + np.cumsum(widths)
        self._gone_at, self._width = np.full(limits.shape, np.inf), np.ones(limits.shape)
        self._gone_at[yielding], self._width[yielding] = ends[stretch], widths[stretch]

        log_highest = math.log(highest_level / cost.unit_cost)
        self.end = log_highest + float(widths.sum())
        self._corners = np.concatenate([[0], np.column_stack([ends - widths, ends]).ravel(), [self.end]])
        self._corner_levels = np.concatenate([[0], np.repeat(log_levels, 2), [log_highest]])

    def level(self, position: float) -> float:
        return self._unit_cost * math.exp(np.interp(position, self._corners, self._corner_levels))

    def position(self, level: float) -> float:
        """Where the path first reaches this level."""
        log_level = math.log(level / self._unit_cost)
        below = max(int(np.searchsorted(self._corner_levels, log_level)) - 1, 0)
        return min(float(self._corners[below] + log_level - self._corner_levels[below]), self.end)

    def portions(self, position: float) -> Array:
        """Of the standing tenants only."""
        filled = np.clip((self._gone_at - position) / self._width, 0, 1) if position > 0 else 1
        return np.asarray(self._lower + (self._slices * filled).sum(axis=1))

    def placed(self, position: float, others: Array) -> Array:
        """Everyone's portions: the standing tenants' at this position, and the `others` as they are."""
        portions = others.copy()
        portions[self.standing] = self.portions(position)
        return portions
