import asyncio
import socket
from datetime import timedelta

import pytest

from bandmarket_runtime.errors import UserError
from bandmarket_runtime.process import background
from tenant_agent.measuring import Gauge, Measure, measure
from tests.support.machine import until
from tests.support.pools import running_pool, write_config


def test_a_counter_that_falls_gives_no_sample_and_then_carries_on():
    gauge = Gauge(Measure(interface="lo"))
    readings = [(0, 2**32 - 250_000), (1, 2**32 - 125_000), (2, 500), (4, 500_500)]
    assert [gauge.rate(*reading) for reading in readings] == [None, 1, None, 2]


async def test_a_real_interface_shows_the_traffic_sent_through_it():
    gauge, began = Gauge(Measure(interface="lo")), asyncio.get_running_loop().time()
    assert await gauge.read(1) is None
    with socket.socket(type=socket.SOCK_DGRAM) as sink:
        sink.bind(("127.0.0.1", 0))
        for _ in range(100):
            sink.sendto(bytes(1250), sink.getsockname())
    assert await gauge.read(1) * (asyncio.get_running_loop().time() - began) >= 1


@pytest.mark.parametrize(
    ("how", "reason"),
    [
        (Measure(interface="absent0"), "no interface 'absent0', only lo"),
        *[(Measure(command=("echo", text)), "must print one number") for text in ("nan", "-1", "inf", "12,5", "")],
    ],
)
async def test_what_cannot_be_measured_is_an_error_and_not_zero(how, reason):
    with pytest.raises(UserError, match=reason):
        await Gauge(how).read(20)


async def test_samples_taken_while_the_broker_is_away_arrive_later(tmp_path, mosquitto):
    async with running_pool(write_config(tmp_path, broker=mosquitto.url)) as pool:
        agent = await pool.join("acme")
        mosquitto.stop()
        await until(lambda: not agent.connected)
        for mbps in (10, 20, 60):
            pool.now += timedelta(seconds=15)
            agent.report({"acme": mbps})
        mosquitto.start()
        await until(lambda: pool.leader.observer.reports.count >= 3)
        pool.now += timedelta(seconds=15)
        reports = pool.leader.observer.reports.count
        async with background(job=measure(agent, {"acme": Measure(command=("echo", "30"))}, timedelta(minutes=1))):
            await until(lambda: pool.leader.observer.reports.count > reports)
        [demand] = pool.leader.observer.reports.take()
    assert (demand.mean[0], demand.samples[0]) == (30, 4)
