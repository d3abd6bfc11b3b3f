"""A controller: it stands by until it wins its pool, leads it, and stands by again if it loses it.

`leader` is what it does while it leads, and `standby` what it does meanwhile.
"""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Callable
from datetime import datetime
from pathlib import Path

from msgspec import structs

from bandmarket_protocol.broker import Broker, check_broker
from bandmarket_runtime import process
from bandmarket_runtime.config import check_unchanged
from bandmarket_runtime.endpoints import Address
from bandmarket_runtime.errors import UserError
from bandmarket_runtime.process import Hangups
from bandmarket_runtime.tasks import attempt, background
from controller.config import Config, load
from controller.leader import Leader
from controller.ledger.database import Database
from controller.ledger.election import Election
from controller.ledger.fencing import DeposedError
from controller.ledger.store import Ledger
from controller.model.period import utc_now
from controller.model.roster import Roster
from controller.model.rules import PoolRules
from controller.monitoring.metrics import Metrics
from controller.monitoring.server import serving
from controller.monitoring.snapshot import Snapshot
from controller.standby import Standby

_LEDGER_ACCESS = ("ledger.url", "ledger.password_file", "ledger.password_env", "ledger.takeover")
_NEED_RESTART = ("pool.name", "schedule", "broker", *_LEDGER_ACCESS, "http.listen")

log = logging.getLogger(__name__)


class Controller:
    """Owns what outlasts a term as leader: the configuration, the election and the metrics. `started` makes one."""

    def __init__(self, config: Config, broker: Broker, database: Database, now: Callable[[], datetime]) -> None:
        self.config = config
        self.rules = PoolRules(config)
        self.broker = broker
        self.ledger = Ledger(database, config.pool.name)
        """For reading. A leader writes through one that carries its fencing number."""
        self.ledger.follow(self.rules.roster.renames)
        self.metrics = Metrics(config.pool.name, self.snapshot)
        self.leader: Leader | None = None
        self.address: Address | None = None
        self._election = Election(database, config.pool.name, config.takeover_seconds)
        self._standby = Standby(broker, self.ledger, lambda: self.rules, now, self._election.interval)
        self._now = now
        self._reload_error: str | None = None

    async def run(self) -> None:
        while True:
            if deposed := await attempt(self._lead(), DeposedError):
                log.warning("%s", deposed)

    async def _lead(self) -> None:
        async with self.leading() as leader:
            give_way = self._election.give_way(lambda: bool(leader.gateway.problem), self._broker_is_unreachable)
            async with background(give_way=give_way):
                await leader.run()

    async def _broker_is_unreachable(self) -> bool:
        async def connect() -> None:
            await check_broker(self.broker)

        return await attempt(connect(), UserError) is not None

    @contextlib.asynccontextmanager
    async def leading(self) -> AsyncIterator[Leader]:
        async with background(standby=self._standby.run()), self._election.won(self._standby) as ledger:
            self._standby.end()
            self.leader = Leader(
                self.config, self.rules, self.broker, ledger, self.metrics, self._now, self._election.sure
            )
            try:
                async with self.leader.connected():
                    yield self.leader
            finally:
                self.leader = None

    async def reload(self, config_file: Path) -> str | None:
        """Take up a changed file before the next cycle. A bad one changes nothing, and the reason is returned."""
        try:
            config = await asyncio.to_thread(load, config_file)
            rules = await asyncio.to_thread(PoolRules, config)
            config.check_secrets()
            check_unchanged(self.config, config, *_NEED_RESTART)
            if config.has_agents and self.broker.url is None:
                raise UserError("the pool's first agent needs a restart, which starts the embedded broker")
        except UserError as error:
            self._reload_error = str(error)
            log.error("kept the running configuration: %s", error)
        else:
            known = self.config.all_warnings()
            for warning in config.all_warnings():
                if warning not in known:
                    log.warning("%s", warning)
            _warn_of_dropped_ids(self.rules.roster, rules.roster)
            self.ledger.follow(rules.roster.renames)
            self.config, self.rules, self._reload_error = config, rules, None
            if self.leader:
                await self.leader.reconfigure(config, rules)
            log.info("reloaded %s: %d tenants", config_file, len(config.tenants))
        return self._reload_error

    def snapshot(self) -> Snapshot:
        leader, standby, now = self.leader, self._standby, self._now()
        own = {"ledger": self._election.outage.reason, "configuration": self._reload_error}
        problems = {part: reason for part, reason in own.items() if reason} | (leader or standby).problems()
        latest, unhealthy = (leader.recent.latest, leader.health()) if leader else (standby.latest, [])
        unready = [f"the {part} is failing" for part in ("broker", "ledger") if part in problems]
        if leader and (latest is None or latest.summary.period.end <= now):
            unready.append("no reservation is in force")
        if not (leader or unready or (standby.has_read and standby.able)):
            unready.append("this controller is still starting")
        say_throttled = leader.cycle.observer.reports.all_say_throttled if leader else None
        return Snapshot(
            now=now,
            config=self.config,
            roster=self.rules.roster,
            leading=leader is not None,
            latest=latest,
            online=frozenset(leader.gateway.online if leader else standby.answering),
            problems=problems,
            unhealthy=unhealthy,
            unready=unhealthy + unready,
            warnings=self.config.warnings(reports_say_throttled=say_throttled),
            notices=leader.cycle.notices.standing if leader else {},
            shaper=leader.enforcers.shaper_state if leader else None,
        )


def _warn_of_dropped_ids(before: Roster, after: Roster) -> None:
    """At a second rename, it is easy to overwrite the first previous id rather than add to it."""
    current_id = after.renames.current_id
    for old, tenant in before.renames.current_id.items():
        today = current_id.get(tenant, tenant)
        if today in after.position and old not in current_id and old not in after.position:
            log.warning("%r has left the previous_ids of %r, so its periods are now billed apart", old, today)


@contextlib.asynccontextmanager
async def started(config: Config, now: Callable[[], datetime] = utc_now) -> AsyncIterator[Controller]:
    """A controller with its ledger open and its listeners up."""
    config.check_secrets()
    async with contextlib.AsyncExitStack() as stack:
        database = Database(config.ledger, config.takeover_seconds, primary=True)
        stack.callback(database.close)
        stack.enter_context(database.exclusive(config.pool.name))
        listener = stack.enter_context(Address.parse(config.http.listen).listen("http.listen"))
        broker = config.broker
        if broker.url is None and config.has_agents:
            from controller.mqtt.embedded_broker import embedded_broker  # slow to import, and unused in production

            url = await stack.enter_async_context(embedded_broker(Address.parse(broker.listen)))
            broker = structs.replace(broker, url=url)
        database.upgrade()

        controller = Controller(config, broker, database, now)
        controller.address = Address(*listener.getsockname()[:2])
        await stack.enter_async_context(serving(listener, controller.snapshot, controller.metrics, controller.ledger))
        log.info("pool %r, on http://%s; tenants: %d", config.pool.name, controller.address, len(config.tenants))
        for warning in config.all_warnings():
            log.warning("%s", warning)
        yield controller


async def serve(config_file: Path) -> None:
    hangups = Hangups()

    async def reload_when_asked(controller: Controller) -> None:
        async def reload() -> None:
            if refusal := await controller.reload(config_file):
                raise UserError(refusal)

        while True:
            await hangups.handle(reload)

    async with (
        started(load(config_file)) as controller,
        background(reload=reload_when_asked(controller)),
        process.ready(lambda: not controller.snapshot().unhealthy),
    ):
        try:
            await controller.run()
        finally:
            log.info("stopping")
