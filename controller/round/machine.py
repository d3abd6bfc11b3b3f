"""One pricing round, as a state machine with no I/O and no clock.

Replies and the time go in; quotes and the next wake-up come out. `driver` supplies the real clock and the
broker. No agent waits for another: each is in one of these states, and moves by itself:

    state      on                              goes to
    idle       one of its tenants matters      waiting, in the order of `places`
    waiting    room in the `Window`            quoted (a new sequence number)
    quoted     its reply                       idle, at the next repricing
    quoted     no reply for a while            quoted (the same quote, resent once nobody is waiting)
    any        going offline                   the same, but it is not asked or waited for

Replies tend to arrive in bursts, and repricing after each one would quote prices that the next reply
outdates. So the round reprices when the latest quotes are all answered, or when replies pause for
`PAUSE_SECONDS` more than the missing ones would take to handle. That pause is all that a slow or silent
agent can cost the others.

While agents still wait for their first quote, repricing would only take their time. Under a capacity, where it can
be slow, it is still done once, halfway to the deadline, so that there is a decision to fall back on.

The round ends when nobody online has anything left to say that matters, or just before the deadline.
"""

import math
from collections import Counter, deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from bandmarket_protocol.messages import Billing, Quote, Reply, Status, to_rungs
from bandmarket_runtime.arrays import Array, Indices
from controller.model.reservation import Hearing
from controller.model.roster import Roster
from controller.model.rules import Outcome
from controller.round.answers import Answers
from controller.round.pacing import Window, load_of, places
from pricing.negotiation import Negotiation

PAUSE_SECONDS = 0.025
MAX_EXCHANGES = 100

# As shares of the deadline:
_LONGEST_GATHER = 0.3
_RESEND = 0.05
_KEPT_FOR_DECIDING = (0.1, 0.17)  # the least and the most

_DECIDING_SECONDS = 1.2e-5  # for each tenant, generously


def _too_few_heard(hearing: Hearing) -> str:
    return (
        f"heard {hearing.heard_tenants:,} of {hearing.online_tenants:,} online tenants, {hearing.percent}% of the cost;"
        " lengthen schedule.deadline, or look for agents that do not answer"
    )


