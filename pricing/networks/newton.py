"""Each link's cone as a linear map of the portions, and the linear system of one interior-point step.

For a link, (R − μᵀx, θ·Fᵀx, θ·√d∘x) lies in the cone just when R ≥ K(x). An *entry* is one moving tenant on one link.

The system's matrix is a diagonal plus a few columns for each link: one for each factor of Σ, and two more. With few
moving tenants it is solved as it stands. With many it is solved in those columns, by Woodbury's identity, so that
nothing is n×n and time is linear in the entries.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from bandmarket_runtime.arrays import Array, Indices
from pricing.cost import NEGLIGIBLE_MBPS
from pricing.network import Network
from pricing.networks.cones import Cones, Scaling

Solver = Callable[[Array], Array]

_MOST_DENSE_TENANTS = 800


def sums(groups: Indices, values: Array, count: int = 0) -> Array:
    """The values added up by group. `np.bincount` alone gives integers when there are none."""
    return np.asarray(np.bincount(groups, values, count), dtype=np.float64)


class LinkCones:
    """Owns the map from the owners' totals (moving tenants' added portions, then each link's R) to the `cones`."""

    def __init__(self, network: Network, moving: Indices, least: Array) -> None:
        self.moving, self._tenants = len(moving), network.tenants
        count, costs = len(network.links), [link.cost for link in network.links]
        self.sizes = np.array([cost.alone.sum() for cost in costs]) + NEGLIGIBLE_MBPS
        """No reservation on the link can be larger."""

        # First for every tenant on every link, since the fixed ones have prices too.
        rows = [link.crossing.rows(network.tenants) for link in network.links]
        self._all_tenants, self._all_links = np.concatenate(rows), np.repeat(np.arange(count), list(map(len, rows)))
        self._all_mean = np.concatenate([cost.mean for cost in costs])
        self._all_factors = np.concatenate([cost.theta * cost.factors for cost in costs])
        self._all_own = np.concatenate([cost.theta * np.sqrt(cost.diagonal) for cost in costs])
        place = np.full(network.tenants, -1)
        place[moving] = np.arange(len(moving))
        self._moves = moves = place[self._all_tenants] >= 0
        self._owner, self._link = place[self._all_tenants[moves]], self._all_links[moves]
        self._mean, self._factors, self._own = self._all_mean[moves], self._all_factors[moves], self._all_own[moves]

        # A link's tail holds its factors, then its fixed tenants' own deviation as one number, then each entry's.
        rank, self._entries = self._factors.shape[1], np.bincount(self._link, minlength=count)
        self.has_moving = self._entries > 0
        self.cones = Cones(rank + 1 + self._entries)
        before = np.cumsum(self._entries) - self._entries
        starts = count + before + (rank + 1) * np.arange(count)
        self._factor_rows, self._fixed_rows = starts[:, None] + np.arange(rank), starts + rank
        self._own_rows = (self._fixed_rows + 1 - before)[self._link] + np.arange(len(self._link))
        self._map = self._linear_map()
        self._map_transposed = self._map.T.tocsr()
        self._least = least[self._all_tenants]
        self.constant = self._at_least_portions()
        dense = self.moving <= min(_MOST_DENSE_TENANTS, 4 * count * (rank + 2))
        self._system = (_ByTenants if dense else _ByLinks)(self.moving, self._owner, self._entries, self._factors)

    def push(self, totals: Array) -> Array:
        return np.asarray(self._map @ totals)

    def pull(self, dual: Array) -> Array:
        """For each owner, what a unit more of its total is worth to the cones: minus its price, or its level."""
        return np.asarray(self._map_transposed @ dual)

    def prices(self, dual: Array) -> Array:
        """For every tenant, moving or not. The fixed ones share their one number by their own deviations."""
        links, fixed = self._all_links, self.constant[self._fixed_rows]
        own = (dual[self._fixed_rows] / np.where(fixed > 0, fixed, 1))[links] * self._all_own * self._least
        own[self._moves] = dual[self._own_rows]
        common = np.einsum("ek,ek->e", self._all_factors, dual[self._factor_rows][links])
        return sums(self._all_tenants, dual[links] * self._all_mean - common - self._all_own * own, self._tenants)

    def factorised(self, stiffness: Array, scaling: Scaling) -> Solver:
        """Solves (diag(stiffness) + MᵀW⁻²M)·totals = r for the map M. Each link's R is eliminated by hand first."""
        link, owner, count = self._link, self._owner, self.cones.count
        weight, axis_head = scaling.stretch**-2, self.cones.heads(scaling.axis)
        on_head, mixed = (2 * axis_head**2 - 1) * weight, 2 * axis_head * weight
        along = np.einsum("ek,ek->e", self._factors, scaling.axis[self._factor_rows][link])
        along += self._own * scaling.axis[self._own_rows]
        pivots = stiffness[self.moving :] + on_head
        coupling = on_head[link] * self._mean + mixed[link] * along
        solve_tenants = self._system.factorised(
            diagonal=stiffness[: self.moving] + np.bincount(owner, weight[link] * self._own**2, self.moving),
            weight=weight[link],
            added=coupling * np.sqrt(stiffness[self.moving :] / (on_head * pivots))[link],
            subtracted=along * (weight * np.sqrt(2 / on_head))[link],
        )

        def solve(right: Array) -> Array:
            alone = right[self.moving :] / pivots
            portions = solve_tenants(right[: self.moving] + np.bincount(owner, coupling * alone[link], self.moving))
            return np.concatenate([portions, alone + np.bincount(link, coupling * portions[owner], count) / pivots])

        return solve

    def _linear_map(self) -> sparse.csr_array:
        count, rank = self._factor_rows.shape
        links = np.arange(count)
        values = np.concatenate([np.ones(count), -self._mean, self._factors.ravel(), self._own])
        rows = np.concatenate([links, self._link, self._factor_rows[self._link].ravel(), self._own_rows])
        columns = np.concatenate([self.moving + links, self._owner, np.repeat(self._owner, rank), self._owner])
        return sparse.csr_array(
            (values, (rows, columns)), shape=(count * (rank + 2) + len(self._link), self.moving + count)
        )

    def _at_least_portions(self) -> Array:
        count, links, own = self.cones.count, self._all_links, self._all_own * self._least
        point = self.cones.on_axis(-sums(links, self._all_mean * self._least, count))
        for rows, factor in zip(self._factor_rows.T, self._all_factors.T, strict=True):
            point[rows] = np.bincount(links, factor * self._least, count)
        point[self._fixed_rows] = np.sqrt(np.bincount(links, own**2 * ~self._moves, count))
        point[self._own_rows] = own[self._moves]
        return point


