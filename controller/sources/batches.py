"""Demand on its way into the ledger, where each sample must be added exactly once.

A write that fails may have been stored all the same. So it is repeated unchanged and in order, and the ledger knows
the number of the last one that it took.
"""

import itertools
import logging
import uuid
from dataclasses import dataclass, replace

from controller.ledger.client import FAILURES, LedgerClient
from controller.ledger.database import LedgerError
from controller.ledger.store import Ledger
from controller.model.demand import Demand
from controller.model.roster import Renames
from controller.sources.recording import record_once

ATTEMPTS = 5
"""A batch is given up when a ledger that takes other writes has refused it this often."""

log = logging.getLogger(__name__)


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
                record_once(ledger, self._writer, batch.number, batch.demand, batch.reported, peak=peak)
            except ValueError as error:
                raise LedgerError(f"the stored row of {batch.demand.period} is damaged: {error}") from error
            batch.stored = True
