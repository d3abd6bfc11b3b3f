"""The demo's agents, with each reply delayed: 20 ms at the median, with a tail to 500 ms.

With the argument `barrier`, every reply to a wave of quotes is held until the slowest is due. To the controller that
is the same as waiting for everyone in each iteration.
"""

import asyncio
import contextlib
import logging
import random
import sys

from bandmarket.offline.demo import fleet
from bandmarket_protocol.messages import MessageError, Quote
from bandmarket_runtime import logs, process
from tenant_agent.core import AgentCore

_BARRIER = sys.argv[1:] == ["barrier"]
_chance = random.Random(0)


class SlowAgent(AgentCore):
    _wave_due = 0.0  # shared by all agents: when the slowest reply so far is due
    _asked: tuple[str, int] | None = None

    def answer_quote(self, quote: Quote, retained: bool) -> None:
        if self._asked != (quote.round, quote.sequence):  # a resend does not make a slow agent quicker
            self._asked = quote.round, quote.sequence
            due = asyncio.get_running_loop().time() + min(0.02 * _chance.lognormvariate(0, 1.3), 0.5)
            SlowAgent._wave_due = max(SlowAgent._wave_due, due)
            self._answer_at(due, quote)

    def _answer_at(self, due: float, quote: Quote) -> None:
        loop = asyncio.get_running_loop()
        if _BARRIER:  # read at each wake-up, since a slower agent may have been asked meanwhile
            due = SlowAgent._wave_due
        if loop.time() < due:
            loop.call_at(due + 0.001, self._answer_at, due, quote)
        else:
            with contextlib.suppress(MessageError):  # the round is long over
                super().answer_quote(quote, retained=False)


if __name__ == "__main__":
    logs.configure(level=logging.ERROR)
    process.run(fleet.serve(SlowAgent))