class _ByTenants:
    """Forms the matrix from the pairs of entries that share a link."""

    def __init__(self, tenants: int, owner: Indices, entries: Indices, factors: Array) -> None:
        self._tenants = tenants
        last = np.repeat(np.cumsum(entries), entries)
        partners = last - np.arange(len(owner))  # each entry pairs with itself and those after it on its link
        self._first = np.repeat(np.arange(len(owner)), partners)
        self._second = np.arange(partners.sum()) - np.repeat(np.cumsum(partners) - last, partners)
        self._cells = owner[self._first] * tenants + owner[self._second]
        self._common = np.einsum("pk,pk->p", factors[self._first], factors[self._second])

    def factorised(self, diagonal: Array, weight: Array, added: Array, subtracted: Array) -> Solver:
        first, second, size = self._first, self._second, self._tenants
        pairs = weight[first] * self._common + added[first] * added[second] - subtracted[first] * subtracted[second]
        upper = sums(self._cells, pairs, size * size).reshape(size, size)
        upper.flat[:: size + 1] = (upper.diagonal() + diagonal) * (1 + 1e-13)  # so that rounding leaves it definite
        cholesky = linalg.cho_factor(upper.T, lower=True, overwrite_a=True, check_finite=False)
        return lambda right: np.asarray(linalg.cho_solve(cholesky, right, check_finite=False))


class _ByLinks:
    """Solves in the links' columns. Two links meet in that matrix only if a tenant crosses both, so it is sparse."""

    def __init__(self, tenants: int, owner: Indices, entries: Indices, factors: Array) -> None:
        self._owner, self._factors = owner, factors
        self._by_tenant = np.argsort(owner, kind="stable")
        self._links = np.repeat(np.arange(len(entries)), entries)[self._by_tenant]
        self._tenant_ends = np.append(0, np.cumsum(np.bincount(owner, minlength=tenants)))
        self._link_ends = np.append(0, np.cumsum(entries))
        signs = np.tile(np.append(np.ones(factors.shape[1] + 1), -1), len(entries))
        self._signs, self._shape = sparse.diags_array(signs, format="csc"), (tenants, len(signs))

    def factorised(self, diagonal: Array, weight: Array, added: Array, subtracted: Array) -> Solver:
        root = np.sqrt(diagonal)
        blocks = (
            np.column_stack([self._factors * np.sqrt(weight)[:, None], added, subtracted]) / root[self._owner, None]
        )
        columns = sparse.bsr_array((blocks[self._by_tenant, None], self._links, self._tenant_ends), shape=self._shape)
        rows = sparse.bsr_array((blocks[:, :, None], self._owner, self._link_ends), shape=self._shape[::-1])
        try:
            factors = splu((rows @ columns).tocsc() + self._signs, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
        except RuntimeError as error:
            raise np.linalg.LinAlgError(error) from None
        return lambda right: np.asarray((right / root - columns @ factors.solve(rows @ (right / root))) / root)
