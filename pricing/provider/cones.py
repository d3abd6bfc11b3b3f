"""Each link's reservation as a second-order cone, and the algebra of such cones, for `interior_point`.

A point of a cone has a head h and a tail t, and lies inside if h ≥ ‖t‖. A link's reservation R is enough when
R ≥ K(x) = μᵀx + θ·√(xᵀΣx). With Σ = FFᵀ + diag(d), that says just that this point lies inside:

    head   R − μᵀx
    tail   θ·Fᵀx, one number for each factor; then θ·√dᵢ·xᵢ, each tenant's own deviation

Only the *moving* tenants, whose portions are still to be found, need a place each. The own deviations of the fixed ones
are joined into one number.

One flat array holds the points of all links: first the heads, and then the tails. An *entry* is one tenant on one link.
With two factors, the moving tenants a and b on link 0, and b alone on link 1:

    row     0    1  │  2    3     4     5    6  │  7    8     9    10
          head head │ factors   fixed   a    b  │ factors   fixed   b
    link    0    1  │             0             │           1

    factor_rows = [[2, 3], [7, 8]]      fixed_rows = [4, 9]      own_rows = [5, 6, 10], one for each moving entry

`Cones` and `Scaling` are the textbook's algebra on such arrays, for all links at once. `LinkCones` says what the rows
mean.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from bandmarket_runtime.arrays import Array, Indices, Mask
from pricing.cost import NEGLIGIBLE_MBPS
from pricing.network import Network


def sums(groups: Indices, values: Array, count: int = 0) -> Array:
    """The values added up by group. `np.bincount` alone gives integers when there are none."""
    return np.asarray(np.bincount(groups, values, count), dtype=np.float64)


class Cones:
    """Owns only the layout: which link each row belongs to."""

    def __init__(self, tail_lengths: Indices) -> None:
        """Every tail needs at least one row."""
        self.count = len(tail_lengths)
        self._lengths = tail_lengths
        self._starts = np.cumsum(tail_lengths) - tail_lengths

    def tail_rows(self) -> list[Indices]:
        """For each link, where its tail is in a point."""
        firsts = (self.count + self._starts).tolist()
        return [np.arange(first, first + length) for first, length in zip(firsts, self._lengths.tolist(), strict=True)]

    def heads(self, point: Array) -> Array:
        return point[: self.count]

    def tails(self, point: Array) -> Array:
        return point[self.count :]

    def on_axis(self, heads: Array) -> Array:
        """The point with these heads, and tails of zero."""
        return np.concatenate([heads, np.zeros(self._lengths.sum())])

    def along_tails(self, per_link: Array) -> Array:
        """Each link's number, repeated for each row of its tail."""
        return np.repeat(per_link, self._lengths)

    def scaled(self, per_link: Array, point: Array) -> Array:
        return np.concatenate([per_link, self.along_tails(per_link)]) * point

    def tail_dot(self, first: Array, second: Array) -> Array:
        """For each link, the dot product of the two tails."""
        return np.add.reduceat(self.tails(first) * self.tails(second), self._starts)

    def size(self, point: Array) -> Array:
        """√(h² − ‖t‖²), which is 0 on the cone's surface."""
        head, length = self.heads(point), np.sqrt(self.tail_dot(point, point))
        return np.sqrt(np.maximum(head - length, 1e-16 * head) * (head + length))

    def product(self, first: Array, second: Array) -> Array:
        """The Jordan product, which is to cones what the product of each pair of numbers is to bounds."""
        first_head, second_head = self.heads(first), self.heads(second)
        tails = self.along_tails(first_head) * self.tails(second) + self.along_tails(second_head) * self.tails(first)
        return np.concatenate([first_head * second_head + self.tail_dot(first, second), tails])

    def quotient(self, point: Array, divisor: Array) -> Array:
        """What the `divisor` must be multiplied with to give the `point`."""
        divisor_head = self.heads(divisor)
        head = (divisor_head * self.heads(point) - self.tail_dot(divisor, point)) / self.size(divisor) ** 2
        tails = (self.tails(point) - self.along_tails(head) * self.tails(divisor)) / self.along_tails(divisor_head)
        return np.concatenate([head, tails])

    def turned(self, axis: Array, point: Array, sign: int) -> Array:
        """The hyperbolic rotation that takes the cone's own axis to `axis`, of size 1. A sign of -1 turns back."""
        axis_head, head, along = self.heads(axis), self.heads(point), self.tail_dot(axis, point)
        shift = self.along_tails(sign * head + along / (1 + axis_head))
        return np.concatenate([axis_head * head + sign * along, self.tails(point) + shift * self.tails(axis)])

    def steps_to_surface(self, point: Array, change: Array) -> float:
        """How many times over the whole `change` would take the `point` to the surface: below 1, it stays inside."""
        size = self.size(point)
        seen_from_point = self.turned(self.scaled(1 / size, point), change, -1)
        outward = np.sqrt(self.tail_dot(seen_from_point, seen_from_point)) - self.heads(seen_from_point)
        return float((outward / size).max())


class Scaling:
    """The Nesterov-Todd scaling W, under which a primal and a dual point are the same: W·dual = W⁻¹·primal.

    On each link, it turns the cone's own axis to `axis`, and multiplies by `stretch`.
    """

    def __init__(self, cones: Cones, primal: Array, dual: Array) -> None:
        self._cones = cones
        primal_size, dual_size = cones.size(primal), cones.size(dual)
        primal, dual = cones.scaled(1 / primal_size, primal), cones.scaled(1 / dual_size, dual)
        closeness = np.maximum(cones.heads(primal) * cones.heads(dual) + cones.tail_dot(primal, dual), 1)
        between = np.concatenate([cones.heads(primal) + cones.heads(dual), cones.tails(primal) - cones.tails(dual)])
        self.axis = cones.scaled(1 / np.sqrt(2 + 2 * closeness), between)
        self.stretch = np.sqrt(primal_size / dual_size)

    def apply(self, point: Array) -> Array:
        return self._cones.scaled(self.stretch, self._cones.turned(self.axis, point, 1))

    def undo(self, point: Array) -> Array:
        return self._cones.scaled(1 / self.stretch, self._cones.turned(self.axis, point, -1))


