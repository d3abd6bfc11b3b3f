"""Hand the leases in force to the tenant's own systems, whenever they change: a log line, a file, a hook."""

import asyncio
import contextlib
import logging
import os
from collections.abc import Awaitable, Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import msgspec

from bandmarket_runtime.config import Duration, Section
from bandmarket_runtime.errors import UserError
from bandmarket_runtime.hooks import Command, run_hook
from bandmarket_runtime.logs import Outage
from bandmarket_runtime.tasks import Job, background
from tenant_agent.core import AgentCore
from tenant_agent.leases import Lease

_LISTED_TENANTS = 5
_RETRY_SECONDS = 2.0
_writer = ThreadPoolExecutor(1)  # a write carries on when it is cancelled, and must not land after the next one

log = logging.getLogger(__name__)


class GrantOutputs(Section, frozen=True):
    """The `[grant]` table."""

    file: Path | None = None
    command: Command | None = None
    timeout: Duration = Duration(seconds=30)


def jobs(agent: AgentCore, outputs: GrantOutputs) -> dict[str, Job]:
    """A job for each output, so that a slow hook does not hold up the file."""
    found = {"log": _log(agent)}
    if path := outputs.file:
        found["file"] = _follow(agent, "the grant file", lambda text: _write_in_turn(path, text))
    if command := outputs.command:
        seconds = outputs.timeout.total_seconds()
        found["hook"] = _follow(agent, "the grant hook", lambda text: run_hook(command, seconds, text))
    return found


async def _follow(agent: AgentCore, subject: str, deliver: Callable[[bytes], Awaitable[object]]) -> None:
    """Deliver each state, retrying until it works or the next state comes."""
    outage = Outage(log, subject)
    changes = agent.leases()

    async def deliver_until_done(leases: Mapping[str, Lease]) -> None:
        while True:
            try:
                await deliver(msgspec.json.encode({"agent": agent.id, "leases": leases}) + b"\n")
            except UserError as error:
                outage.failed(error)
                await asyncio.sleep(_RETRY_SECONDS)
            else:
                outage.worked()
                return

    leases = await anext(changes)
    while True:
        # The next change ends the block, which cancels a delivery that is still being tried.
        async with background(deliver=deliver_until_done(leases)):
            leases = await anext(changes)


async def _write_in_turn(path: Path, text: bytes) -> None:
    await asyncio.get_running_loop().run_in_executor(_writer, _write, path, text)


def _write(path: Path, text: bytes) -> None:
    """A reader sees the old content or the new, never a part."""
    draft = path.with_name(f".{path.name}.{os.urandom(4).hex()}")
    try:
        with draft.open("xb") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        with contextlib.suppress(OSError):
            draft.unlink()
        raise UserError(f"{path}: {error.strerror}") from None


async def _log(agent: AgentCore) -> None:
    async for leases in agent.leases():
        log.info("%s", _describe(list(leases.values())))


def _describe_one(lease: Lease) -> str:
    # One period of a monthly price can be far less than a cent.
    charge = f"{lease.charge:.3g}" if 0 < abs(lease.charge) < 1 else f"{lease.charge:,.2f}"
    text = f"{lease.tenant} {lease.portion:.1%} guaranteed, {lease.rate_mbps:,.1f} Mbit/s for {charge}"
    return text if lease.answered else f"{text} (held: no answer was counted)"


def _describe(leases: list[Lease]) -> str:
    if not leases:
        return "no grant: all traffic is best effort"
    parts = [_describe_one(lease) for lease in leases[:_LISTED_TENANTS]]
    if len(leases) > _LISTED_TENANTS:
        parts.append(f"{len(leases) - _LISTED_TENANTS} more tenants")
    return f"grant until {leases[0].expires_at:%Y-%m-%dT%H:%M:%SZ}: {'; '.join(parts)}"
