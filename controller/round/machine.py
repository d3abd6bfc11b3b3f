"""One pricing round, as a state machine with no I/O and no clock.

Replies and the time go in; quotes and the next wake-up come out. `driver` supplies the real clock and the
broker. No agent waits for another: each is in one of these states, and moves by itself:

    state      on                              goes to
    idle       one of its tenants matters      quoted (a new sequence number)
    quoted     its reply                       idle, at the next repricing
    quoted     no reply for a while            quoted (the same quote, resent)
    any        going offline                   the same, but it is not asked or waited for

Replies tend to arrive in bursts, and repricing after each one would quote prices that the next reply
outdates. So the round reprices when the latest quotes are all answered, or when replies pause for
`PAUSE_SECONDS` more than the missing ones would take to handle. That pause is all that a slow or silent
agent can cost the others.

The round ends when nobody online has anything left to say that matters, or just before the deadline.
"""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from bandmarket_protocol.columns import from_rungs, to_rungs
from bandmarket_protocol.messages import Billing, Quote, Reply, Status
from bandmarket_runtime.arrays import Array, Indices
from controller.model.hearing import Hearing
from controller.model.roster import Roster
from controller.model.rules import Outcome
from pricing.negotiation import Negotiation

PAUSE_SECONDS = 0.025
MAX_EXCHANGES = 100

# As shares of the deadline:
_LONGEST_GATHER = 0.3
_RESEND = 0.05
_CLOSE = 0.9  # the rest is for the last repricing


def _handling_seconds(rows: Indices) -> float:
    """Generously, what a quote and its reply take to encode and pass on. A large fan-out is slow without being lost."""
    return 5e-4 + 2e-5 * len(rows)


@dataclass(eq=False)
class _Outstanding:
    """A quote that has not been answered yet."""

    quote: Quote
    rows: Indices
    questions: Array
    resend_at: float = math.inf


