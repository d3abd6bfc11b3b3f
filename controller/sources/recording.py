"""Stores measured demand, and scores the reservations that it falls under.

Both happen in one transaction, so a period's score always agrees with its stored demand, however late that arrives.

Prometheus and imports replace what is stored, so repeating them does no harm. Reports and the shaper's samples are
added to it, and each must be added exactly once. They take two steps:

    UnstoredDemand   adds them up in memory, by period, until a cycle takes them
    Batches          numbers each period's samples, and writes them

A write that fails may have been stored all the same. So it is repeated unchanged and in order, and the ledger knows
the number of the last batch that it took.
"""

import itertools
import logging
import uuid
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from bandmarket_shaper.samples import ShaperSample
from controller.ledger.client import FAILURES, LedgerClient
from controller.ledger.database import LedgerError
from controller.ledger.store import Ledger, Transaction
from controller.model.demand import Demand, ShaperTotals
from controller.model.period import Period
from controller.model.roster import Renames

OLDEST_PERIODS = 144  # a report that is older is dropped
MOST_PERIODS = 2 * OLDEST_PERIODS  # that wait here while the ledger is away; the oldest give way

ATTEMPTS = 5
"""A batch is given up when a ledger that takes other writes has refused it this often."""

log = logging.getLogger(__name__)


def record_demand(ledger: Ledger, demands: Iterable[Demand], *, peak: bool, replace: bool = False) -> None:
    """Add to the stored samples or, with `replace`, take their place. `peak` scores a period by its peak."""
    with ledger.transaction() as transaction:
        for demand in demands:
            _add_and_score(transaction, demand, peak=peak, replace=replace)


def import_demand(ledger: Ledger, demands: Iterable[Demand], *, peak: bool = False) -> None:
    """Store history in place of what is there, and have the forecaster learn it all anew."""
    with ledger.transaction() as transaction:
        for demand in demands:
            _add_and_score(transaction, demand, peak=peak, replace=True)
        transaction.forget_forecaster()


def _add_and_score(transaction: Transaction, demand: Demand, *, peak: bool, replace: bool) -> None:
    stored = transaction.add_demand(demand, replace=replace)
    reservation = transaction.reservation(demand.period)
    if reservation:
        realised_mbps, delivery, links_mbps = reservation.score(stored, peak=peak)
        transaction.set_score(demand.period, realised_mbps, delivery, links_mbps)


class UnstoredDemand:
    """The agents' reports and the shaper's samples are added up here, by period, until the `Observer` takes them."""

    def __init__(self, length: timedelta) -> None:
        self.length = length
        self._periods: dict[Period, Demand] = {}

    def at(self, instant: datetime, tenants: tuple[str, ...]) -> Demand:
        """The demand of that instant's period, to add samples to. Its first rows are `tenants`, in that order."""
        period = Period.containing(instant, self.length)
        demand = self._periods.get(period)
        if demand is None:
            demand = Demand.unmeasured(period, tenants)
        elif demand.tenants is not tenants and demand.tenants[: len(tenants)] != tenants:  # after a reload
            demand = demand.joined(Demand.unmeasured(period, tenants), replace=False)
        self._keep(demand)
        return demand

    def add_shaper_sample(self, sample: ShaperSample, ended: datetime) -> None:
        demand = self.at(ended - timedelta(seconds=sample.seconds / 2), sample.tenants)
        totals = demand.shaper
        if totals is None:  # the period's first sample
            totals = ShaperTotals.empty(len(demand.tenants))
            self._keep(replace(demand, shaper=totals))
        totals.add(sample)

    def rename(self, renames: Renames) -> None:
        for period, demand in self._periods.items():
            self._periods[period] = replace(demand, tenants=renames.apply(demand.tenants))

    def take(self) -> list[Demand]:
        taken, self._periods = list(self._periods.values()), {}
        return taken

    def _keep(self, demand: Demand) -> None:
        self._periods[demand.period] = demand
        if len(self._periods) > MOST_PERIODS:
            del self._periods[min(self._periods)]


@dataclass
class _Batch:
    """The samples of one period, so that a period that cannot be stored costs no other."""

    number: int
    demand: Demand
    reported: dict[str, float] | None = None
    refusals: int = 0
    stored: bool = False


class Batches:
    """Owns the samples that have left `UnstoredDemand` and are not known to be stored. The `Observer` calls it."""

    def __init__(self, client: LedgerClient) -> None:
        self._client = client
        self._writer = uuid.uuid4().hex
        self._numbers = itertools.count()
        self._waiting: list[_Batch] = []

    def add(self, demands: list[Demand], reported: dict[str, float]) -> None:
        """`reported` is the time of each tenant's latest sample so far. It is stored with the last of `demands`."""
        for demand in sorted(demands, key=lambda demand: demand.period):
            self._waiting.append(_Batch(next(self._numbers), demand))
        if demands and reported:
            self._waiting[-1].reported = reported

    def rename(self, renames: Renames) -> None:
        for batch in self._waiting:
            batch.demand = replace(batch.demand, tenants=renames.apply(batch.demand.tenants))

    async def store(self, *, peak: bool) -> bool:
        """Returns whether nothing is left waiting."""
        batches = [batch for batch in self._waiting if not batch.stored]
        ledger_worked = self._client.outage.reason is None
        failure = None
        try:
            if batches:
                await self._client.call(lambda ledger: self._write(ledger, batches, peak))
        except FAILURES as error:
            failure = error
        self._waiting = [batch for batch in self._waiting if not batch.stored]
        if self._waiting and ledger_worked and isinstance(failure, LedgerError):
            self._refused(failure)
        return not self._waiting

    def _refused(self, error: LedgerError) -> None:
        first = self._waiting[0]
        first.refusals += 1
        if first.refusals >= ATTEMPTS:
            log.error("gave up storing samples of %s: %s", first.demand.period, error)
            del self._waiting[0]

    def _write(self, ledger: Ledger, batches: list[_Batch], peak: bool) -> None:
        for batch in batches:
            try:
                with ledger.transaction() as transaction:
                    if transaction.claim_batch(self._writer, batch.number, batch.reported):  # else it has this one
                        _add_and_score(transaction, batch.demand, peak=peak, replace=False)
            except ValueError as error:
                raise LedgerError(f"the stored row of {batch.demand.period} is damaged: {error}") from error
            batch.stored = True
