"""Consensus optimisation (30): nodes with private losses agree on one point, under a coupled constraint.

Its dual (35) is a vector sharing problem, so this is Algorithm 1 with the roles exchanged: the "prices" pᵢ
are the nodes' copies of the point, and the "allocation" is their multipliers λᵢ.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bandmarket_runtime.arrays import Array
from pricing.sharing.asynchrony import Asynchrony
from pricing.sharing.fixed_point import iterate
from pricing.sharing.runs import Run, Stop, run_until_stop
from pricing.sharing.solvers import Map, maximise

_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Node:
    """A convex loss Fᵢ by its gradient, and a convex set Cᵢ by its projection. The default set is everything."""

    gradient: Map
    project: Map = np.asarray


def consensus(
    provider: Node,
    nodes: Sequence[Node],
    start: Array,
    *,
    inertia: float = 0.5,
    asynchrony: Asynchrony | None = None,
    stop: Stop | None = None,
) -> Run:
    """Minimise F₀ + ΣFᵢ by equations (39) and (40). The provider's loss F₀ must be strictly convex.

    The run's `allocation` is the agreed point, its `prices` are the multipliers, a row per node, and its
    `moves` are those of the multipliers. Raises ValueError when the provider proposes a point outside a
    node's set, which C₀ ⊆ Cᵢ rules out.
    """
    if not nodes or np.ndim(start) != 1:
        raise ValueError("consensus needs at least one node, and a vector to start from")

    def multipliers(copies: Array) -> Array:
        """Equation (40), which λᵢ = −∇Fᵢ(pᵢ) solves wherever it has a solution."""
        for number, (node, copy) in enumerate(zip(nodes, copies, strict=True)):
            if not np.allclose(node.project(copy), copy, rtol=_ROUNDING, atol=_ROUNDING):
                raise ValueError(
                    f"the provider proposed a point outside the set of node {number}, where equation (40) has no"
                    " solution: add that node's constraint to the provider's set, so that C₀ ⊆ Cᵢ"
                )
        return -np.array([node.gradient(copy) for node, copy in zip(nodes, copies, strict=True)])

    def agreed(multipliers: Array) -> Array:
        """x(λ), the minimiser in equation (36)."""
        total = multipliers.sum(axis=0)
        return maximise(lambda point: total - provider.gradient(point), provider.project, start)

    def copied(point: Array) -> Array:
        return np.tile(point, (len(nodes), 1))

    first = copied(provider.project(start))
    dual = run_until_stop(iterate(multipliers, lambda latest: copied(agreed(latest)), first, inertia, asynchrony), stop)
    return replace(dual, allocation=agreed(dual.allocation), prices=dual.allocation)
