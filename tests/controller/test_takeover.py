"""Real controllers are killed and paused, while agents take part and a witness notes all that is announced.

KILLS=50 makes the full run. The processes keep real time. The test of kills only waits for events, however late they
come. That no period is skipped holds only on a machine that keeps up, so that test has the machine to itself.
"""

import asyncio
import contextlib
import itertools
import json
import os
import random
import re
import signal
from collections import Counter
from datetime import datetime, timedelta

import aiomqtt
import numpy as np
import pytest

from bandmarket_protocol.messages import Grant, Presence, decode
from bandmarket_protocol.topics import Topics
from controller.ledger.store import Ledger
from controller.model.period import utc_now
from tests.support.ledgers import ledger_table, only_postgresql, opened
from tests.support.machine import PATIENCE_SECONDS, until
from tests.support.pools import run_agent, run_controller, write_config
from tests.support.web import web_server

KILLS = int(os.environ.get("KILLS", "3"))
TENANTS = ("acme", "bolt")
LONGEST_LEAD = timedelta(milliseconds=1500)
CONTROLLER_TOPIC = Topics("default").controller


class Witness:
    def __init__(self):
        self._heard = {"quote": asyncio.Event(), "grant": asyncio.Event(), "will": asyncio.Event()}
        self.grants = []
        self.hooks = []
        """The sender, the fencing number in the header, and the reservation."""
        self.refused = set()
        """The senders whose calls of the webhook fail."""

    async def listen(self, client):
        async for message in client.messages:
            if message.topic.value == CONTROLLER_TOPIC:
                if not decode(message.payload, Presence).online:
                    self._heard["will"].set()
                continue
            kind = message.topic.value.rpartition("/")[2]
            if kind == "quote" and not json.loads(message.payload)["tenants"]:  # a roll call is no part of a round
                continue
            self._heard[kind].set()
            if kind == "grant":
                self.grants.append(decode(message.payload, Grant))

    def webhook(self, sender):
        def respond(headers, body):
            with contextlib.suppress(json.JSONDecodeError):  # a kill can cut it short
                self.hooks.append((sender, int(headers["Bandmarket-Fence"]), json.loads(body)))
            return 503 if sender in self.refused else 204, ""

        return web_server(respond)

    async def next(self, kind):
        """Return the moment that the next quote, grant or controller's will passes."""
        self._heard[kind].clear()
        await asyncio.wait_for(self._heard[kind].wait(), PATIENCE_SECONDS)

    async def reserved_by(self, *senders):
        """Wait until one of `senders` reports and grants a new converged reservation. Returns the sender and fence."""
        asked_at = utc_now()

        def reserved():
            granted = {(grant.period_start, grant.fence) for grant in self.grants}
            for sender, fence, body in reversed(self.hooks):
                start = datetime.fromisoformat(body["period_start"])
                # A successor also repeats older reservations. This one cannot have been committed before the call.
                is_new = start > asked_at + LONGEST_LEAD
                if sender in senders and is_new and body["status"] == "converged" and (start, fence) in granted:
                    return sender, fence
            return None

        return await until(reserved)

    def fences(self, since):
        """Those of the webhook's calls, from the call with this index on."""
        return [fence for _, fence, _ in self.hooks[since:]]


@pytest.fixture
async def witness(tmp_path, mosquitto):
    witness = Witness()
    utility = 'utility = { kind = "logarithmic", value = 0.4 }'
    async with aiomqtt.Client("127.0.0.1", mosquitto.port) as client, contextlib.AsyncExitStack() as stack:
        await client.subscribe([(f"bandmarket/v1/default/agent/+/{kind}", 1) for kind in ("quote", "grant")])
        await client.subscribe(CONTROLLER_TOPIC, 1)
        listening = asyncio.create_task(witness.listen(client))
        stack.callback(listening.cancel)
        for tenant in TENANTS:
            stack.enter_context(run_agent(tmp_path, tenant, mosquitto.url, utility))
        yield witness


@pytest.fixture
def configured(tmp_path, mosquitto, ledger_url, witness):
    (tmp_path / "secret").write_text("the key")

    def configure(name, period, lead, deadline, takeover):
        extra = (
            f'[schedule]\nperiod = "{period}"\nlead = "{lead}"\ndeadline = "{deadline}"\n'
            f'[enforce.webhook]\nurl = "{stack.enter_context(witness.webhook(name))}"\nsecret_file = "secret"\n'
            + ledger_table(ledger_url, takeover=takeover)
        )
        return write_config(tmp_path, tenants=TENANTS, broker=mosquitto.url, extra=extra, name=f"{name}.toml")

    with contextlib.ExitStack() as stack:
        yield configure


