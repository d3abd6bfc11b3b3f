"""What `bandmarket-agent check` looks for outside the file."""

import asyncio
import contextlib
import secrets
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

from bandmarket_protocol.bookings import BookingAnswer, BookingRequest
from bandmarket_protocol.broker import connection_to, probe_topics
from bandmarket_protocol.connection import Incoming, Outgoing
from bandmarket_protocol.messages import Grant, MessageError, Presence, decode
from bandmarket_protocol.topics import Topics
from bandmarket_runtime.checks import program_faults, writing_faults
from bandmarket_runtime.errors import UserError
from bandmarket_runtime.process import background
from bandmarket_runtime.waiting import at_most
from bandmarket_runtime.wording import listed
from tenant_agent.config import Config
from tenant_agent.measuring import Counters
from tenant_agent.silence import explain_silence

_TRIES = 4  # a second apart
# systemd makes these for the unit's own user when it starts, so they say nothing before that, or to another user.
_UNIT_FOLDERS = (Path("/run/bandmarket-agent"), Path("/var/lib/bandmarket-agent"))


def machine_faults(config: Config) -> Iterator[str]:
    """What would keep the agent from measuring demand here, or from handing on its grants."""
    for key, file in (("grant.file", config.grant.file), ("state_file", config.state_file)):
        if file and file.parent not in _UNIT_FOLDERS:
            yield from writing_faults(key, file)
    yield from program_faults("grant.command", config.grant.command)
    measures = [tenant.usage for tenant in config.tenants if tenant.usage]
    for key in ("command", "throttled_command"):
        programs = {command[0] for measure in measures if (command := getattr(measure, key))}
        for program in sorted(programs):
            yield from program_faults(f"usage.{key}", [program])
    interfaces = {measure.interface for measure in measures if measure.interface}
    if interfaces:
        counters = Counters.read()
        missing = sorted(interfaces - counters.columns.keys())
        if missing:
            yield f"usage.interface: {counters.failure or f'there is no interface {listed(missing)}'}"


async def probe_controller(config: Config) -> str:
    """Find out whether a controller knows this agent, or raise UserError.

    It does if it answers a request for the list of bookings. One that is too old for bookings shows it by a grant that
    is still valid. There is no presence, will or reply here, so a running agent is not disturbed.
    """
    topics = Topics(config.pool)
    grants, answers = (topics.agent(config.id, kind) for kind in ("grant", "bookings"))
    await probe_topics(config.broker, [topics.controller, grants, topics.agent(config.id, "quote")])
    request = BookingRequest(request=secrets.token_hex(8), action="list")
    known = asyncio.Event()
    online: bool | None = None
    granted = False

    def hear(incoming: Incoming) -> None:
        nonlocal online, granted
        answered = False
        with contextlib.suppress(MessageError):
            if incoming.topic == topics.controller:
                online = decode(incoming.payload, Presence).online
            elif incoming.topic == grants:
                granted = decode(incoming.payload, Grant).expires_at > datetime.now(UTC)
            else:
                answered = decode(incoming.payload, BookingAnswer).request == request.request
        if answered or (online and granted):
            known.set()

    def ask(connected: bool) -> None:
        if connected:
            connection.send(Outgoing(topics.agent(config.id, "book"), request, reliable=True))

    connection = connection_to(
        config.broker,
        f"bandmarket-{config.pool}-{config.id}-check",
        subscriptions=[(topic, 1) for topic in (topics.controller, grants, answers)],
        will=None,
        on_message=hear,
        on_change=ask,
    )
    async with background(broker=connection.run()):
        for _ in range(_TRIES):
            await at_most(1, known.wait())
            if known.is_set():
                return f"through {config.broker.endpoint()}, the controller knows the agent {config.id!r}"
            ask(connection.connected)
        problem = connection.problem
    raise UserError(problem or explain_silence(config.pool, config.id, online))
