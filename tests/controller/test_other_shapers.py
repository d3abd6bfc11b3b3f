"""The real controller in a closed loop with someone else's shaper, which holds a tenant to its granted rate."""

import contextlib
from datetime import timedelta

import numpy as np
import pytest

from bandmarket_shaper.samples import Known
from tenant_agent import Fixed
from tests.support.pools import patient_config, running_pool
from tests.support.prometheus import Scripted, prometheus_table
from tests.support.web import web_server

ROUTES = ["reports", "prometheus"]


class Loop:
    """Plays periods, and tells the controller what got through by one of the `ROUTES`."""

    def __init__(self, pool, agent, script, signal):
        self.pool, self._agent, self._signal = pool, agent, signal
        self._periods = {}
        script.series = lambda time: [("acme", sent) for sent, _ in self._at(time)]
        script.throttled = lambda time: [("acme", int(throttled)) for _, throttled in self._at(time)]

    def _at(self, time):
        index = (time - 1) // 600  # a value describes the moments before it
        return [self._periods[index]] if index in self._periods else []

    async def play(self, periods, demand, *, full):
        reservations = []
        for _ in range(periods):
            reservations.append(await self.pool.play())
            sent = min(demand, reservations[-1].rates_mbps[0]) if full else demand
            self._periods[self.pool.running.index] = (sent, sent < demand)
            if not self.pool.controller.config.prometheus:
                await self._report(sent, sent < demand)
        return reservations

    async def _report(self, sent, throttled):
        self.pool.now += timedelta(minutes=1)
        await self.pool.report(self._agent, {"acme": sent}, throttled={"acme": throttled} if self._signal else None)


@contextlib.asynccontextmanager
async def closed_loop(folder, route, *, portion, signal):
    script = Scripted()
    script.series = lambda time: []
    with web_server(script) as url:
        extra = '[enforce.command]\nrun = ["true"]\n[forecast]\nhistory = "3h"\n'
        if route == "prometheus":
            extra += prometheus_table(url, 'throttled_query = "drops"' if signal else "")
        tenants = [{"id": "acme", "expected_mbps": 100, "max_mbps": 300}]
        async with running_pool(patient_config(folder, tenants=tenants, extra=extra)) as pool:
            yield Loop(pool, await pool.join("acme", {"acme": Fixed(portion=portion)}), script, signal)


@pytest.mark.parametrize("route", ROUTES)
async def test_with_the_signal_a_throttled_tenant_keeps_its_grant_and_a_real_fall_is_followed(tmp_path, route):
    async with closed_loop(tmp_path, route, portion=0.5, signal=True) as loop:
        before = (await loop.play(15, 100, full=False))[-1]
        during = await loop.play(30, 100, full=True)
        after = await loop.play(8, 20, full=True)
        span = during[0].summary.period.start, during[-1].summary.period.end
        records = [delivery for _, delivery in loop.pool.controller.ledger.deliveries(*span)]
        assert loop.pool.controller.snapshot().warnings == []

    assert before.rates_mbps[0] == pytest.approx(50, rel=0.01)
    assert [each.mean_mbps[0] for each in during] == pytest.approx([100] * 30)
    assert min(each.rates_mbps[0] for each in during) >= before.rates_mbps[0] * (1 - 1e-6)
    assert [record.known[0] for record in records] == [Known.LOWER_BOUND] * 30
    assert [record.demand[0] for record in records] == pytest.approx([100] * 30)
    assert not any(record.short[0] for record in records)
    assert after[-1].mean_mbps[0] == pytest.approx(20, rel=0.1)


@pytest.mark.parametrize("route", ROUTES)
async def test_without_the_signal_the_grant_shrinks_as_the_warning_says(tmp_path, route):
    async with closed_loop(tmp_path, route, portion=0.5, signal=False) as loop:
        await loop.play(15, 100, full=False)
        during = await loop.play(30, 100, full=True)
        [warning] = loop.pool.controller.snapshot().warnings
    assert "its grant shrinks" in warning
    assert during[-1].mean_mbps[0] < 50
    assert during[-1].rates_mbps[0] < 0.75 * 50  # it was promised 50


@pytest.mark.parametrize("route", ROUTES)
async def test_a_greedy_tenant_settles_at_its_limit(tmp_path, route):
    async with closed_loop(tmp_path, route, portion=1, signal=True) as loop:
        during = await loop.play(40, np.inf, full=True)
    reserved = [each.summary.total.reserved_mbps for each in during]
    assert during[-1].mean_mbps[0] == pytest.approx(300, rel=0.02)
    assert max(each.mean_mbps[0] for each in during) < 1.1 * 300
    # The limit is on demand. The margin comes on top: wide after a new tenant's steep climb, and then fading.
    assert max(reserved) < 3.5 * 300
    assert max(reserved[20:]) < 1.1 * 300
