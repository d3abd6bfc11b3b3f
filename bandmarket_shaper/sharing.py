"""Dividing the reservation among the tenants, by what each is promised just now.

Everything rests on `divide`, which is weighted max-min fairness on one link. On a tree it is applied link by link, from
the innermost outwards, so that what an inner link cannot carry is left to the others.
"""

from collections.abc import Sequence

import numpy as np

from bandmarket_runtime.arrays import Array, Indices

_NEGLIGIBLE_MBPS = 1e-9
_LEAST_WEIGHT = 1e-4  # of the total, so that a tenant that was expected to be idle is not left out

Groups = Sequence[Indices]
"""The rows of each group. Groups are nested or disjoint, and the outer ones come first."""


def share(committed: Array, measured: Array, estimated: Array, groups: Groups, totals: Array) -> Array:
    """Rates that keep the promises as far as there is room. `totals` has that of each group.

    `estimated` is each tenant's promise by the best estimate of its demand, and `measured` is the part of that which
    a measurement bears out. The room is handed out in three steps, each only as far as it lasts:

    1. promises up to the committed rate, which always fit
    2. promises above that, as far as they were measured
    3. the rest of the promises, which may be those of a greedy sender
    """
    weights = committed + _LEAST_WEIGHT * committed.sum() + _NEGLIGIBLE_MBPS
    rates: Array = np.zeros_like(weights)
    for claim in (np.minimum(estimated, committed), measured, estimated):
        left = totals - np.array([rates[rows].sum() for rows in groups])
        rates += divide_nested(np.maximum(claim - rates, 0), weights, groups, left)
    return rates


def divide_nested(wants: Array, weights: Array, groups: Groups, totals: Array) -> Array:
    """Like `divide`, with a total for each group."""
    given = wants.copy()
    for rows, total in zip(reversed(groups), reversed(totals.tolist()), strict=True):
        given[rows] = divide(given[rows], weights[rows], max(total, 0))
    return given


def divide(wants: Array, weights: Array, total: float) -> Array:
    """Weighted max-min fairness: everyone gets what it wants, or the same multiple of its weight if that is less."""
    if wants.sum() <= total:
        return wants
    levels = wants / weights
    order = np.argsort(levels)
    # The level if all before a place in this order were satisfied, and all from that place on shared the rest.
    satisfied = np.cumsum(wants[order]) - wants[order]
    candidates = (total - satisfied) / np.cumsum(weights[order][::-1])[::-1]
    level = candidates.max()  # they rise until the first tenant that cannot be satisfied, and then fall
    return np.asarray(np.minimum(wants, level * weights))
