"""The linear system of one step of `interior_point`, which is where most of its time goes.

Each step solves (diag(stiffness) + MᵀW⁻²M)·totals = r, for the map M of `LinkCones` and the cones' `Scaling` W. Each
link's reservation R is eliminated by hand. What is left has a row and a column for each moving tenant, and is

    D + U·S·Uᵀ

where D is diagonal, and so is S, which holds signs. U has a few columns for each link: one for each factor of Σ, one
that is added and one that is subtracted. A tenant has numbers only in the columns of the links that it crosses. Such a
run of numbers is the *block* of one entry. With tenants a and b on link 0, and b and c on link 1:

                   link 0      link 1
          S  =    + + + −     + + + −

               a [entry 0]       ·
          U  = b [entry 1]   [entry 2]
               c     ·       [entry 3]

There are two ways to solve it. `_ByTenants` forms the whole matrix, and suits few tenants on many links. `_ByLinks`
works in U's columns, so that nothing is n×n and the time is linear in the entries.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from bandmarket_runtime.arrays import Array
from pricing.provider.cones import LinkCones, Scaling, sums

Solve = Callable[[Array], Array]
"""From a right-hand side to the solution, with a matrix that has been factorised once."""

_MOST_DENSE_TENANTS = 800
_DENSE_TENANTS_PER_COLUMN = 4  # of U


class NewtonSystem:
    """Owns where the matrix has its numbers, which is the same in every step."""

    def __init__(self, links: LinkCones) -> None:
        self._links = links
        columns = links.cones.count * (links.rank + 2)
        few_tenants = links.moving <= min(_MOST_DENSE_TENANTS, _DENSE_TENANTS_PER_COLUMN * columns)
        self._tenants_system = _ByTenants(links) if few_tenants else _ByLinks(links)

    def factorised(self, stiffness: Array, scaling: Scaling) -> Solve:
        """`stiffness` and the totals are of the moving tenants, and then of the links.

        Take one link, with the head h = R − μᵀx and the tail t = Gx. If the scaling has the axis (a₀, a), then

            (h, t)ᵀW⁻²(h, t) = on_head·h² − 2·mixed·h·aᵀt + weight·(tᵀt + 2(aᵀt)²)

        With along = Gᵀa, so that aᵀt = alongᵀx, completing the square in R turns that into

            on_head·(R − couplingᵀx / on_head)² − (subtractedᵀx)² + weight·tᵀt

        The first term, with R's own stiffness, leaves (addedᵀx)² once R is eliminated. The last gives the columns of
        the factors, and the tenants' own variances on the diagonal.
        """
        links, entries, moving = self._links, self._links.entries, self._links.moving
        link, owner = entries.link, links.owners
        tenant_stiffness, link_stiffness = stiffness[:moving], stiffness[moving:]
        # For each link.
        weight, axis_head = scaling.stretch**-2, links.cones.heads(scaling.axis)
        on_head, mixed = (2 * axis_head**2 - 1) * weight, 2 * axis_head * weight
        pivots = link_stiffness + on_head
        # For each entry.
        along = np.einsum("ek,ek->e", entries.factors, scaling.axis[links.factor_rows][link])
        along += entries.own * scaling.axis[links.own_rows]
        coupling = on_head[link] * entries.mean + mixed[link] * along
        solve_tenants = self._tenants_system.factorised(
            diagonal=tenant_stiffness + sums(owner, weight[link] * entries.own**2, moving),
            weight=weight[link],
            added=coupling * np.sqrt(link_stiffness / (on_head * pivots))[link],
            subtracted=along * (weight * np.sqrt(2 / on_head))[link],
        )

        def solve(right: Array) -> Array:
            """First each R as if no tenant moved, then the tenants, and then how far they move each R."""
            alone = right[moving:] / pivots
            portions = solve_tenants(right[:moving] + sums(owner, coupling * alone[link], moving))
            reservations = alone + sums(link, coupling * portions[owner], len(pivots)) / pivots
            return np.concatenate([portions, reservations])

        return solve


class _ByTenants:
    """Forms the upper half of D + U·S·Uᵀ, and factorises it by Cholesky's method.

    Each pair of entries on one link adds the product of their blocks to the cell of their two tenants. In the drawing:

        pair of entries   0,0   0,1   1,1   2,2   2,3   3,3
        cell              a,a   a,b   b,b   b,b   b,c   c,c
    """

    def __init__(self, links: LinkCones) -> None:
        entries, self._size = links.entries, links.moving
        numbers = np.arange(len(entries.link))
        link_ends = np.searchsorted(entries.link, entries.link, side="right")  # in the drawing: 2, 2, 4, 4
        # Each entry pairs with itself, and with those after it on its link: [0, 1], [1], [2, 3], [3].
        partners = [numbers[entry:end] for entry, end in enumerate(link_ends.tolist())]
        self._first = np.repeat(numbers, link_ends - numbers)
        self._second = np.concatenate(partners) if partners else numbers
        # A link's entries are in the order of their tenants, so the cells are in the upper half too.
        rows, columns = links.owners[self._first], links.owners[self._second]
        self._cells = rows * self._size + columns  # as places in the flattened matrix
        factors = entries.factors
        self._common = np.einsum("pk,pk->p", factors.take(self._first, axis=0), factors.take(self._second, axis=0))

    def factorised(self, diagonal: Array, weight: Array, added: Array, subtracted: Array) -> Solve:
        """An entry's block is its factors times √weight, then `added`, then `subtracted`."""
        first, second, size = self._first, self._second, self._size
        pairs = weight[first] * self._common + added[first] * added[second] - subtracted[first] * subtracted[second]
        upper = sums(self._cells, pairs, size * size).reshape(size, size)
        np.fill_diagonal(upper, (upper.diagonal() + diagonal) * (1 + 1e-13))  # so that rounding leaves it definite
        # Transposed, it is in the order that LAPACK wants, and is not copied.
        cholesky = linalg.cho_factor(upper.T, lower=True, overwrite_a=True, check_finite=False)
        return lambda right: np.asarray(linalg.cho_solve(cholesky, right, check_finite=False))


