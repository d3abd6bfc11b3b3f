"""The stage *forecast*: keep the forecaster in step with the ledger, and fall back on its last forecast.

A cycle starts shortly before its period, while the one before is still being measured. So the forecaster
proper learns only from finished periods, and a throwaway copy also sees the running one. It never moves
past the last period with any demand, so an outage that is filled in later leaves no mark.
A tenant's demand in a booked period is a gap to it, so that an event leaves none either.

Demand can also arrive for periods that it has passed, a tenant can come back with a stored history, and routes can
change. The forecaster cannot unlearn, so a second one then learns the whole history anew, for a few seconds in each
cycle, and takes its place when it has caught up.

Its state is saved in the ledger, and a restart carries on from there with the same forecasts.

A tenant that has long stopped being measured is *let go*, so that it is not reserved for and billed for ever:
`count_missed` says how long that has been, and `let_go` takes it out of the forecast.
"""

import contextlib
import logging
import math
import time
from collections.abc import Collection, Iterator
from concurrent.futures import Future
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial

import numpy as np

from bandmarket_runtime.arrays import Array, Mask
from bandmarket_runtime.logs import Outage
from bandmarket_shaper.samples import Known
from controller.ledger.store import Ledger
from controller.model.bookings import Bookings
from controller.model.demand import Demand
from controller.model.period import Period
from controller.model.roster import Alignment, realign, rows_among
from controller.model.rules import PoolRules
from controller.worker import DaemonThreads, Worker
from forecasting import state
from forecasting.fitting import fit_all
from forecasting.forecast import Basis, Forecast
from forecasting.forecaster import Forecaster

_TENANTS_SAVED_PER_PERIOD = 2000  # a larger state is saved less often, and a restart relearns the periods since
_WORKING_SHARE = 0.5  # of the tenants. With fewer measured, the fault is more likely the source's than theirs

log = logging.getLogger(__name__)


class Forecasts:
    """Owns the last forecast, and the thread on which the next is made. It always has an answer for the cycle."""

    def __init__(self, ledger: Ledger, rules: PoolRules) -> None:
        self.outage = Outage(log, "the forecast")
        self._forecaster = LedgerForecaster(ledger, rules)
        self._worker = Worker("the forecast")
        self._last = Forecast.without_history(rules.expected_mbps, rules.settings.pool.epsilon)
        self._last_tenants = rules.roster.tenants

    async def forecast(self, period: Period, rules: PoolRules, seconds: float) -> Forecast:
        """If the forecaster fails, or takes over `seconds`, this is the last forecast that it made."""
        before = rules.roster.renames.apply(self._last_tenants)
        if rules.roster.tenants != before:
            rows = rows_among(before, rules.roster.tenants)
            self._last = self._last.rearranged(rows, rules.expected_mbps, rules.settings.pool.epsilon)
        self._last_tenants = rules.roster.tenants
        try:
            self._last = await self._worker.run(lambda: self._forecaster.forecast(period, rules, seconds / 2), seconds)
        except Exception as error:  # whatever the model does, the period needs its reservation
            self.outage.failed(error)
        else:
            self.outage.worked()
        return self._last

    @property
    def unlearnt_mbps(self) -> Array:
        """Each booked tenant's demand in the period before the last forecast's, and 0 for the others."""
        tenants, mbps = self._forecaster.unlearnt
        return realign(mbps, tenants, self._last_tenants, 0)

    async def save(self, seconds: float) -> None:
        with contextlib.suppress(TimeoutError):  # a slow save carries on in its thread
            await self._worker.run(partial(self._forecaster.save, seconds / 2), seconds)


@dataclass(frozen=True, eq=False)
class _MeasuredPeriod:
    """What the ledger holds of one period, in the order of today's tenants."""

    demand: Demand
    portions: Array | None
    """None if the period has no reservation."""
    basis: Array
    """As committed, and NaN for a tenant that had no reservation."""
    booked: Mask


