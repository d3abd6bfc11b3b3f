"""The real round and real responders on a virtual clock, with a queue in memory in place of the broker."""

import heapq
import itertools
import random
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from bandmarket_protocol.messages import Quote, Reply
from controller.model.period import EPOCH
from controller.model.roster import Roster
from controller.model.rules import Outcome
from controller.round.machine import Round
from pricing.negotiation import Negotiation

Respond = Callable[[Quote], Reply | None]


@dataclass(frozen=True)
class MemoryTransport:
    """How messages travel, each way. Uneven delays reorder them.

    `solve` and `replay` use the defaults, which lose nothing. Tests give it delay, loss and duplication.
    """

    delay: Callable[[str, random.Random], float] = lambda agent, chance: 0.001
    loss: float = 0.0
    duplication: float = 0.0
    seed: int = 0

    def play(
        self, negotiation: Negotiation, roster: Roster, agents: Mapping[str, Respond], deadline: float = 3.0
    ) -> tuple[Outcome, float]:
        """Run a round to its end. Returns its outcome, and the virtual seconds that it took."""
        chance, order = random.Random(self.seed), itertools.count()
        # A heap by time of arrival. The counter breaks ties, since messages do not compare.
        in_flight: list[tuple[float, int, str, Quote | Reply]] = []
        now = 0.0

        def post(agent: str, message: Quote | Reply) -> None:
            copies = 2 if chance.random() < self.duplication else 1
            for _ in range(copies):
                if chance.random() >= self.loss:
                    heapq.heappush(in_flight, (now + self.delay(agent, chance), next(order), agent, message))

        round_ = Round("offline", negotiation, roster, online=agents, now=now, deadline=deadline, expires_at=EPOCH)
        while round_.outcome is None:
            if not in_flight or round_.wake_at < in_flight[0][0]:
                now = max(now, round_.wake_at)
                for agent, quote in round_.advance(now):
                    post(agent, quote)
                continue
            now, _, agent, message = heapq.heappop(in_flight)
            if isinstance(message, Reply):
                round_.receive(agent, message, now)
            elif reply := agents[agent](message):
                post(agent, reply)
        return round_.outcome, now
