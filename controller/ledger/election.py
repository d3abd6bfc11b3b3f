"""Win the lead of a pool through the ledger, and keep it. On SQLite there is only ever one candidate."""

import asyncio
import contextlib
import logging
import math
from collections.abc import AsyncIterator

from bandmarket_runtime.logs import Outage
from bandmarket_runtime.process import background
from controller.ledger import fencing
from controller.ledger.database import Database, LedgerError
from controller.ledger.store import Ledger
from controller.worker import Worker

_RENEWALS_PER_TERM = 5

log = logging.getLogger(__name__)


class Election:
    """Owns this controller's term as leader, and renews it in the background. `fencing` has the SQL."""

    def __init__(self, database: Database, pool: str, term_seconds: float) -> None:
        self.outage = Outage(log, "the election")
        self._database = database
        self._pool = pool
        self._term = term_seconds
        self._worker = Worker("the election")
        self._sure_until = -math.inf

    def sure(self) -> bool:
        """Whether nobody else can have taken over. False after a pause or an outage, until the next renewal."""
        return asyncio.get_running_loop().time() < self._sure_until

    @contextlib.asynccontextmanager
    async def won(self) -> AsyncIterator[Ledger]:
        """Wait for the lead, and yield the ledger to write with. Losing it ends the block with DeposedError."""
        fence = await self._win()
        try:
            async with background(election=self._renew(fence)):
                yield Ledger(self._database, self._pool, fence)
        finally:
            self._sure_until = -math.inf
            with contextlib.suppress(LedgerError, TimeoutError):  # so that a standby need not wait
                await self._worker.run(lambda: fencing.extend(self._database, self._pool, fence, 0), 2)

    async def _win(self) -> int:
        waiting = False
        while True:
            asked = asyncio.get_running_loop().time()
            try:
                fence = await self._worker.run(
                    lambda: fencing.claim(self._database, self._pool, self._term), 2 * self._term
                )
            except (LedgerError, TimeoutError) as error:
                self.outage.failed(error)
            else:
                self.outage.worked()
                if fence is not None:
                    self._sure_until = math.inf if self._database.file else asked + self._term
                    log.info("leading pool %r with the fencing number %d", self._pool, fence)
                    return fence
                if not waiting:
                    log.info("standing by: another controller leads pool %r", self._pool)
                waiting = True
            await asyncio.sleep(self._term / _RENEWALS_PER_TERM)

    async def _renew(self, fence: int) -> None:
        while self._database.file is None:
            await asyncio.sleep(self._term / _RENEWALS_PER_TERM)
            asked = asyncio.get_running_loop().time()
            try:
                await self._worker.run(
                    lambda: fencing.extend(self._database, self._pool, fence, self._term), self._term
                )
            except fencing.DeposedError:
                raise
            except (LedgerError, TimeoutError) as error:
                self.outage.failed(error)
            else:
                self.outage.worked()
                self._sure_until = asked + self._term