@dataclass
class _Relearning:
    """A forecaster that is catching up."""

    forecaster: Forecaster
    learnt_until: datetime
    revision: int
    """The ledger's, when it began."""


class LedgerForecaster:
    """Owns the forecaster, and how far it has learnt. Every method blocks, so `Forecasts` calls it on its thread."""

    def __init__(self, ledger: Ledger, rules: PoolRules) -> None:
        self._ledger = ledger
        self._rules = rules
        self._forecaster = Forecaster(rules.forecast_settings, len(self._tenants), rules.named_crossings)
        self._learnt_until: datetime | None = None
        self.unlearnt = self._tenants, np.zeros(len(self._tenants))  # one value, since another thread reads it
        self._revision = 0  # no period that is learnt had changed, up to this revision of the ledger's demand
        self._outdated = False  # the history must be learnt anew
        self._relearning: _Relearning | None = None
        self._unsaved = 0.0  # periods learnt since the last save; infinite after work that would be costly to repeat
        self._fit: tuple[int, Future[Array]] | None = None  # a running fit, and the period in which it began

    def forecast(self, period: Period, rules: PoolRules | None = None, spare_seconds: float = math.inf) -> Forecast:
        """`rules` are those in force, if they may have changed. Learning anew may take up to `spare_seconds`."""
        if rules is not None and rules is not self._rules:
            self._reconfigure(rules)
        running = period.shifted(-1)
        if self._learnt_until is None or self._learnt_until > running.start:
            self._learnt_until = self._start_over(running)
        self._notice_late_demand(running, self._learnt_until)
        self._relearn(spare_seconds)
        for past in self._history(self._learnt_until, running.start):
            self._learn(self._forecaster, past)
            self._learnt_until = past.demand.period.end
            self._unsaved += 1
        self._keep_fitted(running.index)

        # The throwaway copy, which may learn the running period although that is not over.
        ahead = state.rearranged(self._forecaster, self._tenants, self._tenants, self._rules.named_crossings)
        unlearnt: Array = np.zeros(len(self._tenants))
        for past in self._history(running.start, running.end):
            self._learn(ahead, past)
            unlearnt = np.where(past.booked, np.nan_to_num(past.demand.credible_mbps(peak=ahead.settings.peak)), 0.0)
        self.unlearnt = self._tenants, unlearnt
        forecast = ahead.forecast(period.index, self._rules.expected_mbps)
        return let_go(forecast, ahead.tenants.missed, self._rules.let_go_periods)

    def save(self, spare_seconds: float = math.inf) -> None:
        self._relearn(spare_seconds)
        if self._outdated:
            return  # the state that is saved already tells a restart what is left to learn
        if self._learnt_until and self._unsaved >= math.ceil(len(self._tenants) / _TENANTS_SAVED_PER_PERIOD):
            previous_ids = list(self._rules.roster.renames.current_id)
            packed = state.save(self._forecaster, self._tenants, previous_ids)
            self._ledger.save_forecaster(self._learnt_until, packed, self._revision)
            self._unsaved = 0

    @property
    def _tenants(self) -> tuple[str, ...]:
        return self._rules.roster.tenants

    def _reconfigure(self, rules: PoolRules) -> None:
        tenants = rules.roster.renames.apply_to_learnt(self._tenants, self._rules.roster.renames.current_id)
        if tenants and rules.forecast_settings == self._rules.forecast_settings:
            self._outdated |= self._any_returns(rules.roster.tenants, tenants)
            self._forecaster = state.rearranged(self._forecaster, tenants, rules.roster.tenants, rules.named_crossings)
            self._outdated |= self._forecaster.rerouted
        else:
            self._learnt_until = None
        if self._learnt_until is None or rules.roster.tenants != tenants:
            self._fit = self._relearning = None
        elif self._forecaster.rerouted or rules.named_crossings.keys() != self._rules.named_crossings.keys():
            self._relearning = None  # it was learning the old links
        self._rules = rules

    def _start_over(self, running: Period) -> datetime:
        """From the saved state if that is usable, or else from the latest stretch of history."""
        settings, saved = self._rules.forecast_settings, self._ledger.saved_forecaster()
        self._relearning, self._outdated = None, False

        def renamed(names: tuple[str, ...], previous_ids: Collection[str]) -> tuple[str, ...] | None:
            learnt = self._rules.roster.renames.apply_to_learnt(names, previous_ids)
            self._outdated = learnt is not None and self._any_returns(self._tenants, learnt)
            return learnt

        if saved:
            learnt_until, packed, revision = saved
            restored = None
            if learnt_until <= running.start:  # a state from the future, after the clock was set back, knows too much
                restored = state.restore(packed, settings, self._tenants, renamed, self._rules.named_crossings)
            if restored:
                self._forecaster, self._revision = restored, revision
                self._outdated |= restored.rerouted
                return learnt_until
        fresh = self._from_nothing(running)
        self._forecaster, self._revision, self._outdated = fresh.forecaster, fresh.revision, False
        return fresh.learnt_until

    def _from_nothing(self, running: Period) -> _Relearning:
        revision, _ = self._ledger.revised_since(0, running.length)
        latest = self._ledger.last_measured(running.length, before=running.start) or running
        forecaster = Forecaster(self._rules.forecast_settings, len(self._tenants), self._rules.named_crossings)
        return _Relearning(forecaster, latest.end - self._rules.settings.forecast.history, revision)

    def _any_returns(self, tenants: tuple[str, ...], learnt: tuple[str, ...]) -> bool:
        """Whether a tenant that the forecaster does not know has been in the ledger before."""
        newcomers = set(tenants).difference(learnt)
        return bool(newcomers) and not newcomers.isdisjoint(self._ledger.tenant_ids())

    def _notice_late_demand(self, running: Period, learnt_until: datetime) -> None:
        if not self._outdated:
            revision, oldest = self._ledger.revised_since(self._revision, running.length)
            if oldest is not None and oldest < learnt_until:
                self._outdated = True
            else:
                self._revision = revision
        if self._outdated and self._relearning is None:
            self._relearning = self._from_nothing(running)

    def _relearn(self, seconds: float) -> None:
        """Have the second forecaster learn for this long, and take it into use if it gets as far as the first."""
        second, stop_at = self._relearning, time.monotonic() + seconds
        if second is None or self._learnt_until is None:
            return
        for past in self._history(second.learnt_until, self._learnt_until):
            self._learn(second.forecaster, past)
            second.learnt_until = past.demand.period.end
            if second.learnt_until < self._learnt_until and time.monotonic() > stop_at:
                return
        second.forecaster.adopt_fit_of(self._forecaster)
        self._forecaster, self._revision = second.forecaster, second.revision
        self._relearning, self._outdated = None, False
        self._unsaved = math.inf

    def _learn(self, forecaster: Forecaster, past: _MeasuredPeriod) -> None:
        learn(forecaster, past.demand, past.portions, self._rules.expected_mbps, past.booked)
        measured = past.demand.known != Known.UNMEASURED  # also by a sample that is not learnt, as in a booking
        tenants = forecaster.tenants
        tenants.missed = count_missed(tenants.missed, measured, forecaster.never_measured, past.basis)

    def _history(self, since: datetime, until: datetime) -> Iterator[_MeasuredPeriod]:
        bookings: Bookings | None = None
        reservations = self._ledger.reservations(since, until)
        reservation = next(reservations, None)
        for demand in self._ledger.demand(self._rules.settings.schedule.period, since, until):
            while reservation and reservation.summary.period.start < demand.period.start:
                reservation = next(reservations, None)
            if reservation and reservation.summary.period == demand.period:
                aligned = Alignment(reservation.tenants, self._tenants)
                portions, basis = aligned(reservation.portions, 0), aligned(reservation.basis)
                booked = basis == Basis.BOOKED
            else:  # the period was missed, or its reservation is pruned, but the event took place all the same
                portions, basis = None, np.full(len(self._tenants), np.nan)
                bookings = bookings or Bookings(self._rules.settings, self._ledger.bookings())
                booked = bookings.mbps(demand.period, self._tenants) > 0
            yield _MeasuredPeriod(demand.onto(self._tenants), portions, basis, booked)

    def _keep_fitted(self, period: int) -> None:
        """Take the parameters of a fit that has ended, and start the next fit when it is due."""
        settings = self._rules.settings.forecast
        if self._fit and self._fit[1].done():
            (began, fit), self._fit = self._fit, None
            self._forecaster.adopt(began, fit.result())
            self._unsaved = math.inf
            log.info("fitted %d of %d tenants", np.isfinite(fit.result()[0]).sum(), len(self._tenants))
        history = None if self._fit else self._forecaster.fit_due(period, self._rules.refit_periods)
        if history is not None:
            self._fit = period, DaemonThreads().submit(fit_all, history, settings.fit_limit.total_seconds())


