"""Stands in for the demo's agents, and is light enough that a round with it measures the controller.

Each agent has its own connection, will, presence, subscriptions and usage, as a real one does, and its answers to a
ladder are the real ones. The saving is that grants are acknowledged unread, and that all the quotes which arrive
together are answered in one call of numpy.

With a number n as its argument, every n-th agent drops its connection at the first quote of every second round.
"""

import asyncio
import functools
import itertools
import sys
from collections import defaultdict
from collections.abc import Callable, Mapping
from datetime import datetime
from typing import cast

import numpy as np

from bandmarket.offline.demo import fleet
from bandmarket_protocol.messages import Presence, Quote, Reply, Usage, decode, encode
from bandmarket_protocol.topics import Topics
from bandmarket_runtime import process
from benchmarks.light_mqtt import LightClient, publication
from tenant_agent.core import AgentCore
from tenant_agent.responder import Responder
from tenant_agent.utilities import Utility

COMMAND = (sys.executable, "-m", "benchmarks.light_fleet")


class LightAgent:
    """Has as much of `AgentCore` as `fleet.serve` calls."""

    def __init__(
        self,
        crowd: "Crowd",
        name: str,
        utilities: Mapping[str, Utility],
        *,
        broker: str,
        pool: str,
        now: Callable[[], datetime],
    ) -> None:
        self._crowd, self._name, self._broker, self._now = crowd, name, broker, now
        topics = Topics(pool)
        self._quote, self._reply, self._grant, self._usage, self._presence = (
            topics.agent(name, kind).encode() for kind in ("quote", "reply", "grant", "usage", "presence")
        )
        self._controller = topics.controller.encode()
        self._client: LightClient | None = None
        self._unsent_report = b""
        crowd.join(self, utilities)

    @property
    def connected(self) -> bool:
        return self._client is not None

    async def run(self) -> None:
        subscriptions = [(self._quote, 0), (self._grant, 1), (self._presence, 1), (self._controller, 1)]
        offline, online = (encode(Presence(online=up, instance=self._name, joins_grants=True)) for up in (False, True))
        while True:
            client = LightClient(self._on_message)
            await client.connect(self._broker, self._name, subscriptions, will=(self._presence, offline))
            client.transport.write(
                publication(self._presence, online, reliable=True, retain=True) + self._unsent_report
            )
            self._client, self._unsent_report = client, b""
            await client.closed.wait()
            self._client = None

    def report(self, mbps: Mapping[str, float]) -> None:
        usage = Usage(at=self._now(), tenants=list(mbps), mbps=list(mbps.values()))
        packet = publication(self._usage, encode(usage), reliable=True)
        if self._client:
            self._client.transport.write(packet)
        else:
            self._unsent_report = packet

    def reply(self, quote: Quote, portions: list[list[float]]) -> None:
        reply = Reply(
            round=quote.round,
            sequence=quote.sequence,
            tenants=quote.tenants,
            portions=portions,
            joins_grants=not quote.tenants,
        )
        if self._client:
            self._client.transport.write(publication(self._reply, encode(reply)))

    def hang_up(self) -> None:
        if self._client:
            self._client.transport.abort()
            self._client = None

    def _on_message(self, topic: bytes, payload: bytes) -> None:
        if topic == self._quote:
            quote = decode(payload, Quote)
            if quote.tenants:
                self._crowd.take(self, quote)
            else:  # the roll call
                self.reply(quote, [[]])


class Crowd:
    """Answers for all the agents, once in each turn of the event loop."""

    def __init__(self, *, reconnect: int) -> None:
        """In every second round, one agent in `reconnect` hangs up and comes back. With 0, none does."""
        self._reconnect = reconnect
        self._agents: list[LightAgent] = []
        self._utilities: dict[str, Utility] = {}
        self._position: dict[str, int] = {}
        self._rounds: set[str] = set()
        self._waiting: dict[int, list[tuple[LightAgent, Quote]]] = defaultdict(list)  # by the number of rungs

    def join(self, agent: LightAgent, utilities: Mapping[str, Utility]) -> None:
        self._agents.append(agent)
        self._position.update(zip(utilities, itertools.count(len(self._position))))
        self._utilities.update(utilities)

    def take(self, agent: LightAgent, quote: Quote) -> None:
        if quote.round not in self._rounds:
            self._rounds.add(quote.round)
            if self._reconnect and len(self._rounds) % 2 == 0:
                for each in self._agents[:: self._reconnect]:
                    each.hang_up()
        assert quote.prices, "light agents do not bid"
        if not self._waiting:
            asyncio.get_running_loop().call_soon(self._answer_all)
        self._waiting[len(quote.prices)].append((agent, quote))

    @functools.cached_property
    def _responder(self) -> Responder:
        return Responder(self._utilities)

    def _answer_all(self) -> None:
        while self._waiting:
            _, asked = self._waiting.popitem()
            quotes = [quote for _, quote in asked]
            tenants = np.array([self._position[tenant] for quote in quotes for tenant in quote.tenants])
            mean = np.array([mbps for quote in quotes for mbps in quote.mean_mbps])
            sd = np.array([mbps for quote in quotes for mbps in quote.sd_mbps])
            prices = np.array([row for quote in quotes for row in zip(*quote.prices or (), strict=True)])
            rungs, start = self._responder.portions(tenants, mean, sd, prices).T, 0
            for agent, quote in asked:
                end = start + len(quote.tenants)
                agent.reply(quote, rungs[:, start:end].tolist())
                start = end


if __name__ == "__main__":
    light_agent = functools.partial(LightAgent, Crowd(reconnect=int(sys.argv[1]) if sys.argv[1:] else 0))
    process.run(fleet.serve(cast("type[AgentCore]", light_agent)))
