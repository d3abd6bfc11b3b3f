"""Whose traffic crosses a link, and what share of it. Forecasting goes by it too.

Arrays have a row for every tenant of the pool. A link's `Crossing` picks out and scales the rows that concern it, and
`sum_along_routes` goes the other way, from the links back to the tenants.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from bandmarket_runtime.arrays import Array, Indices


@dataclass(frozen=True, eq=False)
class Crossing:
    """The rows of the tenants that cross one link, in rising order, and the share of each one's traffic that does.

    The default is everyone in full, as on a pool's only link. It copies no array.
    """

    tenants: Indices | slice = field(default_factory=lambda: slice(None))
    shares: Array | None = None

    @property
    def is_everyone(self) -> bool:
        return self.shares is None

    @property
    def shares_or_one(self) -> Array | float:
        """To multiply or divide by: 1 stands for everyone in full."""
        return 1.0 if self.shares is None else self.shares

    def carried(self, values: Array) -> Array:
        """The part of each crossing tenant's Mbit/s that is on the link. `values` has a row for every tenant."""
        if self.shares is None:
            return values
        carried: Array = (values[self.tenants].T * self.shares).T
        return carried

    def carried_variance(self, variances: Array) -> Array:
        return variances if self.shares is None else variances[self.tenants] * self.shares**2

    def rows(self, tenants: int) -> Indices:
        return np.arange(tenants)[self.tenants]


EVERYONE = Crossing()


def sum_along_routes(tenants: int, crossings: Iterable[Crossing], per_link: Iterable[Array | float]) -> Array:
    """For each tenant, the sum over its links. A link's item is one number, or one for each tenant that crosses it."""
    total = np.zeros(tenants)
    for crossing, values in zip(crossings, per_link, strict=True):
        total[crossing.tenants] += values
    return total


def crossing_of(tenants: int, shares: dict[int, float]) -> Crossing:
    """From the share of each crossing tenant, by its row among all `tenants`."""
    if len(shares) == tenants and all(share == 1 for share in shares.values()):
        return EVERYONE
    rows = sorted(shares)
    return Crossing(np.array(rows, dtype=np.intp), np.array([shares[row] for row in rows], dtype=float))


def crossings_of(links: Sequence[str], routes: Sequence[Mapping[str, float]]) -> tuple[Crossing, ...]:
    """`routes` has each tenant's share on each of its links."""
    shares: dict[str, dict[int, float]] = {link: {} for link in links}
    for row, route in enumerate(routes):
        for link, share in route.items():
            shares[link][row] = share
    return tuple(crossing_of(len(routes), shares[link]) for link in links)
