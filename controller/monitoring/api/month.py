"""The status document's part about the month so far.

That is the operator's revenue, and in a small pool it is a tenant's bill, so it counts as tenants' data.
"""

import contextlib
from datetime import timedelta
from decimal import Decimal

from controller.billing.bills import MixedCurrenciesError, MonthSoFar
from controller.ledger.database import LedgerError
from controller.ledger.store import Ledger
from controller.model.period import Period
from controller.monitoring.api.documents import Document
from controller.monitoring.snapshot import Snapshot
from controller.worker import Worker

_WAIT_SECONDS = 0.5  # after that, the status goes out with the last figures while the reading goes on
_FRESH_FOR = timedelta(seconds=30)


class MonthCache:
    """Remembers the month so far between requests, so that most of them do not touch the ledger."""

    def __init__(self, ledger: Ledger) -> None:
        self._month = MonthSoFar(ledger)
        self._worker = Worker("adding up the month")
        self._known = _no_month("the month is still being added up")
        self._known_at: Snapshot | None = None

    async def document(self, snapshot: Snapshot, *, trusted: bool) -> Document:
        if not trusted:
            return _no_month("it needs the same access as tenants' data")
        if not self._is_fresh(snapshot):
            with contextlib.suppress(TimeoutError):
                await self._worker.run(lambda: self._refresh(snapshot), _WAIT_SECONDS)
        return self._known

    def _is_fresh(self, snapshot: Snapshot) -> bool:
        then = self._known_at
        if then is None or then.config is not snapshot.config or then.latest is not snapshot.latest:
            return False
        running = Period.containing(then.now, then.config.schedule.period)
        return then.now <= snapshot.now < min(then.now + _FRESH_FOR, running.end)

    def _refresh(self, snapshot: Snapshot) -> None:
        try:
            heading = self._month.bill(snapshot.config, snapshot.now).heading()
        except (LedgerError, MixedCurrenciesError) as error:
            self._known = _no_month(str(error))
        else:
            month = {name: float(value) if isinstance(value, Decimal) else value for name, value in heading.items()}
            self._known = {"month_so_far": month, "month_so_far_reason": None}
        self._known_at = snapshot


def _no_month(reason: str) -> Document:
    return {"month_so_far": None, "month_so_far_reason": reason}
