"""The order in which a connection sends, and how agents spread what they would all do at once."""

import asyncio
import random
from collections import Counter
from datetime import UTC, datetime

import pytest

from bandmarket_protocol.broker import connection_to
from bandmarket_protocol.connection import LONGEST_RETRY_SECONDS, Connection
from bandmarket_protocol.messages import Usage
from bandmarket_protocol.outbox import MAX_UNACKNOWLEDGED, Outbox, Outgoing
from bandmarket_protocol.sizes import DEFAULT_MESSAGE_BYTES
from bandmarket_runtime.errors import UserError
from bandmarket_runtime.tasks import background
from tenant_agent.reports import ReportQueue
from tests.simulation.loop import VirtualLoop
from tests.support.deployed import ShippedMosquitto
from tests.support.machine import free_port, until

AT = datetime(2026, 3, 1, tzinfo=UTC)


def test_urgent_messages_go_first_and_wait_for_no_acknowledgement():
    outbox = Outbox()
    for _ in range(2 * MAX_UNACKNOWLEDGED):
        outbox.put(Outgoing("grant", None, reliable=True))
    assert len(list(iter(outbox.take, None))) == MAX_UNACKNOWLEDGED
    outbox.put(Outgoing("call", None))
    outbox.put(Outgoing("quote", None, urgent=True))
    assert [outgoing.topic for outgoing in iter(outbox.take, None)] == ["quote"]
    outbox.done()
    outbox.done()
    assert [outgoing.topic for outgoing in iter(outbox.take, None)] == ["grant"]
    assert not outbox.empty.is_set()


@pytest.fixture(params=["mqtt", "mqtts", "ws", "wss"])
def broker(request, tmp_path):
    scheme, port, secure = request.param, free_port(), request.param in ("mqtts", "wss")
    mosquitto = ShippedMosquitto(tmp_path, "acme")
    listener = f"listener {port} 127.0.0.1\n"
    listener += "protocol websockets\nsocket_domain ipv4\n" if "ws" in scheme else ""
    listener += f"certfile {tmp_path}/tls.crt\nkeyfile {tmp_path}/tls.key\n" if secure else ""
    with (tmp_path / "mosquitto.conf").open("a") as config:
        config.write(listener)
    mosquitto.url = f"{scheme}://127.0.0.1:{port}"
    with mosquitto:
        yield mosquitto.broker("acme", **({} if secure else {"ca_file": None}))


async def test_a_burst_of_large_and_small_messages_arrives_whole_and_in_order(broker):
    topic, heard = "bandmarket/v1/default/agent/acme/presence", []
    large = 1 if broker.url.startswith("ws") else 120  # fills the socket; Mosquitto is slow at large frames
    sizes = [1, 5000, 2, 3] * large + [1] * 300
    connection = connection_to(
        broker,
        "test",
        subscriptions=[(topic, 0)],
        will=None,
        on_message=lambda incoming: heard.append(incoming.payload),
        on_change=lambda _: None,
    )
    burst = [Outgoing(topic, Usage(at=AT, tenants=["t"] * n, mbps=[1.0] * n), reliable=n == 2) for n in sizes]
    async with background(broker=connection.run()):
        await until(lambda: connection.connected)
        for outgoing in burst:
            connection.send(outgoing)
        await connection.flush(20)
        await until(lambda: len(heard) == len(burst))
    assert heard == [outgoing.payload for outgoing in burst]


def on_a_virtual_clock(main):
    random.seed(0)
    with asyncio.Runner(loop_factory=lambda: VirtualLoop(lambda _: 0)) as runner:
        runner.run(main())


def test_agents_that_lose_the_broker_together_come_back_over_four_seconds():
    seconds = Counter()

    class Dropped(Connection):
        dropped_at = None

        async def _session(self):
            if self.dropped_at is None:
                await asyncio.sleep(60)
                self.dropped_at = asyncio.get_running_loop().time()
                raise UserError("lost the broker")
            seconds[int(asyncio.get_running_loop().time() - self.dropped_at)] += 1
            await asyncio.Event().wait()

    async def main():
        options = {"subscriptions": [], "will": None, "on_message": None, "on_change": None, "one_of_many": True}
        async with background(**{f"a{n}": Dropped(None, "a", **options).run() for n in range(400)}):
            await asyncio.sleep(60.01 + LONGEST_RETRY_SECONDS)

    on_a_virtual_clock(main)
    assert seconds.total() == 400
    assert max(seconds.values()) < 150


def test_reports_that_were_kept_resume_over_several_seconds():
    seconds = Counter()

    async def main():
        clock = asyncio.get_running_loop().time
        for _ in range(400):
            queue = ReportQueue("usage", lambda _: seconds.update([int(clock())]), lambda: DEFAULT_MESSAGE_BYTES)
            queue.add(Usage(at=AT, tenants=["t"], mbps=[1.0]))
            queue.open_within(5)
        await asyncio.sleep(5)

    on_a_virtual_clock(main)
    assert seconds.total() == 400
    assert max(seconds.values()) < 120