class _ByLinks:
    """Solves by Woodbury's identity. With V = U/√D, row by row,

        (I + V·S·Vᵀ)⁻¹ = I − V·(S + VᵀV)⁻¹·Vᵀ

    so only S + VᵀV is factorised. Two links meet in that matrix only if a tenant crosses both, so it is sparse.
    """

    def __init__(self, links: LinkCones) -> None:
        self._owners, self._factors = links.owners, links.entries.factors
        # The drawing of U, with each entry's number in place of its block.
        numbers, shape = np.arange(len(links.owners)), (links.moving, links.cones.count)
        self._places = sparse.csr_array((numbers, (links.owners, links.entries.link)), shape=shape)
        self._places_transposed = self._places.T.tocsr()
        signs_of_a_link = [1.0] * links.rank + [1.0, -1.0]
        self._signs = sparse.diags_array(np.tile(signs_of_a_link, links.cones.count), format="csc")

    def factorised(self, diagonal: Array, weight: Array, added: Array, subtracted: Array) -> Solve:
        """An entry's block is its factors times √weight, then `added`, then `subtracted`."""
        root = np.sqrt(diagonal)
        blocks = np.column_stack([self._factors * np.sqrt(weight)[:, None], added, subtracted])
        blocks /= root[self._owners, None]
        v = _with_blocks(self._places, blocks[:, None, :])
        v_transposed = _with_blocks(self._places_transposed, blocks[:, :, None])
        try:
            lu = splu((v_transposed @ v).tocsc() + self._signs, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
        except RuntimeError as error:  # which is how it reports a singular matrix
            raise np.linalg.LinAlgError(error) from None

        def solve(right: Array) -> Array:
            scaled = right / root
            return np.asarray((scaled - v @ lu.solve(v_transposed @ scaled)) / root)

        return solve


def _with_blocks(places: sparse.csr_array, blocks: Array) -> sparse.bsr_array:
    """The matrix that has `blocks[n]` wherever `places` has the number n."""
    (rows, columns), (_, height, width) = places.shape, blocks.shape
    in_order = blocks.take(places.data, axis=0)
    return sparse.bsr_array((in_order, places.indices, places.indptr), shape=(rows * height, columns * width))
