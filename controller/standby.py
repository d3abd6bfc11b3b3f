"""Standing by: follow the leader's reservations in the ledger, and know whether the broker can be reached.

`leader` is the other state of a controller. `ledger.election` decides between the two.
"""

import asyncio
import logging
from collections.abc import Callable
from datetime import datetime

from bandmarket_protocol.broker import Broker, connection_to
from bandmarket_protocol.connection import Connection
from bandmarket_runtime.logs import Outage
from bandmarket_runtime.tasks import background
from controller.ledger.client import FAILURES
from controller.ledger.store import Ledger
from controller.model.period import Period
from controller.model.reservation import Reservation
from controller.model.roster import realign
from controller.model.rules import PoolRules
from controller.worker import Worker

_READ_SECONDS = 5.0

log = logging.getLogger(__name__)


class Standby:
    """Owns a connection to the broker and a copy of the latest reservation, from each `begin` to the next `end`.

    The connection has no will, publishes nothing and subscribes to nothing, so no agent or leader notices it.
    """

    def __init__(
        self, broker: Broker, ledger: Ledger, rules: Callable[[], PoolRules], now: Callable[[], datetime], every: float
    ) -> None:
        """`every` is the number of seconds between two looks at the ledger."""
        self.latest: Reservation | None = None
        self.answering: frozenset[str] = frozenset()
        """The agents that answered in the round of `latest`. Only the leader knows who is online now."""
        self.has_read = False
        self._broker = broker
        self._ledger = ledger
        self._rules = rules
        self._now = now
        self._every = every
        self._worker = Worker("reading the leader's reservation")
        self._outage = Outage(log, "following the leader in the ledger")
        self._connection: Connection | None = None
        self._read_for: object = None  # the rules and the newest commit when `latest` was read
        self._begun, self._ended = asyncio.Event(), asyncio.Event()

    def begin(self) -> None:
        self._begun.set()

    def end(self) -> None:
        """Returns at once: hanging up on a silent broker takes seconds, which a new leader cannot spare."""
        self._begun.clear()
        self._ended.set()
        self._connection, self.has_read = None, False

    @property
    def able(self) -> bool:
        """Whether this controller could run a round now."""
        return not self._rules().roster.agents or bool(self._connection and self._connection.connected)

    def problems(self) -> dict[str, str]:
        broker = self._connection.problem if self._connection and not self.able else None
        return {part: why for part, why in {"broker": broker, "ledger": self._outage.reason}.items() if why}

    async def run(self) -> None:
        while True:
            await self._begun.wait()
            self._ended.clear()
            async with background(broker=self._stay_connected(), ledger=self._follow()):
                await self._ended.wait()

    async def _stay_connected(self) -> None:
        while not self._rules().roster.agents:  # noqa: ASYNC110 (until a reload brings one, there may be no broker)
            await asyncio.sleep(self._every)
        self._connection = connection_to(
            self._broker,
            f"bandmarket-{self._rules().settings.pool.name}-standby",
            subscriptions=[],
            will=None,
            on_message=lambda _: None,
            on_change=lambda _: None,
        )
        await self._connection.run()

    async def _follow(self) -> None:
        while True:
            try:
                await self._read(self._rules())
            except FAILURES as error:
                self._outage.failed(error)
            else:
                self._outage.worked()
                self.has_read = True
            await asyncio.sleep(self._every)

    async def _read(self, rules: PoolRules) -> None:
        """The tenants' columns are large, so they are read only for a new reservation, or after a reload."""
        until = Period.containing(self._now(), rules.settings.schedule.period).shifted(1).end
        newest = await self._worker.run(lambda: self._ledger.summaries(until=until, last=1), _READ_SECONDS)
        wanted = (rules, [(summary.period, summary.fence) for summary in newest])
        if wanted == self._read_for:
            return
        latest = await self._worker.run(lambda: self._ledger.latest(until), _READ_SECONDS)
        self.latest, self.answering, self._read_for = latest, frozenset(), wanted
        if latest:
            answered = realign(latest.answered.astype(float), latest.tenants, rules.roster.tenants, 0) > 0
            agents = zip(rules.roster.agent_of, answered.tolist(), strict=True)
            self.answering = frozenset(agent for agent, did in agents if agent and did)
