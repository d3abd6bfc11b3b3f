"""Refuse or repair samples of demand that cannot be true, and count them."""

import logging
from collections.abc import Callable

import numpy as np

from bandmarket_runtime.arrays import Array, Indices, Mask
from controller.model.bookings import Bookings
from controller.model.settings import MAX_MBPS, PoolSettings

_ABOVE_LINK = 2.0  # a short sample can honestly exceed the link's rate a little

log = logging.getLogger(__name__)


class SampleLimits:
    """Each tenant's limit under one configuration. Every source passes its samples through `apply`.

    A sample that is negative, or far above the link's rate, is refused. One above the tenant's limit is capped.
    `count` is told how many of either there were.
    """

    def __init__(
        self,
        settings: PoolSettings,
        count: Callable[[str, int], None],
        *,
        self_reported: bool,
        bookings: Bookings | None = None,
    ) -> None:
        """Tenants that measure themselves are bounded even if they have no `max_mbps` or `limit_mbps`."""
        self._tenants = settings.tenants
        self._count = count
        self._bookings = bookings
        self._impossible = _ABOVE_LINK * settings.pool.link_mbps if settings.pool.link_mbps else MAX_MBPS
        self._limits = np.array([tenant.most_believed_mbps for tenant in settings.tenants], dtype=float)
        if self_reported:
            self._limits = np.array([tenant.most_reported_mbps for tenant in settings.tenants], dtype=float)
        self._warned = np.zeros(len(settings.tenants), dtype=bool)

    def apply(self, rows: Indices, mbps: Array, periods: Indices, counted: Mask | bool = True) -> Array:
        """The samples of these tenants, capped at their limits, and NaN where refused. Periods are indices.

        Only the samples in `counted` go into the counters.
        """
        limits = self._raised_by_bookings(rows, mbps, periods)
        possible = self.possible(mbps)
        capped = possible & (mbps > limits)
        self.count("refused", ~possible & counted)
        self.count("capped", capped & counted)
        news = rows[capped & ~self._warned[rows]]
        if len(news):
            self._warned[news] = True
            tenant, limit = self._tenants[news[0]], self._limits[news[0]]
            key = "limit_mbps" if tenant.limit_mbps and tenant.max_mbps is None else "max_mbps"
            log.warning("capped the demand of %r at %g Mbit/s; if it is real, raise its %s", tenant.id, limit, key)
        return np.where(possible, np.minimum(mbps, limits), np.nan)

    def count(self, verdict: str, samples: Mask) -> None:
        if samples.any():
            self._count(verdict, int(samples.sum()))

    def possible(self, mbps: Array) -> Mask:
        return (mbps >= 0) & (mbps <= self._impossible)

    def in_periods(self, periods: Indices) -> Array:
        """Every tenant's limit, with a row for each period."""
        limits = np.tile(self._limits.astype(float), (len(periods), 1))
        for row, tenant in enumerate(self._tenants):
            if self._bookings and tenant.id in self._bookings.by_tenant:
                limits[:, row] = np.maximum(limits[:, row], self._bookings.mbps_at(tenant.id, periods))
        return limits

    def _raised_by_bookings(self, rows: Indices, mbps: Array, periods: Indices) -> Array:
        """Each sample's limit. What a tenant has booked is believed."""
        limits: Array = self._limits[rows].astype(float)
        if self._bookings is None:
            return limits
        for row in set(rows[mbps > limits].tolist()):
            tenant = self._tenants[row].id
            if tenant in self._bookings.by_tenant:
                own = rows == row
                limits[own] = np.maximum(limits[own], self._bookings.mbps_at(tenant, periods[own]))
        return limits
