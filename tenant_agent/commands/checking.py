"""What `bandmarket-agent check` looks for outside the file."""

import secrets
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

from bandmarket_protocol.broker import check_broker
from bandmarket_protocol.connection import Incoming
from bandmarket_protocol.messages import BookingRequest, Grant, decode
from bandmarket_protocol.topics import Topics
from bandmarket_runtime.checks import program_faults, writing_faults
from bandmarket_runtime.errors import UserError, listed
from tenant_agent.bookings import BookingExchange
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


class _Recognition(BookingExchange):
    """Finds out whether a controller knows this agent. It does if it answers a request for the list of bookings.

    One that is too old for bookings shows it by a grant that is still valid.
    """

    def __init__(self, config: Config) -> None:
        request = BookingRequest(request=secrets.token_hex(8), action="list")
        super().__init__(config.broker, Topics(config.pool), config.id, request)
        self._grant_topic = self._topics.agent(config.id, "grant")
        self._listened_to.append(self._grant_topic)
        self._granted = False

    @property
    def known(self) -> bool:
        return self._done.is_set()

    def _take(self, incoming: Incoming) -> None:
        if incoming.topic == self._grant_topic:
            self._granted = decode(incoming.payload, Grant).expires_at > datetime.now(UTC)
        else:
            super()._take(incoming)
        if self.controller_online and self._granted:
            self._done.set()


async def check_controller(config: Config) -> str:
    """Raises UserError unless a controller knows this agent. A running agent is not disturbed."""
    topics = Topics(config.pool)
    needed = [topics.controller, topics.agent(config.id, "grant"), topics.agent(config.id, "quote")]
    await check_broker(config.broker, needed)
    recognition = _Recognition(config)
    await recognition.run("check", _TRIES)
    if not recognition.known:
        raise UserError(recognition.problem or explain_silence(config.pool, config.id, recognition.controller_online))
    return f"through {config.broker.endpoint()}, the controller knows the agent {config.id!r}"
