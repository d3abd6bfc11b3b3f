"""Records a controller and an agent talking over MQTT, and plays either one's part back to today's other side.

A message is kept as {"topic", "qos", "retain", "payload"}. It is played back as recorded, but for what ties it to
its moment: a quote's and a grant's times, and what a reply repeats from its quote.
"""

import asyncio
import contextlib
import json
import shutil
from datetime import UTC, datetime, timedelta

import aiomqtt
from paho.mqtt.subscribeoptions import SubscribeOptions

from tenant_agent import Fixed
from tests.releases import ledgers, outputs
from tests.releases.folders import START, pool_at
from tests.support.machine import SCRIPTS, Process, free_port, get, until

METHODS = ("ladder", "pricing", "bidding")
_EXCHANGES_KEPT = 5

# Fixed portions make the recorded replies true at any price, so a later controller may quote other prices.
_UTILITIES = {"video": Fixed(0.75), "shop": Fixed(0.5), "backup": Fixed(0.25)}


def kind(message):
    last = message["topic"].rpartition("/")[2]
    return "presence" if last == "controller" else last


def of_kind(wanted, messages):
    return [message for message in messages if kind(message) == wanted]


def sent_by_controller(message):
    return message["topic"].endswith(("/controller", "/quote", "/grant"))


class Tap:
    """A plain MQTT client that hears every message, and can play a part."""

    def __init__(self, client):
        self._client = client
        self._said = []
        self.heard = []
        """What the others have published."""
        self.answer = None
        """Gives the message that answers a quote, when the tap plays the agent."""

    async def say(self, message, **changes):
        message = message | {"payload": message["payload"] | changes}
        self._said.append(message)
        await self._client.publish(message["topic"], json.dumps(message["payload"]), message["qos"], message["retain"])

    async def listen(self):
        async for incoming in self._client.messages:
            flags = {"qos": incoming.qos, "retain": bool(incoming.retain)}
            message = {"topic": incoming.topic.value, **flags, "payload": json.loads(incoming.payload)}
            self.heard.append(message)
            if self.answer and kind(message) == "quote" and message["payload"]["tenants"]:  # not a roll call
                await self.say(self.answer(message["payload"]))

    async def wait_for(self, wanted, **fields):
        """The first message of that kind whose payload has these fields."""
        found = await until(
            lambda: [one for one in of_kind(wanted, self.heard) if fields.items() <= one["payload"].items()], seconds=20
        )
        return found[0]


@contextlib.asynccontextmanager
async def tapped(broker):
    async with aiomqtt.Client("127.0.0.1", broker.port, protocol=aiomqtt.ProtocolVersion.V5) as client:
        # With these options, the broker passes on the QoS and the retain flag that the sender chose.
        await client.subscribe("#", options=SubscribeOptions(qos=2, noLocal=True, retainAsPublished=True))
        tap = Tap(client)
        async with asyncio.TaskGroup() as tasks:
            listening = tasks.create_task(tap.listen())
            yield tap
            listening.cancel()


async def converse(release, method, broker, folder):
    """The messages of today's two sides, from connecting through one round and one report to leaving."""
    async with tapped(broker) as tap:
        async with pool_at(START, release.pool_file(folder, broker_url=broker.url, method=method)) as pool:
            agent = await pool.join("acme", _UTILITIES)
            await pool.play()
            agent.report({"video": 180.0, "shop": 90.5, "backup": 12.25})
            await tap.wait_for("grant")
            await tap.wait_for("usage")
        await until(lambda: sum(not one["payload"]["online"] for one in of_kind("presence", tap.heard)) >= 2)
    return [message for message in tap.heard if message["payload"].get("sequence", 1) <= _EXCHANGES_KEPT]


async def play_to_controller(release, method, conversation, broker, folder):
    """Be the recorded agent for one period. Returns that period from the history, and what the controller sent."""
    script = [message for message in conversation if not sent_by_controller(message)]
    online, *_, offline = of_kind("presence", script)
    pool_file = release.pool_file(folder, broker_url=broker.url, method=method)
    async with tapped(broker) as tap, pool_at(START, pool_file) as pool:
        tap.answer = lambda quote: _readdressed(of_kind("reply", script)[0], quote)
        await tap.say(online)
        await outputs.status_shows(pool_file, lambda status: status["agents_online"] == 1)
        await pool.play()
        await tap.wait_for("grant")
        for message in (*of_kind("usage", script), offline):
            await tap.say(message)
        # Messages arrive in order, so once the agent is offline, its report has been taken too.
        await outputs.status_shows(pool_file, lambda status: status["agents_online"] == 0)
        await pool.play()
    return ledgers.history(pool_file)[0], tap.heard


def _readdressed(reply, quote):
    """The recorded reply, for the round, the tenants and the number of rungs that this quote names."""
    recorded = reply["payload"]
    rows = [recorded["tenants"].index(tenant) for tenant in quote["tenants"]]
    rungs = len(quote["prices"]) if "prices" in quote else 1
    changes = {key: quote[key] for key in ("round", "sequence", "tenants")}
    changes["portions"] = [[recorded["portions"][0][row] for row in rows]] * rungs
    if "bids" in recorded:
        bids = zip((recorded["bids"][row] for row in rows), quote["max_bids"], strict=True)
        changes["bids"] = [max(-limit, min(bid, limit)) for bid, limit in bids]
    return reply | {"payload": recorded | changes}


async def play_to_agent(release, conversations, broker, folder):
    """Be the recorded controller to `bandmarket-agent run`. Returns what the agent did, and what it sent."""
    script = [message for messages in conversations.values() for message in messages if sent_by_controller(message)]
    script = [message for message in script if "/agent/absent/" not in message["topic"]]  # the other agent's
    port, now = free_port(), datetime.now(UTC).replace(microsecond=0)
    start, end = (f"{now + timedelta(minutes=minutes):%Y-%m-%dT%H:%M:%SZ}" for minutes in (-1, 9))
    shutil.copy(release.inputs / "own_utility.py", folder)
    path = release.fill("agent.toml", folder, broker=broker.url, port=port, piped=folder / "piped.json")

    def with_leases(name):
        document = outputs.json_in(folder / name)
        return document if document and document["leases"] else None

    async with tapped(broker) as tap:
        await tap.say(of_kind("presence", script)[0])
        with Process(folder / "agent.log", SCRIPTS / "bandmarket-agent", "run", "--config", path):
            await tap.wait_for("presence", online=True)
            replies = []
            for quote in of_kind("quote", script):
                await tap.say(quote, expires_at=end)
                address = {key: quote["payload"][key] for key in ("round", "sequence")}
                replies.append((await tap.wait_for("reply", **address))["payload"])
            await tap.say(of_kind("grant", script)[0], period_start=start, expires_at=end)
            grant_file = await until(lambda: with_leases("grant.json"), seconds=20)
            command_input = await until(lambda: with_leases("piped.json"), seconds=20)
            await tap.wait_for("usage")
            _, exposition = await asyncio.to_thread(get, f"http://127.0.0.1:{port}/metrics")
        await tap.wait_for("presence", online=False)

    def undated(document):
        return json.loads(json.dumps(document).replace(start, "the grant's start").replace(end, "the grant's end"))

    behaviour = {"replies": replies, "grant file": undated(grant_file), "command input": undated(command_input)}
    return {"behaviour": behaviour, "metrics": outputs.metrics(exposition)}, tap.heard
