import dataclasses
import re
import socket
import threading
from datetime import timedelta
from pathlib import Path

import pytest

from bandmarket_runtime.errors import UserError
from bandmarket_runtime.tasks import background
from tenant_agent import Agent, Exponential
from tenant_agent.measuring import Counters, Measure, Meter, measure
from tests.support.machine import PATIENCE_SECONDS, until
from tests.support.pools import running_pool, write_config


def test_a_counter_that_falls_gives_no_sample_and_then_carries_on():
    meter = Meter(Measure(interface="lo"))
    readings = [(0, 2**32 - 250_000), (1, 2**32 - 125_000), (2, 500), (4, 500_500)]
    assert [meter.rate(*reading) for reading in readings] == [None, 1, None, 2]


async def read_at(meter, seconds):
    return await meter.read(1, dataclasses.replace(Counters.read(), at=seconds))


@pytest.mark.parametrize(("direction", "mbps"), [("rx", 2), ("tx", 10)])
async def test_an_interface_is_read_in_mbit_per_second_in_the_direction_asked(tmp_path, monkeypatch, direction, mbps):
    def count(received, sent):
        counters.write_text(f"two lines\nof headings\n  eth0:{received} 1 0 0 0 0 0 0 {sent} 1 0 0 0 0 0 0\n")

    counters = tmp_path / "dev"
    monkeypatch.setattr("tenant_agent.measuring._COUNTERS", counters)
    meter = Meter(Measure(interface="eth0", direction=direction))
    count(received=700, sent=900)
    assert await read_at(meter, 100) is None
    count(received=700 + 1_000_000, sent=900 + 5_000_000)  # 8 and 40 Mbit
    assert await read_at(meter, 104) == mbps


async def test_a_real_interface_shows_the_traffic_sent_through_it():
    # Other programs use the loopback too. The kernel's count around both readings bounds what they can have added.
    def bytes_sent():
        return int(re.search(r"^ *lo:(.*)", Path("/proc/net/dev").read_text(), re.MULTILINE)[1].split()[8])

    meter, before = Meter(Measure(interface="lo")), bytes_sent()
    assert await read_at(meter, 100) is None
    with socket.socket(type=socket.SOCK_DGRAM) as sink:
        sink.bind(("127.0.0.1", 0))
        for _ in range(1000):  # 10 Mbit
            sink.sendto(bytes(1250), sink.getsockname())
            sink.recv(1250)
    mbps = await read_at(meter, 102)
    assert 5 <= mbps <= (bytes_sent() - before) * 8 / 2_000_000


@pytest.mark.parametrize(
    ("how", "reason"),
    [
        (Measure(interface="absent0"), "no interface 'absent0', only lo"),
        *[(Measure(command=("echo", text)), "must print one number") for text in ("nan", "-1", "inf", "12,5", "")],
    ],
)
async def test_what_cannot_be_measured_is_an_error_and_not_zero(how, reason):
    with pytest.raises(UserError, match=reason):
        await Meter(how).read(PATIENCE_SECONDS, Counters.read())


async def test_samples_taken_while_the_broker_is_away_arrive_later(tmp_path, mosquitto, monkeypatch):
    monkeypatch.setattr("tenant_agent.reports._RESUME_SECONDS", 0.05)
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
        [demand] = pool.leader.observer.unstored.take()
    assert (demand.mean[0], demand.samples[0]) == (30, 4)


async def test_a_command_says_who_is_throttled_and_a_tenant_whose_command_fails_is_left_out(tmp_path, caplog):
    says = {"held": ("echo", "1"), "free": ("echo", "0"), "unsaid": None, "garbled": ("echo", "yes"), "bad": ("false",)}
    measures = {name: Measure(command=("echo", "30"), throttled_command=how) for name, how in says.items()}
    async with running_pool(write_config(tmp_path, tenants=[{"id": name, "agent": "host"} for name in says])) as pool:
        agent = await pool.join("host", dict.fromkeys(says, Exponential()))
        async with background(job=measure(agent, measures, timedelta(minutes=1))):
            await until(lambda: pool.leader.observer.reports.count)
        [demand] = pool.leader.observer.unstored.take()
        assert not pool.leader.observer.reports.all_say_throttled
    assert list(demand.samples) == [1, 1, 1, 0, 0]
    assert list(demand.throttled_sum) == [30, 0, 0, 0, 0]
    assert "echo must print 1 while throttled, and otherwise 0, but printed 'yes'" in caplog.text


async def test_only_a_tenant_with_a_sample_can_be_reported_as_throttled():
    with pytest.raises(ValueError, match="`throttled` names 'bolt', which has no sample"):
        Agent("acme", {"acme": Exponential()}).report({"acme": 1}, throttled={"bolt": True})


async def test_the_counters_are_read_once_for_each_sample_and_off_the_loop(monkeypatch):
    names, threads, samples = [f"veth{number}" for number in range(200)], [], []

    class CountersFile:
        def read_text(self, errors):
            threads.append(threading.current_thread())
            return "\n\n" + "".join(f"{name}:{f' {len(threads)}' * 16}\n" for name in names)

    class Receiver:
        def report(self, sample, throttled):
            samples.append((len(threads), list(sample)))

    monkeypatch.setattr("tenant_agent.measuring._COUNTERS", CountersFile())
    measures = {name: Measure(interface=name) for name in [*names, "absent0"]}
    async with background(job=measure(Receiver(), measures, timedelta(milliseconds=50))):
        await until(lambda: len(samples) >= 2)
    assert samples[:2] == [(2, names), (3, names)]
    assert threading.current_thread() not in threads
