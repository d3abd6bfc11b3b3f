"""Checks each reply against its quote, and gathers the answers into arrays for the next repricing."""

import math

import numpy as np

from bandmarket_protocol.messages import Quote, Reply, from_rungs
from bandmarket_runtime.arrays import Array, Indices
from pricing.negotiation import Negotiation


class Answers:
    """Owns the answers that the `Negotiation` has not heard yet, and what all replies have said beside them.

    They wait in plain lists. With an agent for each tenant, an array for each reply would cost more than the repricing.
    """

    def __init__(self, negotiation: Negotiation) -> None:
        self._negotiation = negotiation
        self._bidding = negotiation.method == "bidding"
        self.heard = np.zeros(len(negotiation.wanted), dtype=bool)
        """The tenants whose agent replied, even if it left them out."""
        self.max_charges = np.full(len(self.heard), np.inf)
        self._start_batch()

    def __bool__(self) -> bool:
        return bool(self._asked)

    def add(self, quote: Quote, rows: Indices, questions: Array, reply: Reply) -> str | None:
        """`rows` are the quote's tenants. Returns why the reply is of no use, if it is not."""
        places = None  # in the quote, of the tenants that were answered for; None means all, in order
        if reply.tenants != quote.tenants:
            position = {tenant: place for place, tenant in enumerate(quote.tenants)}
            # Each name is popped, so that a tenant named twice counts as foreign.
            places = np.array([position.pop(tenant, -1) for tenant in reply.tenants], dtype=np.intp)
            if (places < 0).any():
                return "foreign_tenant"
        if reply.tenants and not self._fits(questions, reply):
            return "malformed"
        self._asked.append(rows)
        if places is not None:
            self._left_out.append(np.delete(rows, places))
            rows, questions = rows[places], questions[places]
        if reply.tenants:
            self._tenants.append(rows)
            self._prices.append(np.array(reply.bids)[:, None] if self._bidding else questions)
            if not self._rungs:
                self._rungs.extend([] for _ in reply.portions)
            for gathered, rung in zip(self._rungs, reply.portions, strict=True):
                gathered.extend(rung)
        if reply.max_charges:
            self.max_charges[rows] = [math.inf if most is None else most for most in reply.max_charges]
        return None

    def hand_over(self) -> int:
        """Tell the negotiation. Returns how many tenants' answers it refused, since they cannot be true."""
        refused = 0
        if self._left_out:
            self._negotiation.exclude(np.concatenate(self._left_out))
        if self._tenants:
            tenants, prices = np.concatenate(self._tenants), np.concatenate(self._prices)
            refused = self._negotiation.hear(tenants, prices, from_rungs(self._rungs))
        self.heard[np.concatenate(self._asked)] = True
        self._start_batch()
        return refused

    def _start_batch(self) -> None:
        self._asked: list[Indices] = []
        self._left_out: list[Indices] = []
        self._tenants: list[Indices] = []
        self._prices: list[Array] = []
        self._rungs: list[list[float]] = []

    def _fits(self, questions: Array, reply: Reply) -> bool:
        if self._bidding:
            within_cap = reply.bids is not None and max(map(abs, reply.bids)) <= 1.001 * questions[:, 1].max()
            return bool(within_cap and len(reply.portions) == 1)
        return bool(len(reply.portions) == questions.shape[1])