@dataclass(frozen=True, eq=False)
class Entries:
    """A row for each tenant on each link: link by link, and within a link by rising tenant."""

    tenant: Indices
    link: Indices
    mean: Array
    factors: Array
    own: Array
    """μ, θ·F and θ·√d of the tenant's traffic on the link."""

    @classmethod
    def of(cls, network: Network) -> Self:
        tenants = [link.crossing.rows(network.tenants) for link in network.links]
        costs = [link.cost for link in network.links]
        return cls(
            tenant=np.concatenate(tenants),
            link=np.repeat(np.arange(len(tenants)), [len(crossing) for crossing in tenants]),
            mean=np.concatenate([cost.mean for cost in costs]),
            factors=np.concatenate([cost.theta * cost.factors for cost in costs]),
            own=np.concatenate([cost.theta * np.sqrt(cost.diagonal) for cost in costs]),
        )

    def only(self, chosen: Mask) -> Self:
        return type(self)(*(values[chosen] for values in vars(self).values()))


class LinkCones:
    """Owns the map from the unknowns to the `cones`: their point is `constant` + M·totals.

    The totals are what each moving tenant adds to its least portion, and then each link's R.
    """

    def __init__(self, network: Network, moving: Indices, least: Array) -> None:
        """`moving` lists those tenants, in rising order."""
        self.moving, self._tenants, count = len(moving), network.tenants, len(network.links)
        self.sizes = np.array([link.cost.alone.sum() for link in network.links]) + NEGLIGIBLE_MBPS
        """No reservation on the link can be larger."""

        self._everyone = everyone = Entries.of(network)  # the fixed tenants have prices too
        self._least = least[everyone.tenant]
        place_among_moving = np.full(network.tenants, -1)
        place_among_moving[moving] = np.arange(len(moving))
        self._moves = place_among_moving[everyone.tenant] >= 0
        self.entries = everyone.only(self._moves)
        self.owners = place_among_moving[self.entries.tenant]
        """For each of the moving `entries`, its tenant's place in the totals."""

        self.rank = rank = everyone.factors.shape[1]
        moving_on_link = np.bincount(self.entries.link, minlength=count)
        self.has_moving = moving_on_link > 0
        self.cones = Cones(rank + 1 + moving_on_link)
        tails = self.cones.tail_rows()
        self.factor_rows = np.array([tail[:rank] for tail in tails])
        self.fixed_rows = np.array([tail[rank] for tail in tails])
        self.own_rows = np.concatenate([tail[rank + 1 :] for tail in tails])

        self.constant = self._at_least_portions()
        self._map = self._linear_map()
        self._map_transposed = self._map.T.tocsr()

    def push(self, totals: Array) -> Array:
        """M·totals: how far these totals move the cones' point."""
        return np.asarray(self._map @ totals)

    def pull(self, dual: Array) -> Array:
        """Mᵀ·dual: what a unit more of each total is worth to the cones. That is minus a price, or a link's level."""
        return np.asarray(self._map_transposed @ dual)

    def prices(self, dual: Array) -> Array:
        """For every tenant, moving or not: what its mean, its factors and its own deviation cost along its route."""
        everyone, link = self._everyone, self._everyone.link
        # The fixed tenants of a link share the dual of their one row, each by its own deviation.
        joined = self.constant[self.fixed_rows]
        own_dual = (dual[self.fixed_rows] / np.where(joined > 0, joined, 1))[link] * everyone.own * self._least
        own_dual[self._moves] = dual[self.own_rows]
        common = np.einsum("ek,ek->e", everyone.factors, dual[self.factor_rows][link])
        levels = self.cones.heads(dual)
        return sums(everyone.tenant, levels[link] * everyone.mean - common - everyone.own * own_dual, self._tenants)

    def _at_least_portions(self) -> Array:
        """The cones' point with every tenant at its least portion, and nothing reserved."""
        everyone, link, count = self._everyone, self._everyone.link, self.cones.count
        point = self.cones.on_axis(-sums(link, everyone.mean * self._least, count))
        for factor in range(self.rank):
            point[self.factor_rows[:, factor]] = sums(link, everyone.factors[:, factor] * self._least, count)
        own = everyone.own * self._least
        point[self.fixed_rows] = np.sqrt(sums(link, own**2 * ~self._moves, count))
        point[self.own_rows] = own[self._moves]
        return point

    def _linear_map(self) -> sparse.csr_array:
        entries, owners, count = self.entries, self.owners, self.cones.count
        head_rows, reservation_columns = np.arange(count), self.moving + np.arange(count)
        parts = [  # each as rows, columns and values
            (head_rows, reservation_columns, np.ones(count)),  # R
            (head_rows[entries.link], owners, -entries.mean),  # −μᵀx
            (self.factor_rows[entries.link], np.repeat(owners, self.rank), entries.factors),  # θ·Fᵀx
            (self.own_rows, owners, entries.own),  # θ·√dᵢ·xᵢ
        ]
        rows, columns, values = (np.concatenate(arrays, axis=None) for arrays in zip(*parts, strict=True))
        return sparse.csr_array((values, (rows, columns)), shape=(len(self.constant), self.moving + count))
