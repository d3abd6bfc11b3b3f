"""Each tenant's demand, from counters that show only what the shaper let through.

A tenant that nothing holds back is measured by its traffic. Once it is throttled, its traffic says only that the
demand is higher, so the last measurement stands until a *probe* makes a new one.

A probe lifts the tenant's limit for a moment. It ends when the tenant has been measured, or gives up after a few
intervals. While the tenant fills all that it is given, the lift doubles. It is paid for by best effort, within a
budget, and otherwise by part of the margin that no promise needs. It never comes out of a promise.
"""

from collections.abc import Sequence

import numpy as np

from bandmarket_runtime.arrays import Array, Indices, Mask
from bandmarket_shaper.commitment import Commitment
from bandmarket_shaper.samples import Known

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

_EVERY_INTERVALS = 20  # at most, for a tenant that stays throttled
_LONGEST_INTERVALS = 6
_REST_INTERVALS = 40  # after a probe that found no end: a greedy tenant must not use up the budget
_FIRST_LIFT = 1.3  # times the estimated demand

# As shares of best effort's part of the link:
_BUDGET = 0.08  # on average
_TOGETHER = 0.2  # at one moment, for several probes
_ALONE = 0.8  # at one moment, for one large tenant

_MARGIN_SHARE = 0.5  # the rest stays free for tenants whose demand jumps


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

    def begin_period(self, commitment: Commitment) -> None:
        """What was learnt carries over. A tenant that is new here starts from its forecast, as a mere guess."""
        tenants, forecast, expected = commitment.tenants, commitment.forecast, commitment.expected
        rows = self._rows_of(commitment)

        def carried(values: Array, start: Array | float) -> Array:
            return np.where(rows < 0, start, np.append(values, 0)[rows])

        self.measured = carried(self.measured, np.minimum(forecast, expected))
        self.level = carried(self.level, forecast)
        self._offered = carried(self._offered, 0)
        self._free = carried(self._free, FREE_INTERVALS)
        self.age = carried(self.age, _STALE_INTERVALS)
        self.outgrown = carried(self.outgrown.astype(float), 0) > 0
        self._tenants, self._forecast, self._expected, self._booked = tenants, forecast, expected, commitment.booked
        self._max = np.maximum(commitment.max_mbps, commitment.booked)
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

    def _rows_of(self, commitment: Commitment) -> Indices:
        """Where each of its tenants is in our arrays, under the newest of its ids that we know, or -1."""
        known = {tenant: row for row, tenant in enumerate(self._tenants)}
        rows = []
        for tenant in commitment.tenants:
            ids = (tenant, *reversed(commitment.previous_ids.get(tenant, ())))
            rows.append(next((known[name] for name in ids if name in known), -1))
        return np.array(rows, dtype=np.intp)

    def _in_doubt(self) -> Mask:
        return self.outgrown | (self.age >= _STALE_INTERVALS)

    def _highest_credible(self) -> Array:
        start = np.maximum(np.maximum(self._forecast, self.measured), _LEAST_OF_EXPECTED * self._expected)
        default = _MOST_WITHOUT_MAX * np.maximum(self._expected, self.measured)
        highest = np.minimum(_GROWTH_PER_PERIOD * start, np.where(np.isinf(self._max), default, self._max))
        return np.asarray(np.maximum(highest, self._booked))


class Probes:
    """Owns the probes under way, and best effort's budget. The regulator calls `advance` once for each interval."""

    def __init__(self, tenants: int) -> None:
        self._credit = 0.0  # in Mbit/s for one interval; a probe may start on any credit, and run it below zero
        self._intervals = np.zeros(tenants)  # which interval of its probe a tenant is in, or 0
        self._target = np.zeros(tenants)  # the rate that its probe asks for
        self._on_credit = np.zeros(tenants, dtype=bool)
        self._rest = np.zeros(tenants)

    @property
    def running(self) -> Mask:
        return self._intervals > 0

    @property
    def draining(self) -> Mask:
        """In a probe, but not in its last interval. By then, all that a tenant sends is taken for its demand."""
        return self.running & (self._intervals < _LONGEST_INTERVALS)

    def stop(self) -> None:
        self._intervals[:] = 0

    def advance(
        self,
        estimates: DemandEstimates,
        throttled: Mask,
        demand: Array,
        rates: Array,
        best_effort: float,
        margin: float,
    ) -> None:
        """End, extend and start probes for the next interval. `rates` are what the promises need, in Mbit/s."""
        self._carry_on(estimates, throttled)
        self._start(estimates, throttled, demand, rates, best_effort, _MARGIN_SHARE * margin)
        earned = _BUDGET * best_effort
        _, spent = self.lifts(rates, best_effort, margin)
        self._credit = min(self._credit + earned - spent, earned)  # it cannot be saved up

    def lifts(self, rates: Array, best_effort: float, margin: float) -> tuple[Array, float]:
        """What to add to each tenant's rate, and how much of the sum best effort gives up."""
        lifts = np.maximum(self._target - rates, 0) * self.running
        from_best_effort = min(float(lifts[self._on_credit].sum()), _ALONE * best_effort)
        room = from_best_effort + _MARGIN_SHARE * margin
        if lifts.sum() > room:
            lifts *= room / lifts.sum()
        return lifts, from_best_effort

    def _carry_on(self, estimates: DemandEstimates, throttled: Mask) -> None:
        found = self.running & (estimates.age == 0)
        given_up = ~found & (self._intervals >= _LONGEST_INTERVALS)
        self._rest = np.where(given_up, _REST_INTERVALS, self._rest - 1)
        self._intervals = np.where(self.running & ~found & ~given_up, self._intervals + 1, 0)
        self._target[self.running & throttled] *= 2

    def _start(
        self,
        estimates: DemandEstimates,
        throttled: Mask,
        demand: Array,
        rates: Array,
        best_effort: float,
        margin: float,
    ) -> None:
        due = throttled & ~self.running & (self._rest <= 0) & (estimates.outgrown | (estimates.age >= _EVERY_INTERVALS))
        if not due.any():
            return
        queue = np.flatnonzero(due)
        queue = queue[np.lexsort((-estimates.age[queue], ~estimates.outgrown[queue]))]  # outgrown first, then oldest
        target = _FIRST_LIFT * np.maximum(demand, estimates.level)
        on_credit = self._credit >= 0
        in_use = float(np.maximum(self._target - rates, 0) @ self.running)
        room = (max(_TOGETHER * best_effort, margin) if on_credit else margin) - in_use
        lifts = np.maximum(target - rates, 0)
        if not on_credit:
            queue = queue[lifts[queue] <= room]  # the large ones wait for credit, and must not block the others
        starting = queue[np.cumsum(lifts[queue]) <= room]
        if on_credit and not len(starting) and not self.running.any():
            starting = queue[:1]  # too large to share the room, so it goes alone
        self._intervals[starting], self._target[starting], self._on_credit[starting] = 1, target[starting], on_credit
