"""Each tenant's demand, from counters that show only what the shaper let through.

A tenant that nothing holds back is measured by its traffic. Once it is throttled, its traffic says only that the
demand is higher, so the last measurement stands until a probe (see `probes`) makes a new one.
"""

from collections.abc import Sequence

import numpy as np

from bandmarket_runtime.arrays import Array, Indices, Mask
from bandmarket_shaper.samples import Known
from controller.model.roster import Renames, realign

FREE_INTERVALS = 2
"""A tenant is measured from its second free interval in a row. In the first, its backlog drains and TCP speeds up."""

_STALE_INTERVALS = 240  # after this long without a measurement, the last one counts as a lower bound
_REACHED = 0.98  # a throttled tenant that sends this share of its estimate has outgrown it
_STEP_UP = 1.2  # how far above its traffic such a tenant's demand is supposed to be

# The bounds on a demand that no measurement bears out. A greedy sender fills whatever it is given.
_GROWTH_PER_PERIOD = 1.5
_MOST_WITHOUT_MAX = 2.0  # times the expected or the last measured demand, for a tenant with no `max_mbps`
_LEAST_OF_EXPECTED = 0.1  # the growth of an idle tenant starts from this share of its expected demand

# Senders do not back off if they lose this much, and still offer about all that they were measured at.
_HEAVY_LOSS, _STILL_OFFERED = 0.1, 0.85


class DemandEstimates:
    """Owns what has been learnt of each tenant's demand. The regulator calls `update` once for each reading."""

    def __init__(self) -> None:
        self._tenants: Sequence[str] = ()
        self._forecast = self._expected = self._max = np.zeros(0)
        self._booked: Array | float = 0.0
        self.measured = np.zeros(0)
        """The last measurement."""
        self.level = np.zeros(0)
        """The same, or the most that the tenant has sent since."""
        self._offered = np.zeros(0)
        self._free = np.zeros(0)  # intervals in a row without being throttled
        self.age = np.zeros(0)
        """Intervals since the last measurement."""
        self.ceiling = np.zeros(0)
        """The most demand that is credible. Only that much is learnt, or has a claim on the reservation."""
        self.outgrown = np.zeros(0, dtype=bool)
        """The demand is known to be above the last measurement, but not by how much."""

    def rename(self, renames: Renames) -> None:
        self._tenants = renames.apply(tuple(self._tenants))

    def begin_period(
        self, tenants: Sequence[str], forecast: Array, expected: Array, max_mbps: Array, booked: Array | float = 0.0
    ) -> None:
        """What was learnt carries over. A tenant that is new here starts from its forecast, as a mere guess."""

        def carried(values: Array, start: Array | float) -> Array:
            kept = realign(values, self._tenants, tenants)
            return np.where(np.isnan(kept), start, kept)

        self.measured = carried(self.measured, np.minimum(forecast, expected))
        self.level = carried(self.level, forecast)
        self._offered = carried(self._offered, 0)
        self._free = carried(self._free, FREE_INTERVALS)
        self.age = carried(self.age, _STALE_INTERVALS)
        self.outgrown = carried(self.outgrown.astype(float), 0) > 0
        self._tenants, self._forecast, self._expected, self._booked = tenants, forecast, expected, booked
        self._max = np.maximum(max_mbps, booked)
        self.ceiling = self._highest_credible()

    def update(self, sent: Array, dropped: Array, throttled: Mask, draining: Mask) -> tuple[Array, Indices]:
        """Take in one interval. Returns its demand, and how that is known.

        `draining` are the tenants in the middle of a probe, whose traffic may be backlog rather than demand.
        """
        offered = sent + dropped
        self._free = np.where(throttled, 0, self._free + 1)
        measured = self._free >= FREE_INTERVALS
        reached = throttled & ~draining & (sent >= _REACHED * self.level)

        self.measured = np.where(measured, offered, self.measured)
        self.level = np.where(measured, offered, np.where(reached, np.maximum(self.level, sent), self.level))
        self._offered = np.where(draining & ~measured, self._offered, offered)
        self.ceiling = self._highest_credible()
        self.age = np.where(measured, 0, self.age + 1)
        self.outgrown = ~measured & (self.outgrown | reached)

        counted = ~measured & (dropped > _HEAVY_LOSS * offered) & (offered >= _STILL_OFFERED * self.level)
        demand = np.where(counted, offered, np.maximum(self.level, self._offered))
        known = np.full(len(sent), Known.PROBED, dtype=np.intp)
        known[self._in_doubt()] = Known.LOWER_BOUND
        known[counted] = Known.COUNTED
        known[measured] = Known.MEASURED
        return np.minimum(demand, self._max), known

    def for_sharing(self) -> Array:
        """The demand to keep promises by. Where it is in doubt, it errs on the tenant's side.

        It never follows a throttled tenant's traffic down: that traffic follows the rate, which follows this.
        """
        demand = np.maximum(self.level * np.where(self.outgrown, _STEP_UP, 1), self._offered)
        at_least = np.where(self._in_doubt(), np.minimum(self._forecast, self._max), 0)
        return np.asarray(np.maximum(np.minimum(demand, self.ceiling), at_least))

    def at_ceiling(self) -> Mask:
        """Throttled, and already sending the most that is believed of it."""
        return self.outgrown & (self.level >= self.ceiling)

    def _in_doubt(self) -> Mask:
        return self.outgrown | (self.age >= _STALE_INTERVALS)

    def _highest_credible(self) -> Array:
        start = np.maximum(np.maximum(self._forecast, self.measured), _LEAST_OF_EXPECTED * self._expected)
        default = _MOST_WITHOUT_MAX * np.maximum(self._expected, self.measured)
        highest = np.minimum(_GROWTH_PER_PERIOD * start, np.where(np.isinf(self._max), default, self._max))
        return np.asarray(np.maximum(highest, self._booked))
