"""A stand-in for Prometheus, which answers range queries from memory. Two routers carry each tenant's traffic."""

import asyncio
import math
from collections import defaultdict
from datetime import datetime
from typing import Any

import msgspec

from bandmarket_runtime.errors import UserError
from controller.remote import OverLimitError
from controller.sources.range_query import PrometheusSettings
from tests.simulation.pool import NOISE, PERIOD

STEPS = 10  # in a period
STEP_SECONDS = PERIOD // STEPS
ROUTERS = {"main": 0.97, "spare": 0.03}
"""Their shares. Without the spare, demand is wrong in the ledger but still near the truth for a forecast."""


def period_of(step):
    """A sample describes the moments before it."""
    return (step - 1) // STEPS


class MetricStore:
    """Steps and periods are counted from the epoch."""

    def __init__(self, world, random):
        self._world, self._random = world, random
        self._demand = {}
        self.newest = self._step_now()
        self.first = self.newest - random.randint(0, 2 * STEPS)
        self.outages, self.delays, self.doubts = [], [], []
        self.refusals = []
        """Ranges of periods in which the query cannot be evaluated."""
        self.backlogs = []
        """Series that have not arrived after some step: (step, tenants, routers)."""

    def scrape(self):
        """Returns the newest step. What is stored stays when the clock is set back."""
        self.newest = max(self.newest, self._step_now())
        return self.newest

    def refuses(self, period):
        return any(period in refused for refused in self.refusals)

    def whole(self, tenant, period):
        """Every sample of a finished period."""
        steps = range(max(period * STEPS + 1, self.first), (period + 1) * STEPS + 1)
        return [self._mbps(tenant, step) for step in steps]

    async def query_range(self, form, patience):
        seconds = self._random.uniform(0.002, 0.03) + max(self.delays, default=0)
        await asyncio.sleep(min(seconds, patience))
        if seconds > patience:
            raise OverLimitError("the store did not answer in time")
        if self.outages:
            raise UserError("cannot reach the store")
        assert form["step"] == f"{1000 * STEP_SECONDS}ms"
        start, end = (round(datetime.fromisoformat(form[key]).timestamp() / STEP_SECONDS) for key in ("start", "end"))
        if any(map(self.refuses, range(period_of(start), period_of(end) + 1))):
            return 422, msgspec.json.encode({"status": "error", "error": "found duplicate series"})

        steps = range(max(start, self.first), min(end, self.scrape()) + 1)
        result, totals = [], defaultdict(lambda: defaultdict(float))
        for tenant in self._world.truth:
            for router in ["spare"] if self.doubts else ROUTERS:
                arrived = self._arrived_until(tenant, router)
                values = [(step, ROUTERS[router] * self._mbps(tenant, step)) for step in steps if step <= arrived]
                for step, mbps in values:
                    totals[tenant, period_of(step)][step] += mbps
                if values:
                    pairs = [(step * STEP_SECONDS, repr(mbps)) for step, mbps in values]
                    result.append({"metric": {"tenant": tenant, "router": router}, "values": pairs})
        if not self.doubts:
            for (tenant, period), samples in totals.items():
                self._world.referee.demand.served(tenant, period, list(samples.values()))
        reply = {"status": "success", "data": {"resultType": "matrix", "result": result}}
        return 200, msgspec.json.encode(reply | (self.doubts[0] if self.doubts else {}))

    def _arrived_until(self, tenant, router):
        late = (step for step, tenants, routers in self.backlogs if tenant in tenants and router in routers)
        return min(late, default=math.inf)

    def _step_now(self):
        return int(self._world.now().timestamp() // STEP_SECONDS)

    def _mbps(self, tenant, step):
        if (tenant, step) not in self._demand:
            self._demand[tenant, step] = self._world.truth[tenant].mbps * self._random.uniform(1 - NOISE, 1 + NOISE)
        return self._demand[tenant, step]


class SimulatedPrometheus(PrometheusSettings, frozen=True, kw_only=True):
    store: Any
    url: str = "http://store.invalid"
    query: str = "demand"
    unit: str = "Mbit/s"

    async def post(self, _table, _path, body, _headers, _reply_headers=None):
        return await self.store.query_range(body, self.timeout.total_seconds())
