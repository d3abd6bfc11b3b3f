import asyncio
from datetime import UTC, datetime

import pytest

from bandmarket_protocol.messages import Usage, encode
from bandmarket_protocol.sizes import DEFAULT_MESSAGE_BYTES
from controller.mqtt.rate_limits import RateLimits
from tenant_agent.reports import ReportQueue
from tests.simulation.loop import VirtualLoop


@pytest.mark.parametrize("tenants", [1, 10_000])
def test_an_agent_is_not_muted_for_the_reports_that_it_kept_through_an_outage(tenants):
    usage = Usage(at=datetime.now(UTC), tenants=[f"tenant-{n}" for n in range(tenants)], mbps=[100 / 3] * tenants)
    limits, loop, admitted = RateLimits(), VirtualLoop(lambda _: 0), []

    def deliver(outgoing):
        if limits.admits("large", len(encode(outgoing.message)), loop.time()):
            admitted.append(len(outgoing.message.tenants))
        loop.call_soon(outgoing.on_delivered)

    async def catch_up():
        reports = ReportQueue("usage", deliver, lambda: DEFAULT_MESSAGE_BYTES)
        for _ in range(240):
            reports.add(usage)
        reports.set_open(True)
        await asyncio.sleep(60)

    with asyncio.Runner(loop_factory=lambda: loop) as runner:
        runner.run(catch_up())
    assert sum(admitted) == 240 * tenants
