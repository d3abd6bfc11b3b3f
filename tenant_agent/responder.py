"""Answers quotes from the tenants' utilities. It has no socket and no clock."""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from bandmarket_protocol.columns import from_rungs, to_rungs
from bandmarket_protocol.messages import Quote, Reply
from bandmarket_runtime.arrays import Array, Indices
from tenant_agent.utilities import Batch, BuiltIn, Custom, CustomUtility, Kind, Utility


class Responder:
    """The array methods take tenants by their position in `utilities`, and a row of inputs for each."""

    def __init__(self, utilities: Mapping[str, Utility]) -> None:
        self._position = {tenant: index for index, tenant in enumerate(utilities)}
        alike: dict[object, list[tuple[int, Kind]]] = {}
        for index, (tenant, utility) in enumerate(utilities.items()):
            if isinstance(utility, BuiltIn):
                alike.setdefault((type(utility), len(utility._parameters())), []).append((index, utility))
            elif isinstance(utility, CustomUtility):
                alike[tenant] = [(index, Custom(utility))]
            else:
                raise TypeError(f"the utility of {tenant!r} needs a method marginal_value(portion, mean_mbps, sd_mbps)")
        self._kinds: list[tuple[Kind, Array]] = []
        self._kind_of = np.zeros(len(utilities), dtype=np.intp)
        self._row_in_kind = np.zeros(len(utilities), dtype=np.intp)
        for number, members in enumerate(alike.values()):
            indices = [index for index, _ in members]
            self._kind_of[indices], self._row_in_kind[indices] = number, np.arange(len(members))
            parameters = np.array([kind._parameters() for _, kind in members], dtype=float)
            self._kinds.append((members[0][1], parameters.T[:, :, None]))

    def answer(self, quote: Quote) -> Reply:
        """Leaves out the tenants that this agent does not host, and those whose utility fails."""
        tenants = np.fromiter(map(self._position.get, quote.tenants, itertools.repeat(-1)), np.intp)
        rows = np.flatnonzero(tenants >= 0)
        mean, sd = from_rungs([quote.mean_mbps, quote.sd_mbps]).T
        asked = tenants[rows], mean[rows], sd[rows]
        bids = None
        if quote.prices is not None:
            portions = self.portions(*asked, from_rungs(quote.prices)[rows])
        else:
            bids, portions = self._bids(*asked, np.array(quote.portions)[rows], np.array(quote.max_bids)[rows])
        sound = ~np.isnan(portions).any(axis=1)
        return Reply(
            round=quote.round,
            sequence=quote.sequence,
            tenants=quote.tenants if sound.sum() == len(tenants) else [quote.tenants[row] for row in rows[sound]],
            portions=to_rungs(portions[sound]),
            bids=None if bids is None else bids[sound, 0].tolist(),
        )

    def portions(self, tenants: Indices, mean: Array, sd: Array, prices: Array) -> Array:
        portions = np.empty_like(prices)
        for rows, kind, batch in self._batches(tenants, mean, sd):
            portions[rows] = kind._portions(batch, prices[rows])
        return portions

    def marginals(self, tenants: Indices, mean: Array, sd: Array, portions: Array) -> Array:
        marginals = np.empty_like(portions)
        for rows, kind, batch in self._batches(tenants, mean, sd):
            marginals[rows] = kind._marginals(batch, portions[rows])
        return marginals

    def values(self, tenants: Indices, mean: Array, sd: Array, portions: Array) -> Array:
        values = np.empty_like(portions)
        for rows, kind, batch in self._batches(tenants, mean, sd):
            values[rows] = kind._values(batch, portions[rows])
        return values

    def _bids(self, tenants: Indices, mean: Array, sd: Array, named: Array, caps: Array) -> tuple[Array, Array]:
        """Equation (14)'s marginal utility at the named portion or, past the cap, the portion wanted at the cap."""
        portions = named[:, None].copy()
        marginals = self.marginals(tenants, mean, sd, portions)
        bids = np.clip(marginals, -caps[:, None], caps[:, None])
        capped = np.flatnonzero(bids != marginals)
        portions[capped] = self.portions(tenants[capped], mean[capped], sd[capped], bids[capped])
        return bids, np.where(np.isnan(bids), np.nan, portions)

    def _batches(self, tenants: Indices, mean: Array, sd: Array) -> Iterator[tuple[Indices, Kind, Batch]]:
        kinds = self._kind_of[tenants]
        for number in np.flatnonzero(np.bincount(kinds)).tolist():
            kind, parameters = self._kinds[number]
            rows = np.flatnonzero(kinds == number)
            yield rows, kind, Batch(parameters[:, self._row_in_kind[tenants[rows]]], mean[rows, None], sd[rows, None])