def learn(
    forecaster: Forecaster, demand: Demand, portions: Array | None, expected: Array, booked: Mask | None = None
) -> None:
    """Teach the forecaster one period. The demand's tenants must be in the forecaster's order."""
    mbps = demand.credible_mbps(peak=forecaster.settings.peak)
    if booked is not None:
        mbps = np.where(booked, np.nan, mbps)
    lower_bounds = demand.known == Known.LOWER_BOUND
    # A new tenant's forecast is its expected demand, and a lower bound must not take that down either.
    mbps = np.where(lower_bounds & forecaster.never_measured & (mbps < expected), np.nan, mbps)
    forecaster.observe(demand.period.index, mbps, portions, lower_bounds)


def count_missed(missed: Array, measured: Mask, never_measured: Mask, committed_basis: Array) -> Array:
    """Each tenant's missed periods since its last sample, after one more period. It is saved with the forecaster.

    Missing demand is not zero demand, so the time since the last sample proves nothing. A period counts as *missed*
    only if the tenant had a reservation in it, and the samples of other tenants show that the source worked. An outage
    of the source, a stopped controller and imported history therefore never count.

    `committed_basis` is from that period's reservation, and NaN for a tenant that had none.
    """
    was_let_go = committed_basis == Basis.LET_GO
    awaited = ~never_measured & ~np.isnan(committed_basis)
    share_measured = measured.sum() / max((measured | (awaited & ~was_let_go)).sum(), 1)
    # A fault that hides most tenants slows the count. It does not stop it, since most may really have left.
    missed = missed + awaited * min(share_measured / _WORKING_SHARE, 1.0)
    # History that is learnt anew may begin after a tenant's last sample. That must not make it a new tenant.
    missed = np.where(was_let_go & never_measured, np.inf, missed)
    return np.where(measured, 0.0, missed)


def let_go(forecast: Forecast, missed: Array, limit: float | None) -> Forecast:
    """Expect nothing of the tenants that have missed `limit` periods. With no limit, nobody is let go.

    They keep their portions, which now cost nothing. So they are treated like idle tenants when their traffic returns.
    """
    if limit is None:
        return forecast
    gone = (missed >= limit) & np.isin(forecast.basis, (Basis.STALE, Basis.NO_HISTORY))
    if not gone.any():
        return forecast
    return replace(
        forecast,
        mean=np.where(gone, 0.0, forecast.mean),
        factors=np.where(gone[:, None], 0.0, forecast.factors),
        diagonal=np.where(gone, 0.0, forecast.diagonal),
        basis=np.where(gone, Basis.LET_GO, forecast.basis),
    )