@dataclass(eq=False, slots=True)
class _Outstanding:
    """A quote that has not been answered yet."""

    quote: Quote
    rows: Indices
    questions: Array
    sent_at: float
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
        billing: Callable[[Indices], Billing] | None = None,
        silent_periods: Array | None = None,
    ) -> None:
        """`billing` gives that part of a quote to the tenants in the given rows.

        `silent_periods` says how long each tenant has gone without an answer, which decides whose turn it is.
        """
        self.name = name
        self.outcome: Outcome | None = None
        self.dropped: Counter[str] = Counter()
        """Replies, and tenants' answers within them, that were not used, by reason."""
        self._negotiation = negotiation
        self._bidding = negotiation.method == "bidding"
        self._roster = roster
        self._online = set(online)
        self._ever_online = set(self._online)  # one that drops out, or is cut off from us, still went unheard
        self._deadline = deadline
        self._halfway = now + deadline / 2 if negotiation.market.network.has_capacity else math.inf
        kept = np.clip(_DECIDING_SECONDS * len(roster.tenants) / deadline, *_KEPT_FOR_DECIDING)
        self._closes_at = now + (1 - float(kept)) * deadline
        self._expires_at = expires_at
        self._billing = billing
        silent_periods = np.zeros(len(roster.tenants)) if silent_periods is None else silent_periods
        self._places = places(roster, negotiation.market.network.cost_shares, silent_periods)
        self._window = Window(patience=_RESEND * deadline)
        self._waiting: deque[tuple[str, Indices]] = deque()
        self._resends: deque[tuple[float, str]] = deque()  # by time. An entry counts only while its time is the quote's
        self._outstanding: dict[str, _Outstanding] = {}
        self._awaited: dict[str, float] = {}  # wanted at the last repricing, with the load of each
        self._awaited_seconds = 0.0  # those loads, added up
        self._answers = Answers(negotiation)
        self._exchanges: Counter[str] = Counter()
        self._quotes = 0
        self._gather_until = math.inf  # however replies trickle in, the next repricing is no later than this
        self._reprice_at = now

    @property
    def wake_at(self) -> float:
        """When `advance` is next due. Replies and presence can bring it forward."""
        send_at = self._window.opens_at if self._waiting else self._next_resend_at()
        return min(self._reprice_at, self._closes_at, send_at, self._window.stalls_at)

    def reprices(self, now: float) -> bool:
        """Whether `advance` would now do the mathematics, which takes long in a large pool."""
        return now >= min(self._reprice_at, self._closes_at)

    def set_online(self, agent: str, online: bool, now: float) -> None:
        self._window.forget(agent)
        if online:
            self._online.add(agent)
            self._ever_online.add(agent)
        else:
            self._online.discard(agent)
        if online and agent in self._outstanding:  # its quote went to the connection before
            self._outstanding[agent].resend_at = now
            self._resends.appendleft((now, agent))
        due = self._reprice_at
        self._heard_from(agent, now)
        self._reprice_at = min(self._reprice_at, due)  # only replies are worth a longer wait

    def receive(self, agent: str, reply: Reply, now: float) -> None:
        asked = self._outstanding.get(agent)
        if asked is None or (reply.round, reply.sequence) != (self.name, asked.quote.sequence):
            self.dropped["late"] += 1
            return
        if refusal := self._answers.add(asked.quote, asked.rows, asked.questions, reply):
            self.dropped[refusal] += 1
            return
        del self._outstanding[agent]
        self._exchanges[agent] += 1
        self._window.answered(agent, load_of(len(asked.rows)), now - asked.sent_at, now)
        self._heard_from(agent, now)

    def advance(self, now: float) -> list[tuple[str, Quote]]:
        """Do what is due, and return the quotes to send. Sets `outcome` when the round is over."""
        if self.reprices(now):
            self._reprice()
            if now < self._closes_at and not self._first_quotes_wait:
                self._line_up()
            if now >= self._closes_at or (not self._waiting and self._online.isdisjoint(self._outstanding)):
                if not self._negotiation.best.answered.any():
                    self._negotiation.reprice()  # the standing orders alone clear the market
                self.outcome = self.conclusion()
                self._negotiation.finish()
                return []
        self._window.expire(now)
        quotes = self._quote_waiting(now)
        return quotes if self._waiting else quotes + self._resend(now)

    def conclusion(self) -> Outcome:
        """The outcome if the round were to end now. Safe while `advance` runs in another thread."""
        decision = self._negotiation.best
        exchanges = max(self._exchanges.copy().values(), default=0)
        online = self._roster.tenants_of(self._ever_online.copy())
        hearing = Hearing.of(online, self._answers.heard, self._negotiation.market.network.cost_shares)
        status: Status
        after = "after 1 exchange" if exchanges == 1 else f"after {exchanges} exchanges"
        if decision.overbooked:
            status, reason = "fallback", "minimum portions alone exceed the capacity, and were scaled down"
        elif not self._roster.agents:
            # Orders are known in full, so filling them leaves nothing to prove.
            status, reason, decision = "converged", "filled the standing orders", replace(decision, gap=0.0)
        elif not decision.answered.any():
            status, reason = "fallback", "no tenant answered" if self._quotes else "no agent is online"
        elif not hearing.enough:
            status, reason = "deadline", _too_few_heard(hearing)
        elif decision.converged:
            status, reason = "converged", f"proven optimal {after}"
        else:
            status, reason = "deadline", f"not proven optimal {after}; took the best so far"
            if any(self._exchanges[agent] == 0 for agent, _ in self._waiting.copy()):
                reason += f"; {_too_few_heard(hearing)}"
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
            hearing=hearing,
            max_charges=self._answers.max_charges.copy(),
        )

    @property
    def _first_quotes_wait(self) -> bool:
        return bool(self._waiting) and self._exchanges[self._waiting[0][0]] == 0

    def _heard_from(self, agent: str, now: float) -> None:
        """Stop waiting for this agent, and decide when to reprice."""
        ended_wave = agent in self._awaited and len(self._awaited) == 1
        self._awaited_seconds -= self._awaited.pop(agent, 0)
        if ended_wave or not (self._outstanding or self._waiting):
            self._reprice_at = now
        elif self._first_quotes_wait:
            self._reprice_at = min(self._reprice_at, self._halfway if now < self._halfway else math.inf)
        else:
            self._gather_until = min(self._gather_until, now + _LONGEST_GATHER * self._deadline)
            self._reprice_at = min(now + PAUSE_SECONDS + self._awaited_seconds / 2, self._gather_until)

    def _reprice(self) -> None:
        self._reprice_at = self._gather_until = math.inf
        if not self._answers:
            return
        if refused := self._answers.hand_over():
            self.dropped["implausible"] += refused
        self._negotiation.reprice()

    def _line_up(self) -> None:
        """Nobody gets a second quote while anyone still waits for a first."""
        idle = [
            (agent, rows)
            for agent, rows in self._roster.by_agent(self._negotiation.wanted)
            if agent in self._online and agent not in self._outstanding and self._exchanges[agent] < MAX_EXCHANGES
        ]
        self._waiting = deque(sorted(idle, key=lambda turn: (self._exchanges[turn[0]], self._places[turn[0]])))
        self._awaited = {agent: load_of(len(rows)) for agent, rows in idle}
        self._awaited_seconds = sum(self._awaited.values())

    def _quote_waiting(self, now: float) -> list[tuple[str, Quote]]:
        turns, room = [], self._window.room
        while self._waiting and room > 0:
            agent, rows = self._waiting.popleft()
            if agent in self._online:
                turns.append((agent, rows))
                room -= load_of(len(rows))
        if not turns:
            return []
        everyone = np.concatenate([rows for _, rows in turns])
        questions, start = self._negotiation.ask(everyone), 0
        self._quotes += len(everyone)
        for agent, rows in turns:
            own = questions[start : start + len(rows)]
            self._outstanding[agent] = _Outstanding(self._quote(agent, rows, own), rows, own, sent_at=now)
            start += len(rows)
        return [self._send(agent, now) for agent, _ in turns]

    def _quote(self, agent: str, rows: Indices, questions: Array) -> Quote:
        cost = self._negotiation.market.cost
        return Quote(
            round=self.name,
            billing=self._billing(rows) if self._billing else None,
            sequence=self._exchanges[agent] + 1,
            expires_at=self._expires_at,
            tenants=self._roster.names(rows),
            mean_mbps=cost.mean[rows].tolist(),
            sd_mbps=cost.sd[rows].tolist(),
            prices=None if self._bidding else to_rungs(questions),
            portions=questions[:, 0].tolist() if self._bidding else None,
            max_bids=questions[:, 1].tolist() if self._bidding else None,
        )

    def _next_resend_at(self) -> float:
        """A quote that is still in flight is behind others, not lost. Resending it would only add to the backlog."""
        while self._resends:
            due, agent = self._resends[0]
            asked = self._outstanding.get(agent)
            if asked and asked.resend_at == due and agent in self._online:
                return due if agent not in self._window and self._window.room_for_resends > 0 else math.inf
            self._resends.popleft()
        return math.inf

    def _resend(self, now: float) -> list[tuple[str, Quote]]:
        quotes = []
        while self._next_resend_at() <= now:
            quotes.append(self._send(self._resends.popleft()[1], now))
        return quotes

    def _send(self, agent: str, now: float) -> tuple[str, Quote]:
        asked = self._outstanding[agent]
        asked.resend_at = now + _RESEND * self._deadline
        self._resends.append((asked.resend_at, agent))
        self._window.sent(agent, load_of(len(asked.rows)), now)
        return agent, asked.quote