class Round:
    """Owns who has been asked what, and when to ask again. The `Negotiation` that it is given does the mathematics.

    Its driver passes in each reply and each change of presence, and calls `advance` whenever `wake_at` has come.
    """

    def __init__(
        self,
        name: str,
        negotiation: Negotiation,
        roster: Roster,
        *,
        online: Iterable[str],
        now: float,
        deadline: float,
        expires_at: datetime,
        billing: Billing | None = None,
    ) -> None:
        self.name = name
        self.outcome: Outcome | None = None
        self.dropped: Counter[str] = Counter()
        """Replies, and tenants' answers within them, that were not used, by reason."""
        self._negotiation = negotiation
        self._bidding = negotiation.method == "bidding"
        self._roster = roster
        self._online = set(online)
        self._deadline = deadline
        self._closes_at = now + _CLOSE * deadline
        self._expires_at = expires_at
        self._billing = billing
        self._max_charges = np.full(len(roster.tenants), np.inf)
        self._outstanding: dict[str, _Outstanding] = {}
        self._awaited: dict[str, float] = {}  # quoted at the last repricing, with the time that each takes
        self._awaited_seconds = 0.0
        self._answers: list[tuple[_Outstanding, Reply, Indices | None]] = []
        self._exchanges: Counter[str] = Counter()
        self._quotes = 0
        self._gather_until = math.inf
        self._reprice_at = now
        self._resend_at = math.inf

    @property
    def wake_at(self) -> float:
        """When `advance` is next due. Replies and presence can bring it forward."""
        return min(self._reprice_at, self._resend_at, self._closes_at)

    def set_online(self, agent: str, online: bool, now: float) -> None:
        if online:
            self._online.add(agent)
        else:
            self._online.discard(agent)
        if online and agent in self._outstanding:
            self._outstanding[agent].resend_at = self._resend_at = now
        due = self._reprice_at
        self._heard_from(agent, now)
        self._reprice_at = min(self._reprice_at, due)  # only replies are worth a longer wait

    def receive(self, agent: str, reply: Reply, now: float) -> None:
        asked = self._outstanding.get(agent)
        if asked is None or (reply.round, reply.sequence) != (self.name, asked.quote.sequence):
            self.dropped["late"] += 1
            return
        rows = None  # places in the quote of the tenants that were answered for; None means all, in order
        if reply.tenants != asked.quote.tenants:
            position = {tenant: row for row, tenant in enumerate(asked.quote.tenants)}
            # Each name is popped, so that a tenant named twice counts as foreign.
            rows = np.array([position.pop(tenant, -1) for tenant in reply.tenants], dtype=np.intp)
            if (rows < 0).any():
                self.dropped["foreign_tenant"] += 1
                return
        if reply.tenants and not self._fits(asked, reply):
            self.dropped["malformed"] += 1
            return
        del self._outstanding[agent]
        self._answers.append((asked, reply, rows))
        self._exchanges[agent] += 1
        self._heard_from(agent, now)

    def advance(self, now: float) -> list[tuple[str, Quote]]:
        """Do what is due, and return the quotes to send. Sets `outcome` when the round is over."""
        closing = now >= self._closes_at
        due: list[str] = []
        if closing or now >= self._reprice_at:
            self._reprice()
            due = [] if closing else self._quote_idle_agents()
            if closing or self._online.isdisjoint(self._outstanding):
                self.outcome = self.conclusion()
                return []
        return self._send(due, now)

    def conclusion(self) -> Outcome:
        """The outcome if the round were to end now. Safe while `advance` runs in another thread."""
        decision = self._negotiation.best
        exchanges = max(self._exchanges.copy().values(), default=0)
        status: Status
        after = "after 1 exchange" if exchanges == 1 else f"after {exchanges} exchanges"
        if decision.overbooked:
            status, reason = "fallback", "minimum portions alone exceed the capacity, and were scaled down"
        elif not self._roster.agents:
            # Orders are known in full, so filling them leaves nothing to prove.
            status, reason, decision = "converged", "filled the standing orders", replace(decision, gap=0.0)
        elif not decision.answered.any():
            status, reason = "fallback", "no tenant answered" if self._quotes else "no agent is online"
        elif decision.converged:
            status, reason = "converged", f"proven optimal {after}"
        else:
            status, reason = "deadline", f"not proven optimal {after}; took the best so far"
        if decision.orders_cut and not decision.overbooked:
            reason += "; standing orders exceed the capacity at their price, and gave way"
        return Outcome(
            status=status,
            reason=reason,
            decision=decision,
            method=self._negotiation.method,
            exchanges=exchanges,
            quotes=self._quotes,
            gaps=tuple(self._negotiation.gaps),
            step=self._negotiation.step,
            hearing=Hearing.of(self._roster.has_agent, decision.answered, self._negotiation.market.cost.shares),
            max_charges=self._max_charges.copy(),
        )

    def _fits(self, asked: _Outstanding, reply: Reply) -> bool:
        if self._bidding:
            within_cap = reply.bids is not None and max(map(abs, reply.bids)) <= 1.001 * asked.questions[:, 1].max()
            return bool(within_cap and len(reply.portions) == 1)
        return bool(len(reply.portions) == asked.questions.shape[1])

    def _heard_from(self, agent: str, now: float) -> None:
        """Stop waiting for this agent, and decide when to reprice."""
        ended_wave = agent in self._awaited and len(self._awaited) == 1
        self._awaited_seconds -= self._awaited.pop(agent, 0)
        if ended_wave or not self._outstanding:
            self._reprice_at = now
        else:
            self._gather_until = min(self._gather_until, now + _LONGEST_GATHER * self._deadline)
            self._reprice_at = min(now + PAUSE_SECONDS + self._awaited_seconds / 2, self._gather_until)

    def _reprice(self) -> None:
        self._reprice_at = self._gather_until = math.inf
        if not self._answers:
            return
        tenants, prices, portions = [], [], []
        for asked, reply, rows in self._answers:
            if rows is not None:
                self._negotiation.exclude(np.delete(asked.rows, rows))
            answered = slice(None) if rows is None else rows
            tenants.append(asked.rows[answered])
            if reply.max_charges:
                self._max_charges[tenants[-1]] = [math.inf if most is None else most for most in reply.max_charges]
            prices.append(np.array(reply.bids or [])[:, None] if self._bidding else asked.questions[answered])
            portions.append(from_rungs(reply.portions).reshape(prices[-1].shape))
        self._answers.clear()
        if refused := self._negotiation.hear(np.concatenate(tenants), np.vstack(prices), np.vstack(portions)):
            self.dropped["implausible"] += refused
        self._negotiation.reprice()

    def _quote_idle_agents(self) -> list[str]:
        idle = {
            agent: rows
            for agent, rows in self._roster.by_agent(self._negotiation.wanted)
            if agent in self._online and agent not in self._outstanding and self._exchanges[agent] < MAX_EXCHANGES
        }
        self._awaited = {agent: _handling_seconds(rows) for agent, rows in idle.items()}
        self._awaited_seconds = sum(self._awaited.values())
        if idle:
            everyone = np.concatenate(list(idle.values()))
            questions, start = self._negotiation.ask(everyone), 0
            self._quotes += len(everyone)
            for agent, rows in idle.items():
                self._outstanding[agent] = self._quote(agent, rows, questions[start : start + len(rows)])
                start += len(rows)
        return list(idle)

    def _quote(self, agent: str, rows: Indices, questions: Array) -> _Outstanding:
        cost = self._negotiation.market.cost
        quote = Quote(
            round=self.name,
            billing=self._billing,
            sequence=self._exchanges[agent] + 1,
            expires_at=self._expires_at,
            tenants=self._roster.names(rows),
            mean_mbps=cost.mean[rows].tolist(),
            sd_mbps=cost.sd[rows].tolist(),
            prices=None if self._bidding else to_rungs(questions),
            portions=questions[:, 0].tolist() if self._bidding else None,
            max_bids=questions[:, 1].tolist() if self._bidding else None,
        )
        return _Outstanding(quote, rows, questions)

    def _send(self, fresh: list[str], now: float) -> list[tuple[str, Quote]]:
        waiting = {agent: asked for agent, asked in self._outstanding.items() if agent in self._online}
        agents = fresh + [agent for agent, asked in waiting.items() if asked.resend_at <= now]
        load = sum(_handling_seconds(asked.rows) for asked in waiting.values())
        for agent in agents:
            waiting[agent].resend_at = now + _RESEND * self._deadline + load
        self._resend_at = min((asked.resend_at for asked in waiting.values()), default=math.inf)
        return [(agent, waiting[agent].quote) for agent in agents]
