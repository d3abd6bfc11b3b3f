"""Win the lead of a pool through the ledger, and keep it. On SQLite there is only ever one candidate.

A controller is *able* if it could run a round, which takes the broker. The lead goes to an able one if there is any:

    a standby that is able       asks for the lead, and keeps an offer standing in the ledger
    a standby that is not        asks for the lead only while no offer stands: fallbacks are better than nothing
    a leader that is not able    gives up the lead once an offer has stood for a while, and otherwise carries on

The offer is a row in `leaders` under a name that no pool can have, so it needs no table of its own, and a controller
that knows no offers ignores it. All standbys of a pool renew the same row. It expires by the database's clock.
"""

import asyncio
import contextlib
import hashlib
import logging
import math
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial
from typing import Protocol

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql

from bandmarket_protocol.connection import LONGEST_RETRY_SECONDS
from bandmarket_runtime.logs import Outage
from bandmarket_runtime.tasks import background
from controller.ledger import fencing
from controller.ledger.client import FAILURES
from controller.ledger.database import Database
from controller.ledger.schema import leaders
from controller.ledger.store import Ledger
from controller.worker import Worker

_RENEWALS_PER_TERM = 5
_OFFER_TERMS = 0.6  # an offer outlasts two lost renewals, and has lapsed before a leader would act on it
# When the broker restarts, the leader must have the time to reconnect, even if a standby is back first.
_LEAST_PATIENCE_SECONDS = LONGEST_RETRY_SECONDS + 1

_NOW_MS = sa.cast(1000 * sa.extract("epoch", sa.func.clock_timestamp()), sa.BigInteger)

log = logging.getLogger(__name__)


class Candidate(Protocol):
    """What the election needs of a controller that waits for the lead."""

    @property
    def able(self) -> bool: ...

    def begin(self) -> None:
        """The lead was not to be had at once."""


class Election:
    """Owns this controller's term as leader, and renews it in the background. `fencing` stores the term."""

    def __init__(self, database: Database, pool: str, term_seconds: float) -> None:
        self.outage = Outage(log, "the election")
        self.interval = term_seconds / _RENEWALS_PER_TERM
        self._database = database
        self._shared = database.file is None  # PostgreSQL, on which other controllers may want the lead
        self._pool = pool
        self._term = term_seconds
        self._worker = Worker("the election")
        self._sure_until = -math.inf

    def sure(self) -> bool:
        """Whether nobody else can have taken over. False after a pause or an outage, until the next renewal."""
        return asyncio.get_running_loop().time() < self._sure_until

    @contextlib.asynccontextmanager
    async def won(self, candidate: Candidate) -> AsyncIterator[Ledger]:
        """Wait for the lead, and yield the ledger to write with. Losing it ends the block with DeposedError."""
        fence = await self._win(candidate)
        try:
            async with background(election=self._renew(fence)):
                yield Ledger(self._database, self._pool, fence)
        finally:
            self._sure_until = -math.inf
            with contextlib.suppress(*FAILURES):  # so that a standby need not wait
                await self._worker.run(lambda: fencing.extend(self._database, self._pool, fence, 0), 2)

    async def give_way(self, failing: Callable[[], bool], confirmed: Callable[[], Awaitable[bool]]) -> None:
        """Runs beside a leader, and raises DeposedError when a standby should lead instead.

        `failing` says whether the leader is without its broker, and `confirmed` whether a new connection fails too.
        A standby's offer rests on no more than that, so two controllers with one fault never pass the lead to and fro.
        """
        clock, worker = asyncio.get_running_loop().time, Worker("looking for a standby")
        patience, since = max(self._term, _LEAST_PATIENCE_SECONDS), clock()
        while self._shared:
            await asyncio.sleep(self.interval)
            offered = False
            if failing():
                with contextlib.suppress(*FAILURES):  # the renewals report that
                    offered = await worker.run(lambda: _offer_stands(self._database, self._pool), self._term)
            if not offered:
                since = clock()
            elif clock() - since >= patience:
                if await confirmed():
                    raise fencing.DeposedError(
                        f"handing pool {self._pool!r} to a standby that can reach the broker, as this controller cannot"
                    )
                since = clock()

    def _claim(self, able: bool) -> int | None:
        if self._shared and not able and _offer_stands(self._database, self._pool):
            return None
        fence = fencing.claim(self._database, self._pool, self._term)
        if self._shared and able and fence is None:
            _make_offer(self._database, self._pool, _OFFER_TERMS * self._term)
        return fence

    async def _win(self, candidate: Candidate) -> int:
        waiting = False
        while True:
            asked = asyncio.get_running_loop().time()
            try:
                fence = await self._worker.run(partial(self._claim, candidate.able), 2 * self._term)
            except FAILURES as error:
                self.outage.failed(error)
            else:
                self.outage.worked()
                if fence is not None:
                    self._sure_until = asked + self._term if self._shared else math.inf
                    log.info("leading pool %r with the fencing number %d", self._pool, fence)
                    return fence
                if not waiting:
                    log.info("standing by: another controller leads pool %r", self._pool)
                waiting = True
            if self._shared:
                candidate.begin()
            await asyncio.sleep(self.interval)

    async def _renew(self, fence: int) -> None:
        while self._shared:
            await asyncio.sleep(self.interval)
            asked = asyncio.get_running_loop().time()
            try:
                await self._worker.run(
                    lambda: fencing.extend(self._database, self._pool, fence, self._term), self._term
                )
            except fencing.DeposedError:
                raise
            except FAILURES as error:
                self.outage.failed(error)
            else:
                self.outage.worked()
                self._sure_until = asked + self._term


def _make_offer(database: Database, pool: str, seconds: float) -> None:
    """Only on PostgreSQL, like `_offer_stands`: SQLite has no standby."""
    expiry = {"expires_at": _NOW_MS + round(1000 * seconds)}
    with database.writing() as connection:
        connection.execute(
            postgresql.insert(leaders).values(pool=_offer_name(pool), fence=0, **expiry).on_conflict_do_nothing()
        )
        connection.execute(leaders.update().filter_by(pool=_offer_name(pool)).values(expiry))


def _offer_stands(database: Database, pool: str) -> bool:
    with database.reading() as connection:
        return bool(connection.scalar(sa.select(leaders.c.expires_at > _NOW_MS).filter_by(pool=_offer_name(pool))))


def _offer_name(pool: str) -> str:
    """A digest, since a pool's name may already fill the column."""
    return f"standby/{hashlib.sha256(pool.encode()).hexdigest()[:32]}"
