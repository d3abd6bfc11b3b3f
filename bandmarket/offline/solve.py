"""`bandmarket solve`: run one round on a `Problem`, in this process and with no broker.

It is the controller's own round, and one agent answers for all tenants from the problem's utilities. Since those are
known here, a `Solution` can also give the welfare, which a controller never sees.
"""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from bandmarket.offline.memory_transport import MemoryTransport
from bandmarket.offline.problem import Problem
from bandmarket_runtime.errors import UserError
from bandmarket_runtime.tables import labelled
from controller.model.reservation import proven
from controller.model.rules import Outcome
from pricing.methods.method import MethodName
from pricing.negotiation import Negotiation
from pricing.provider import solver_for


@dataclass(frozen=True, eq=False)
class Solution:
    problem: Problem
    outcome: Outcome
    seconds: float

    @property
    def welfare(self) -> float:
        return self.problem.welfare(self.outcome.decision.portions)

    @property
    def unpooled_mbps(self) -> float:
        return float(self.problem.market.cost.alone @ self.outcome.decision.portions)

    @property
    def links(self) -> list[dict[str, Any]]:
        decision, thetas = self.outcome.decision, [link.cost.theta for link in self.problem.market.network.links]
        rows = zip(
            self.problem.links, decision.link_reserved.tolist(), decision.link_scarcity.tolist(), thetas, strict=True
        )
        return [dict(zip(("id", "reserved_mbps", "scarcity_price", "theta"), row, strict=True)) for row in rows]

    def to_json(self) -> dict[str, Any]:
        outcome, decision, cost = self.outcome, self.outcome.decision, self.problem.market.cost
        keys = ("id", "portion", "price", "charge", "mean_mbps", "sd_mbps", "answered")
        charges = decision.portions * decision.prices + 0.0  # adding zero turns -0.0 into 0.0
        columns = (decision.portions, decision.prices, charges, cost.mean, cost.sd, decision.answered)
        rows = zip(self.problem.tenants, *(column.tolist() for column in columns), strict=True)
        return {
            "status": outcome.status,
            "reason": outcome.reason,
            "method": outcome.method,
            "welfare": proven(self.welfare),
            "reserved_mbps": decision.reserved_mbps,
            "unpooled_mbps": self.unpooled_mbps,
            "theta": cost.theta,
            "scarcity_price": decision.scarcity,
            "gap": proven(decision.gap),
            "exchanges": outcome.exchanges,
            "quotes_per_tenant": outcome.quotes / len(self.problem.tenants),
            "round_seconds": self.seconds,
            "links": self.links,
            "tenants": [dict(zip(keys, row, strict=True)) for row in rows],
        }

    def describe(self) -> str:
        outcome, decision = self.outcome, self.outcome.decision
        full, none = np.count_nonzero(decision.portions == 1), np.count_nonzero(decision.portions == 0)
        reserved = f"{decision.reserved_mbps:,.1f} Mbit/s, against {self.unpooled_mbps:,.1f} unpooled"
        on_one_link = self.problem.market.network.is_one_link
        if on_one_link and decision.scarcity:
            reserved += f"; the capacity binds, at a scarcity price of {decision.scarcity:.4g}"
        facts = [
            ("welfare", f"{self.welfare:,.6g}, with a proven gap of {decision.gap:.1e}"),
            ("reserved", reserved),
            *([] if on_one_link else [("links", self._scarce_links())]),
            ("tenants", f"{full} buy everything, {len(decision.portions) - full - none} a part, {none} nothing"),
            ("effort", f"{outcome.quotes / len(decision.portions):.2f} quotes per tenant, {self.seconds:.3f} s"),
        ]
        return f"{outcome.method}: {outcome.status}, {outcome.reason}\n{labelled(facts)}"

    def _scarce_links(self) -> str:
        scarce = sorted(
            (link for link in self.links if link["scarcity_price"]), key=lambda link: -link["scarcity_price"]
        )
        dearest = "".join(f"; {link['id']} at {link['scarcity_price']:.4g}" for link in scarce[:3])
        return f"{len(scarce)} of {len(self.problem.links)} are scarce{dearest}"


def solve(problem: Problem, method: MethodName = "ladder", inertia: float = 0.5) -> Solution:
    if method not in solver_for(problem.market.network).methods:
        raise UserError(f"--method {method} needs one link, and this problem has a network; use --method ladder")
    roster = problem.roster
    agents = dict.fromkeys(roster.agents, problem.responder.answer)
    began = time.perf_counter()
    negotiation = Negotiation(problem.market, problem.market.upper, method, inertia=inertia)
    outcome, _ = MemoryTransport().play(negotiation, roster, agents)
    return Solution(problem, outcome, time.perf_counter() - began)
