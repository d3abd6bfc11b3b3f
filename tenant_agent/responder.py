"""Answers quotes from the tenants' utilities. It has no socket and no clock.

A quote asks in one of two ways:

    it names     the reply gives
    prices       the portion that each tenant wants at each price
    portions     each tenant's bid for its portion, which is its marginal value there

An agent may host thousands of tenants, so those with the same kind of utility form a group, which is answered in one
numpy call. utilities.py has the arithmetic of each kind. A tenant that cannot be answered for is NaN all the way
through, and is left out of the reply at the end. The controller then holds it for the round.
"""

import math
from collections.abc import Iterator, Mapping

import numpy as np
from msgspec import structs

from bandmarket_protocol.messages import Quote, Reply, from_rungs, rows_of, to_rungs
from bandmarket_runtime.arrays import Array, Indices
from tenant_agent.spending import Limits
from tenant_agent.utilities import Batch, BuiltIn, CustomAdapter, CustomUtility, Kind, Utility


class Responder:
    """Holds the tenants' utilities. `AgentCore` gives it each quote; offline commands also call its array methods.

    Those take tenants by their position in `utilities`, and a row of inputs for each. A utility that fails gives a row
    of NaN.
    """

    def __init__(self, utilities: Mapping[str, Utility]) -> None:
        self._position = {tenant: index for index, tenant in enumerate(utilities)}
        self._groups: list[tuple[Kind, Array]] = []
        self._group_of = np.zeros(len(utilities), dtype=np.intp)
        self._row_in_group = np.zeros(len(utilities), dtype=np.intp)
        for number, members in enumerate(_group_by_kind(utilities)):
            positions, kinds = list(members), list(members.values())
            self._group_of[positions] = number
            self._row_in_group[positions] = np.arange(len(members))
            parameters = np.array([kind._parameters() for kind in kinds], dtype=float)
            # Any member can answer for the group, since the batch carries everyone's parameters: a column for each.
            self._groups.append((kinds[0], parameters.T[:, :, None]))

    def answer(self, quote: Quote, limits: Limits | None = None) -> Reply:
        """Leaves out the tenants that are not hosted here, whose utility fails, or that `limits` hold.

        `limits` has a row for each tenant in `utilities`.
        """
        # `map` keeps the look-ups in C, which counts with thousands of tenants in each quote.
        positions = list(map(self._position.get, quote.tenants))
        if None in positions:
            hosted = [row for row, position in enumerate(positions) if position is not None]
            return self.answer(structs.replace(quote, **rows_of(quote, hosted)), limits)
        tenants = np.array(positions, dtype=np.intp)
        limits = limits.of(tenants) if limits else None
        bids = None
        if quote.prices is not None:
            columns = from_rungs([quote.mean_mbps, quote.sd_mbps, *quote.prices])
            portions = self.portions(tenants, columns[:, 0], columns[:, 1], columns[:, 2:], limits)
        else:
            mean, sd, named, caps = map(np.array, (quote.mean_mbps, quote.sd_mbps, quote.portions, quote.max_bids))
            bids, portions = self._bids(tenants, mean, sd, named, caps, limits)
        names: list[str] = quote.tenants
        answered: Indices | slice = slice(None)
        if math.isnan(portions.sum()):
            answered = np.flatnonzero(~np.isnan(portions).any(axis=1))
            names = [names[row] for row in answered]
        return Reply(
            round=quote.round,
            sequence=quote.sequence,
            tenants=names,
            portions=to_rungs(portions[answered]),
            bids=None if bids is None else bids[answered, 0].tolist(),
            max_charges=_max_charges(limits.max_charge[answered, 0]) if limits else None,
        )

    def portions(self, tenants: Indices, mean: Array, sd: Array, prices: Array, limits: Limits | None = None) -> Array:
        """The best portion at each price. `limits` has a row for each of `tenants`."""
        if limits:
            # The utility sees prices in its own unit. A held tenant is asked like the rest, and its answer dropped.
            wanted = self.portions(tenants, mean, sd, prices / np.nan_to_num(limits.scale, nan=1))
            return np.where(np.isnan(limits.scale), np.nan, limits.cap_portions(wanted, prices, mean))
        portions = np.empty_like(prices)
        for rows, kind, batch in self._batches(tenants, mean, sd):
            portions[rows] = kind._portions(batch, prices[rows])
        return portions

    def marginals(self, tenants: Indices, mean: Array, sd: Array, portions: Array) -> Array:
        """U′(x) at each portion."""
        marginals = np.empty_like(portions)
        for rows, kind, batch in self._batches(tenants, mean, sd):
            marginals[rows] = kind._marginals(batch, portions[rows])
        return marginals

    def values(self, tenants: Indices, mean: Array, sd: Array, portions: Array) -> Array:
        """U(x) at each portion."""
        values = np.empty_like(portions)
        for rows, kind, batch in self._batches(tenants, mean, sd):
            values[rows] = kind._values(batch, portions[rows])
        return values

    def _bids(
        self, tenants: Indices, mean: Array, sd: Array, named: Array, caps: Array, limits: Limits | None
    ) -> tuple[Array, Array]:
        """Equation (14)'s marginal utility at the named portion or, past the cap, the portion wanted at the cap."""
        portions = named[:, None].copy()
        marginals = self.marginals(tenants, mean, sd, portions)
        if limits:
            with np.errstate(over="ignore"):
                marginals = limits.cap_marginals(marginals * limits.scale, portions, mean)
        bids = np.clip(marginals, -caps[:, None], caps[:, None])
        capped = np.flatnonzero(bids != marginals)
        limits = limits.of(capped) if limits else None
        portions[capped] = self.portions(tenants[capped], mean[capped], sd[capped], bids[capped], limits)
        return bids, np.where(np.isnan(bids), np.nan, portions)

    def _batches(self, tenants: Indices, mean: Array, sd: Array) -> Iterator[tuple[Indices | slice, Kind, Batch]]:
        """For each group among these tenants: its rows in the inputs, its kind, and its batch."""
        if len(self._groups) == 1:  # as for the usual agent with one tenant, where sorting would take most of the time
            kind, parameters = self._groups[0]
            yield slice(None), kind, Batch(parameters.take(tenants, axis=1), mean[:, None], sd[:, None])
            return
        groups = self._group_of[tenants]
        for number in np.flatnonzero(np.bincount(groups)).tolist():  # as np.unique, without the sorting
            kind, parameters = self._groups[number]
            rows = np.flatnonzero(groups == number)
            rows_in_group = self._row_in_group[tenants[rows]]
            yield rows, kind, Batch(parameters[:, rows_in_group], mean[rows, None], sd[rows, None])


def _max_charges(amounts: Array) -> list[float | None] | None:
    if np.isinf(amounts).all():
        return None
    return [None if amount == np.inf else amount for amount in amounts.tolist()]


def _group_by_kind(utilities: Mapping[str, Utility]) -> list[dict[int, Kind]]:
    """Each group maps its tenants' positions to their utilities. A tenant's own class is a group by itself."""
    groups: dict[object, dict[int, Kind]] = {}
    for position, (tenant, utility) in enumerate(utilities.items()):
        if isinstance(utility, BuiltIn):
            shape = type(utility), len(utility._parameters())  # `Steps` of different lengths cannot share an array
            groups.setdefault(shape, {})[position] = utility
        elif isinstance(utility, CustomUtility):
            groups[tenant] = {position: CustomAdapter(utility)}
        else:
            raise TypeError(f"the utility of {tenant!r} needs a method marginal_value(portion, mean_mbps, sd_mbps)")
    return list(groups.values())
