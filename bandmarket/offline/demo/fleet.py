"""Many real agents in a few processes of their own.

The parent writes JSON lines to each one's standard input: the set-up, then a tick whenever the demo's clock
moves. A process ends when that pipe closes, so it cannot outlive its parent.
"""

import asyncio
import contextlib
import logging
import math
import os
import resource
import sys
from collections.abc import AsyncIterator, Collection, Mapping, Sequence
from datetime import datetime

import msgspec

from bandmarket_protocol.messages import MAX_PAYLOAD_BYTES
from bandmarket_runtime import logs, process, tasks
from bandmarket_runtime.errors import UserError
from tenant_agent.core import AgentCore
from tenant_agent.utilities import BuiltIn

COMMAND = (sys.executable, "-P", "-m", "bandmarket.offline.demo.fleet")

_EXIT_SECONDS = 10
_CONNECTING_AT_ONCE = 100  # Mosquitto's backlog of connections to accept
_AGENTS_PER_PROCESS = 1000  # more get more processes, while there are cores for them


class _Setup(msgspec.Struct):
    broker: str
    pool: str
    agents: Mapping[str, Mapping[str, BuiltIn]]


class _Tick(msgspec.Struct):
    now: datetime
    usage: Mapping[str, Mapping[str, float]]


class Fleet:
    """The parent's handle on the agents' processes. `launched` makes one, and `play` drives it."""

    def __init__(self, pipes: Mapping[asyncio.StreamWriter, Collection[str]]) -> None:
        """Each pipe comes with the agents behind it."""
        self._pipes = pipes

    async def tick(self, now: datetime, usage: Mapping[str, Mapping[str, float]]) -> None:
        """Set the agents' clock, and have each named agent report this demand."""
        for pipe, agents in self._pipes.items():
            own = {agent: usage[agent] for agent in agents if agent in usage}
            pipe.write(msgspec.json.encode(_Tick(now, own)) + b"\n")
            await pipe.drain()


@contextlib.asynccontextmanager
async def launched(
    broker: str, pool: str, agents: Mapping[str, Mapping[str, BuiltIn]], command: Sequence[str]
) -> AsyncIterator[Fleet]:
    hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    with contextlib.suppress(ValueError):  # a socket per agent, at each end
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))
    processes = min(math.ceil(len(agents) / _AGENTS_PER_PROCESS), os.cpu_count() or 1)
    pipes = {}
    async with contextlib.AsyncExitStack() as stack:
        for number in range(processes):
            own = dict(list(agents.items())[number::processes])
            pipes[await stack.enter_async_context(_child(command, _Setup(broker, pool, own)))] = own.keys()
        yield Fleet(pipes)


@contextlib.asynccontextmanager
async def _child(command: Sequence[str], setup: _Setup) -> AsyncIterator[asyncio.StreamWriter]:
    child = await asyncio.create_subprocess_exec(*command, stdin=asyncio.subprocess.PIPE, start_new_session=True)
    assert child.stdin is not None
    try:
        child.stdin.write(msgspec.json.encode(setup) + b"\n")
        async with tasks.background(fleet=_watch(child)):
            yield child.stdin
    finally:
        child.stdin.close()
        try:
            await asyncio.wait_for(child.wait(), _EXIT_SECONDS)
        except TimeoutError:
            child.kill()
            await child.wait()


async def _watch(child: asyncio.subprocess.Process) -> None:
    raise UserError(f"the agents' process ended early, with status {await child.wait()}")


async def serve(kind: type[AgentCore] = AgentCore) -> None:
    """The child's side: run the agents until standard input closes."""
    lines = asyncio.StreamReader(limit=MAX_PAYLOAD_BYTES)
    await asyncio.get_running_loop().connect_read_pipe(lambda: asyncio.StreamReaderProtocol(lines), sys.stdin)
    setup = msgspec.json.decode(await lines.readline(), type=_Setup)
    tick = before_start = _Tick(datetime.fromisoformat("1970-01-01T00:00Z"), {})
    agents = {
        name: kind(name, utilities, broker=setup.broker, pool=setup.pool, now=lambda: tick.now)
        for name, utilities in setup.agents.items()
    }
    connecting = asyncio.Semaphore(_CONNECTING_AT_ONCE)
    starts = {name: _run_in_turn(agent, connecting) for name, agent in agents.items()}
    async with tasks.background(**starts):
        async for line in lines:
            if tick is before_start:  # all have connected. A full collection would stall thousands of agents at once
                process.settle_memory()
            tick = msgspec.json.decode(line, type=_Tick)
            for name, mbps in tick.usage.items():
                agents[name].report(mbps)


async def _run_in_turn(agent: AgentCore, connecting: asyncio.Semaphore) -> None:
    async def end_turn_once_connected() -> None:
        while not agent.connected:  # noqa: ASYNC110
            await asyncio.sleep(0.02)
        connecting.release()

    await connecting.acquire()
    async with tasks.background(turn=end_turn_once_connected()):
        await agent.run()


if __name__ == "__main__":
    logs.configure(level=logging.ERROR)
    process.run(serve())
