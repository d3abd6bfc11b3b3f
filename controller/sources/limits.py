"""Refuse or repair samples of demand that cannot be true, and count them."""

import logging
from collections.abc import Callable

import numpy as np

from bandmarket_runtime.arrays import Array, Indices
from controller.model.settings import MAX_MBPS, PoolSettings

_ABOVE_LINK = 2.0  # a short sample can honestly exceed the link's rate a little
_REPORTED_OVER_EXPECTED, _LEAST_REPORTED_MBPS = 20.0, 100.0

log = logging.getLogger(__name__)


class SampleLimits:
    def __init__(self, settings: PoolSettings, count: Callable[[str, int], None], *, self_reported: bool) -> None:
        """Tenants that measure themselves are bounded even if they have no `max_mbps`."""
        self._tenants = settings.tenants
        self._count = count
        self._impossible = _ABOVE_LINK * settings.pool.link_mbps if settings.pool.link_mbps else MAX_MBPS
        self._limits = np.array([np.inf if tenant.max_mbps is None else tenant.max_mbps for tenant in settings.tenants])
        if self_reported:
            expected = np.array([tenant.expected_mbps for tenant in settings.tenants])
            default = np.maximum(_REPORTED_OVER_EXPECTED * expected, _LEAST_REPORTED_MBPS)
            self._limits = np.where(np.isinf(self._limits), default, self._limits)
        self._warned = np.zeros(len(settings.tenants), dtype=bool)

    def apply(self, rows: Indices, mbps: Array) -> Array:
        """The samples of these tenants, capped at their limits, and NaN where refused."""
        possible = (mbps >= 0) & (mbps <= self._impossible)
        capped = possible & (mbps > self._limits[rows])
        for verdict, samples in (("refused", ~possible), ("capped", capped)):
            if samples.any():
                self._count(verdict, int(samples.sum()))
        news = rows[capped & ~self._warned[rows]]
        if len(news):
            self._warned[news] = True
            tenant, limit = self._tenants[news[0]].id, self._limits[news[0]]
            log.warning("capped the demand of %r at %g Mbit/s; if it is real, raise its max_mbps", tenant, limit)
        return np.where(possible, np.minimum(mbps, self._limits[rows]), np.nan)
