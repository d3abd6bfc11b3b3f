"""The contraction conditions of Propositions 3 to 5, and the sampling rule of section VII-A.

The conditions are sufficient, not necessary, and are checked only at the sampled points: this is advice,
not proof. Propositions 4 and 5 also assume that no bound is active.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from bandmarket_runtime.arrays import Array, Mask
from pricing.sharing.problem import Map

_SINGULAR = 1e-10
"""An eigenvalue below this share of the largest is rounding, once each user's scale is divided out."""


@dataclass(frozen=True, eq=False, kw_only=True)
class InverseConditions:
    """What Propositions 4 and 5 read from the inverse Hessian. The masks say for which users a condition held."""

    undamped: Mask
    """Condition (27): Algorithm 2 contracts at an inertia of 1."""
    damped: Mask
    """The second line of (28) and (29): Algorithm 2 and consistency pricing contract within the limits below."""
    largest_inertia: float
    largest_step: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Advice:
    algorithm: Literal["pricing", "bidding"] | None
    reason: str
    margins: Array
    """min|Uᵢ″| over Σⱼ|∂ᵢⱼC(x)|, a row per sample. Condition (25) asks that all be above 1."""
    inverse: InverseConditions | None
    """None if the cost's Hessian is singular at a sample, as that of a cone is everywhere."""


def advise(
    utility_curvature: Map, cost_hessian: Map, lower: Array, upper: Array, *, samples: int = 100, seed: int = 0
) -> Advice:
    """Pick the algorithm whose condition holds for most users, at points drawn between `lower` and `upper`.

    `utility_curvature` gives each Uᵢ″(xᵢ), and `cost_hessian` the n×n matrix of ∂ᵢⱼC(x).
    """
    if min(samples, np.size(lower)) < 1 or not np.shape(lower) == np.shape(upper) == (np.size(lower),):
        raise ValueError("the sampling rule needs at least one sample and one user, with an interval for each user")
    if not np.all(np.isfinite(upper - lower) & (lower <= upper)):
        raise ValueError("the bounds must be finite, with lower at most upper")
    points = np.random.default_rng(seed).uniform(lower, upper, (samples, len(lower)))
    curvatures = np.abs([utility_curvature(point) for point in (*points, lower, upper)])
    coupling = np.array([np.abs(cost_hessian(point)).sum(axis=1) for point in points])
    margins = np.divide(curvatures.min(axis=0), coupling, out=np.full_like(coupling, np.inf), where=coupling > 0)
    inverse = _inverse_conditions(cost_hessian, points, curvatures[:samples])
    algorithm, reason = _choose((margins > 1).all(axis=0), inverse, linear=not curvatures.any())
    return Advice(algorithm=algorithm, reason=reason, margins=margins, inverse=inverse)


def _inverse_conditions(cost_hessian: Map, points: Array, curvatures: Array) -> InverseConditions | None:
    """Conditions (27) to (29), multiplied through by |U″| so that a linear utility needs no special case."""
    own, total = np.empty_like(points), np.empty_like(points)
    for row, point in enumerate(points):
        hessian = cost_hessian(point)
        if _singular(hessian):
            return None
        inverse = np.linalg.inv(hessian)
        own[row], total[row] = np.diag(inverse), np.abs(inverse).sum(axis=1)
    return InverseConditions(
        undamped=np.asarray((total * curvatures < 1).all(axis=0)),
        damped=np.asarray(((total - 2 * own) * curvatures < 1).all(axis=0)),
        largest_inertia=float((1 / (1 + own * curvatures)).min()),
        largest_step=float((curvatures / (1 + own * curvatures)).min()),
    )


def _singular(hessian: Array) -> bool:
    if not np.all(np.diag(hessian) > 0):
        return True
    scale = np.sqrt(np.diag(hessian))
    eigenvalues = np.linalg.eigvalsh(hessian / np.outer(scale, scale))
    return bool(eigenvalues[0] < _SINGULAR * eigenvalues[-1])


def _choose(
    contracting: Mask, inverse: InverseConditions | None, *, linear: bool
) -> tuple[Literal["pricing", "bidding"] | None, str]:
    first = f"condition (25) holds for {contracting.sum()} of {len(contracting)} users"
    if contracting.mean() > 0.5:
        return "pricing", f"Use Algorithm 1: {first}."
    if linear:
        return "bidding", "Use Algorithm 2: every utility is linear, so the bids do not depend on the allocation."
    if inverse is None:
        return None, f"No advice: {first}, and (28) cannot be checked because the cost's Hessian is singular."
    second = f"condition (28) holds for {inverse.damped.sum()} of {len(contracting)} users"
    if inverse.damped.mean() > 0.5:
        return "bidding", f"Use Algorithm 2 with an inertia of at most {inverse.largest_inertia:.2g}: {second}."
    return None, f"No advice: {first}, and {second}."