def check_record(ledger_url, witness, logs):
    """All that was announced is in the ledger as announced, and each period was committed once. Returns the ledger."""
    with opened(ledger_url) as database:
        reservations = list(Ledger(database, "default").reservations())
    by_start = {reservation.summary.period.start: reservation for reservation in reservations}
    assert witness.grants
    for grant in witness.grants:
        reservation = by_start[grant.period_start]
        assert grant == reservation.grant(np.array([reservation.position[tenant] for tenant in grant.tenants]), "UTC")
    assert witness.hooks
    for _, fence, body in witness.hooks:
        assert body == by_start[datetime.fromisoformat(body["period_start"])].to_json()
        assert fence == body["fence"]
    for earlier, later in itertools.pairwise(reservation.summary for reservation in reservations):
        assert earlier.period.end <= later.period.start
        assert earlier.fence <= later.fence
    assert set(Counter(re.findall(r"(\S+) \w+: reserved", logs)).values()) == {1}
    assert "Traceback" not in logs
    return [reservation.summary for reservation in reservations]


@pytest.mark.slow
@pytest.mark.timeout(240 + 20 * KILLS)
async def test_kills_lose_no_announced_reservation_and_commit_no_period_twice(ledger_url, configured, witness):
    path = configured("only", period="1s", lead="600ms", deadline="400ms", takeover="1s")
    # From a round's first quote to its grants takes some milliseconds.
    moments = [("quote", 0.02), ("grant", 0.005), ("quote", 0.04), ("quote", 1.0)]
    chance = random.Random(0)
    for kind, spread in itertools.islice(itertools.cycle(moments), KILLS):
        with run_controller(path) as controller:
            await witness.next(kind)
            await asyncio.sleep(chance.uniform(0, spread))
            assert controller.child.poll() is None, controller.output
            controller.kill()
            await witness.next("will")  # it follows all that was sent, so the next quote or grant is the successor's
    with run_controller(path) as controller:
        await witness.reserved_by("only")
    check_record(ledger_url, witness, controller.output)


@contextlib.asynccontextmanager
async def paused(controller):
    """A leader that is paused for the block. It ends when that leader has woken, and found itself deposed."""
    controller.child.send_signal(signal.SIGSTOP)
    try:
        yield
        logged = len(controller.output)
    finally:
        controller.child.send_signal(signal.SIGCONT)
    await until(lambda: re.search("(?s)has taken over.*standing by", controller.output[logged:]))


@pytest.mark.system
@only_postgresql
async def test_the_standby_takes_over_and_skips_no_period_when_the_leader_is_paused_or_killed(
    ledger_url, configured, witness
):
    timing = {"period": "3s", "lead": "1500ms", "deadline": "1s", "takeover": "2s"}
    with run_controller(configured("a", **timing)) as a, run_controller(configured("b", **timing)) as b:
        controllers, other = {"a": a, "b": b}, {"a": "b", "b": "a"}
        await until(lambda: "standing by" in a.output + b.output)
        leader, first_fence = await witness.reserved_by("a", "b")
        async with paused(controllers[leader]):
            leader, second_fence = await witness.reserved_by(other[leader])

        # A leader that wakes with nothing to send proves nothing. This one is paused between two tries of its webhook,
        # and woken as soon as its successor has called, while the reservation that it still owes is in force.
        logged = len(controllers[leader].output)
        witness.refused.add(leader)
        await until(lambda: re.search("webhook is failing.*503", controllers[leader].output[logged:]))
        async with paused(controllers[leader]):
            witness.refused.clear()
            await until(lambda: witness.fences(-1)[0] > second_fence)
            woken = len(witness.hooks)
        killed, fence_when_killed = await witness.reserved_by("a", "b")
        assert min(witness.fences(woken)) > second_fence

        controllers[killed].kill()
        _, last_fence = await witness.reserved_by(other[killed])
        assert controllers[other[killed]].stop() == 0

    assert first_fence < second_fence < fence_when_killed < last_fence
    summaries = check_record(ledger_url, witness, a.output + b.output)
    for earlier, later in itertools.pairwise(summaries):
        # Only a takeover may miss a period, and only if it left too little of that period for a round.
        too_late = later.committed_at + timedelta(seconds=1) >= later.period.start
        assert earlier.period.end == later.period.start or (earlier.fence < later.fence and too_late)
    assert witness.fences(0) == sorted(witness.fences(0))
