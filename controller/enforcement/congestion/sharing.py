"""Dividing the reservation among the tenants, by what each is promised just now."""

from collections.abc import Callable, Sequence

import numpy as np

from bandmarket_runtime.arrays import Array, Indices
from pricing.cost import NEGLIGIBLE_MBPS

_LEAST_WEIGHT = 1e-4  # of the total, so that a tenant that was expected to be idle is not left out


def share(committed: Array, measured: Array, estimated: Array) -> Array:
    """Rates that keep the promises as far as K, the sum of the `committed` rates, allows.

    `estimated` is each tenant's promise by the best estimate of its demand, and `measured` is the part of that which
    a measurement bears out. K is handed out in three steps, each only as far as it lasts:

    1. promises up to the committed rate, which always fit
    2. promises above that, as far as they were measured
    3. the rest of the promises, which may be those of a greedy sender

    The rates leave out what remains. That is the margin, which the shaper lends to whoever needs it.
    """
    total = float(committed.sum())

    def grant(wants: Array, weights: Array, rates: Array) -> Array:
        return divide(wants, weights, max(total - rates.sum(), 0))

    return _in_turn(committed, measured, estimated, grant)


def share_nested(
    committed: Array, measured: Array, estimated: Array, groups: Sequence[Indices], totals: Array
) -> Array:
    """Like `share`, with a K for each group of tenants. The groups are as `divide_nested` takes them."""

    def grant(wants: Array, weights: Array, rates: Array) -> Array:
        return divide_nested(wants, weights, groups, totals - np.array([rates[rows].sum() for rows in groups]))

    return _in_turn(committed, measured, estimated, grant)


def _in_turn(
    committed: Array, measured: Array, estimated: Array, grant: Callable[[Array, Array, Array], Array]
) -> Array:
    weights = committed + _LEAST_WEIGHT * committed.sum() + NEGLIGIBLE_MBPS
    rates: Array = np.zeros_like(weights)
    for claim in (np.minimum(estimated, committed), measured, estimated):
        rates += grant(np.maximum(claim - rates, 0), weights, rates)
    return rates


def divide_nested(wants: Array, weights: Array, groups: Sequence[Indices], totals: Array) -> Array:
    """Like `divide`, with a total for each group. Groups are nested or disjoint, and the outer ones come first."""
    granted = wants.copy()
    for rows, total in zip(reversed(groups), reversed(totals.tolist()), strict=True):
        granted[rows] = divide(granted[rows], weights[rows], max(total, 0))
    return granted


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
