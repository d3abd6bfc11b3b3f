"""Our interior-point method against Clarabel, called directly on the same inner problem.

    OPENBLAS_NUM_THREADS=1 python -m benchmarks.interior_point

Each case is a whole round of `solve`, in which only `interior_point.solve` is exchanged. The solvers take turns, and
each figure is a median of CPU times on one thread, so the ratios hold on a busy machine too. Clarabel would be the
better choice if every round were proven inside the deadline, and took at most 1.5 times as long as ours.

Clarabel gets our accuracy, and the quickest form and settings that we found:

- Each moving tenant's portion is an unknown of its own, so that the cones do not repeat its numbers for each segment.
  Without that, GÉANT takes over twice as long.
- The problem is scaled by hand, and Clarabel's own equilibration is off. That halves the steps on a scarce GÉANT.
- It factorises with QDLDL. With faer, or with its own choice, a scarce GÉANT takes 1.6 times as long.

It is also timed without iterative refinement. That is quicker, but many solves then stall short of the accuracy. Asking
for a hundredth of the accuracy as well still leaves GÉANT at 1.8 times ours.
"""

import time
from dataclasses import dataclass
from functools import partial
from statistics import median
from unittest import mock

import clarabel
import numpy as np
from scipy import sparse

from bandmarket.offline.problem import Problem, read_problem
from bandmarket.offline.solve import solve
from bandmarket_runtime.arrays import Array, Indices, Mask
from benchmarks.networks import DEADLINE, tree
from benchmarks.rig import SHARED, report
from pricing.cost import NEGLIGIBLE_MBPS
from pricing.network import Network, PricedLink
from pricing.provider import interior_point
from pricing.provider.interior_point import Segments

_MOST_SLOWDOWN = 1.5
_REPEATS = 5
_ACCURACY = 1e-7  # of the full cost, as ours
_FULL_COST = 100.0  # in Clarabel's unit of money


@dataclass(frozen=True, eq=False)
class _Cone:
    """One link's s ≥ θ·√(xᵀΣx), in units of its `size`. Its rows are s, the factors, the fixed tenants, the moving."""

    size: float
    mean: Array
    factors: Array
    own: Array
    least: Array
    moves: Mask
    columns: Indices
    """Of the tenants that move."""

    @classmethod
    def of(cls, link: PricedLink, least: Array, columns: Indices) -> "_Cone":
        """`columns` is -1 for a fixed tenant."""
        cost, crossing = link.cost, link.crossing.tenants
        size, moves = float(cost.alone.sum()) + NEGLIGIBLE_MBPS, columns[crossing] >= 0
        factors, own = cost.theta / size * cost.factors, cost.theta / size * np.sqrt(cost.diagonal)
        return cls(size, cost.mean / size, factors, own, least[crossing], moves, columns[crossing][moves])

    def at_least_portions(self) -> Array:
        own = self.own * self.least
        return np.concatenate([[0], self.least @ self.factors, [np.linalg.norm(own[~self.moves])], own[self.moves]])

    def cells(self, first_row: int, margin_column: int) -> tuple[Indices, Indices, Array]:
        """The rows, columns and values of what the unknowns add to that."""
        rank, count = self.factors.shape[1], len(self.columns)
        rows = np.concatenate([[0], np.tile(1 + np.arange(rank), count), 2 + rank + np.arange(count)])
        columns = np.concatenate([[margin_column], np.repeat(self.columns, rank), self.columns])
        return first_row + rows, columns, np.concatenate([[1], self.factors[self.moves].ravel(), self.own[self.moves]])

    def prices(self, dual: Array) -> Array:
        rank, own = self.factors.shape[1], self.own * self.least
        own_dual = dual[rank + 1] * own / (np.linalg.norm(own[~self.moves]) or 1)
        own_dual[self.moves] = dual[rank + 2 :]
        return np.asarray(dual[0] * self.mean - self.factors @ dual[1 : rank + 1] - self.own * own_dual)


