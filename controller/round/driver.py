"""Drives a round on the real clock.

Large rounds compute in a thread, so the event loop keeps reading meanwhile. Whatever that computation does,
be it slow or broken, the round ends by its deadline with the best decision so far.
"""

import asyncio
import logging
import secrets
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial

from bandmarket_protocol.messages import Billing, Quote, Reply
from bandmarket_runtime.arrays import Array, Indices
from bandmarket_runtime.process import collection_paused
from bandmarket_runtime.tasks import at_most
from controller.model.roster import Roster
from controller.model.rules import Outcome
from controller.mqtt.gateway import Gateway
from controller.round.machine import Round
from controller.worker import Worker
from pricing.negotiation import Negotiation
from pricing.network import Network
from pricing.provider import solver_for

# A thread takes several times as long while replies pour in, since it must wait for the interpreter after each array
# operation. So a repricing that is over in a few tens of milliseconds stays on the loop. A capacity makes it slower.
_THREADED_TENANTS, _THREADED_UNDER_CAPACITY = 20_000, 3000
_GIVE_UP = 0.98  # of the deadline

log = logging.getLogger(__name__)


async def negotiate(
    gateway: Gateway,
    negotiation: Negotiation,
    roster: Roster,
    deadline: timedelta,
    now: datetime,
    count_dropped: Callable[[str, int], None],
    billing: Callable[[Indices], Billing] | None = None,
    silent_periods: Array | None = None,
) -> Outcome:
    """Run one round with the agents that are online."""
    seconds = deadline.total_seconds()
    round_ = Round(
        secrets.token_hex(8),
        negotiation,
        roster,
        online=gateway.online,
        now=asyncio.get_running_loop().time(),
        deadline=seconds,
        expires_at=now + deadline,
        billing=billing,
        silent_periods=silent_periods,
    )
    driver = RoundDriver(round_, gateway.send_quote, seconds, threaded=_reprices_slowly(negotiation.market.network))
    try:
        with gateway.listening(driver), collection_paused():
            return await driver.run()
    finally:
        for reason, count in round_.dropped.copy().items():  # a copy, since its thread may still be at work
            count_dropped(reason, count)


def _reprices_slowly(network: Network) -> bool:
    """A solver that is too slow for the event loop with standing orders alone is no quicker with answers."""
    many = _THREADED_UNDER_CAPACITY if network.has_capacity else _THREADED_TENANTS
    return network.tenants >= many or not solver_for(network).clears_at_once


class RoundDriver:
    """Queues what the gateway hears, and hands it to the round between two of its steps, never during one."""

    def __init__(self, round_: Round, send: Callable[[str, Quote], None], deadline: float, *, threaded: bool) -> None:
        self._round = round_
        self._send = send
        self._worker = Worker("the round") if threaded else None
        self._clock = asyncio.get_running_loop().time
        self._ends_at = self._clock() + _GIVE_UP * deadline
        self._events: list[Callable[[float], None]] = []
        self._news = asyncio.Event()

    def receive(self, agent: str, reply: Reply) -> None:
        self._note(partial(self._round.receive, agent, reply))

    def set_online(self, agent: str, online: bool) -> None:
        self._note(partial(self._round.set_online, agent, online))

    async def run(self) -> Outcome:
        try:
            async with asyncio.timeout_at(self._ends_at):
                while self._round.outcome is None:
                    await self._step()
        except TimeoutError:
            pass
        except Exception as error:  # the period needs its reservation all the same
            log.exception("the round failed, and ends with its best decision so far")
            return replace(self._round.conclusion(), reason=f"the round failed ({error}); took the best so far")
        return self._round.outcome or self._round.conclusion()

    def _note(self, event: Callable[[float], None]) -> None:
        self._events.append(event)
        self._news.set()

    async def _step(self) -> None:
        events, self._events, now = self._events, [], self._clock()
        for event in events:
            event(now)
        if now < self._round.wake_at:
            self._news.clear()
            await at_most(self._round.wake_at - self._clock(), self._news.wait())
            return
        advance = partial(self._round.advance, now)
        if self._worker and self._round.reprices(now):
            quotes = await self._worker.run(advance, None)
        else:
            quotes = advance()
        for agent, quote in quotes:
            self._send(agent, quote)
        await asyncio.sleep(0)  # the next burst may be due at once, and replies must get their turn