def solve_with_clarabel(
    network: Network, capacities: Array, highest_levels: Array, segments: Segments, least: Array, *, refine: bool = True
) -> tuple[Array, Array, Array]:
    """As `interior_point.solve`, with which it shares only the rounding of the levels at the end.

    The unknowns are in three groups: the fills; each moving tenant's added portion, and each link's margin s; and how
    far each link with a capacity exceeds it.
    """
    moving, owners = np.unique(segments.tenants, return_inverse=True)
    columns = np.full(network.tenants, -1)
    columns[moving] = np.arange(len(moving))
    cones = [_Cone.of(link, least, columns) for link in network.links]
    sizes, counts = np.array([cone.size for cone in cones]), np.array([len(cone.columns) for cone in cones])
    capacities = np.where((counts > 0) & (capacities < sizes), capacities, np.inf)
    capped = np.flatnonzero(np.isfinite(capacities))
    fill_count, middle_count = len(owners), len(moving) + len(cones)

    constants = [cone.at_least_portions() for cone in cones]
    lengths = [len(constant) for constant in constants]
    first_rows = np.cumsum([0, *lengths])
    cells = [cone.cells(first_rows[link], len(moving) + link) for link, cone in enumerate(cones)]
    rows, places, values = map(np.concatenate, zip(*cells, strict=True))
    in_cones = sparse.coo_array((values, (rows, places)), shape=(sum(lengths), middle_count))
    # What the unknowns add to each link's reservation: μᵀx + s.
    means = np.concatenate([cone.mean[cone.moves] for cone in cones])
    where = np.repeat(np.arange(len(cones)), counts), np.concatenate([cone.columns for cone in cones])
    eye = sparse.eye_array
    reserved = sparse.hstack(
        [sparse.coo_array((means, where), shape=(len(cones), len(moving))), eye(len(cones))], "csr"
    )
    room = capacities / sizes - [cone.mean @ cone.least for cone in cones]
    added = sparse.coo_array((segments.widths, (owners, np.arange(fill_count))), shape=(len(moving), fill_count))

    # Each is A and b of "b − A·unknowns lies in a cone": it is zero, or not negative, or in the links' cones.
    limits = [
        ([added, -eye(len(moving), middle_count), None], np.zeros(len(moving))),  # a portion adds up its segments
        ([-eye(fill_count), None, None], np.zeros(fill_count)),  # fill ≥ 0
        ([eye(fill_count), None, None], np.ones(fill_count)),  # fill ≤ 1
        ([None, None, -eye(len(capped))], np.zeros(len(capped))),  # excess ≥ 0
        ([None, reserved[capped], -eye(len(capped))], room[capped]),  # reservation ≤ capacity + excess
        ([None, -in_cones, None], np.concatenate(constants)),
    ]
    kinds = [clarabel.ZeroConeT(len(moving)), clarabel.NonnegativeConeT(2 * fill_count + 2 * len(capped))]
    kinds += map(clarabel.SecondOrderConeT, lengths)
    unit_costs, money = network.unit_costs, _FULL_COST / network.full_cost
    excess_costs = ((highest_levels - unit_costs) * sizes)[capped]
    costs = np.concatenate([-segments.widths * segments.tops, reserved.T @ (unit_costs * sizes), excess_costs])
    curvatures = np.pad(segments.widths * segments.drops, (0, len(costs) - fill_count))
    solution = clarabel.DefaultSolver(
        sparse.diags_array(money * curvatures, format="csc"),
        money * costs,
        sparse.block_array([blocks for blocks, _ in limits], format="csc"),
        np.concatenate([bounds for _, bounds in limits]),
        kinds,
        _settings(refine),
    ).solve()

    unknowns = np.array(solution.x)
    duals = np.split(np.array(solution.z)[-sum(lengths) :] / money, first_rows[1:-1])
    found = np.array([dual[0] for dual in duals]) / sizes
    used = sizes * (reserved @ unknowns[fill_count : fill_count + middle_count] + [c.mean @ c.least for c in cones])
    levels = interior_point.settled_levels(found, unit_costs, highest_levels, used, capacities)
    prices = network.along_routes(
        cone.prices(dual * scale) for cone, dual, scale in zip(cones, duals, levels / found, strict=True)
    )
    return np.clip(unknowns[:fill_count], 0, 1), prices, levels - unit_costs


def _settings(refine: bool) -> object:
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.direct_solve_method, settings.equilibrate_enable = "qdldl", False
    settings.tol_gap_abs, settings.tol_feas = _ACCURACY * _FULL_COST, _ACCURACY
    settings.tol_gap_rel = _ACCURACY / 1000  # so that the absolute gap decides
    if not refine:
        settings.iterative_refinement_enable = False
        settings.static_regularization_constant = 1e-11  # smaller, since nothing corrects for it
    return settings


def _race(name: str, problem: Problem) -> None:
    solvers = {
        "ours": interior_point.solve,
        "Clarabel": solve_with_clarabel,
        "Clarabel without refinement": partial(solve_with_clarabel, refine=False),
    }
    seconds: dict[str, list[float]] = {solver: [] for solver in solvers}
    outcomes = {}
    for _ in range(_REPEATS):
        for solver, function in solvers.items():
            with mock.patch.object(interior_point, "solve", function):
                began = time.process_time()
                outcomes[solver] = solve(problem).outcome
                seconds[solver].append(time.process_time() - began)
    for solver, outcome in outcomes.items():
        taken = median(seconds[solver])
        ratio = taken / median(seconds["ours"])
        good_enough = outcome.status == "converged" and taken < DEADLINE and ratio <= _MOST_SLOWDOWN
        report(
            f"{name}, {solver}",
            f"{taken:.2f} s, {ratio:.1f} × ours; {outcome.status} in {outcome.exchanges} exchanges",
            None if solver == "ours" else good_enough,
        )


def main() -> None:
    for path in sorted(SHARED.glob("networks/*.json")):
        _race(path.stem, read_problem(path))
    for tenants in (1000, 10_000):
        _race(f"tree of {tenants:,}", tree(tenants))


if __name__ == "__main__":
    main()
