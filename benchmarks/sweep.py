"""The yardsticks: one bare question and answer to each of many light connections, with aiomqtt and on a raw socket."""

import asyncio
import multiprocessing
import socket
import time
from typing import NamedTuple
from urllib.parse import urlsplit

import aiomqtt
import uvloop

from benchmarks import rig
from benchmarks.light_mqtt import LightClient, publication

_QUESTION = b'{"price": 1.5}'
_PATIENCE_SECONDS = 300


class Sweeps(NamedTuple):
    """The seconds that each sweep took."""

    aiomqtt: list[float]
    raw: list[float]


async def _echo(broker: str, number: int) -> None:
    answer = b"answer/%d" % number
    client = LightClient(lambda _, payload: client.transport.write(publication(answer, payload)))
    await client.connect(broker, f"echo-{number}", [(b"ask/%d" % number, 0)])
    client.transport.write(publication(b"ready/%d" % number, b"1", retain=True))
    await client.closed.wait()


def _answer_all(broker: str, connections: int) -> None:
    async def all_of_them() -> None:
        await asyncio.gather(*(_echo(broker, number) for number in range(connections)))

    uvloop.run(all_of_them())


async def _ask_with_aiomqtt(broker: str, connections: int, sweeps: int) -> list[float]:
    """First waits until all the connections are ready."""
    no_delay = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    client = aiomqtt.Client("127.0.0.1", urlsplit(broker).port or 0, socket_options=no_delay)
    client.pending_calls_threshold = 10**6
    async with client:

        async def hear_everyone() -> None:
            for _ in range(connections):
                await anext(client.messages)

        await client.subscribe([("ready/+", 0), ("answer/+", 0)])
        await hear_everyone()
        seconds = []
        for _ in range(sweeps):
            began = time.perf_counter()
            for number in range(connections):
                await client.publish(f"ask/{number}", _QUESTION)
            await hear_everyone()
            seconds.append(time.perf_counter() - began)
        return seconds


async def _ask_on_a_raw_socket(broker: str, connections: int, sweeps: int) -> list[float]:
    answers: asyncio.Queue[bytes] = asyncio.Queue()
    client = LightClient(lambda _, payload: answers.put_nowait(payload))
    await client.connect(broker, "asker", [(b"answer/+", 0)])
    seconds = []
    for _ in range(sweeps):
        began = time.perf_counter()
        client.transport.write(b"".join(publication(b"ask/%d" % number, _QUESTION) for number in range(connections)))
        for _ in range(connections):
            await answers.get()
        seconds.append(time.perf_counter() - began)
    client.transport.close()
    return seconds


def sweeps(connections: int, count: int) -> Sweeps:
    """Both ask on asyncio's default loop."""

    async def both(broker: str) -> Sweeps:
        async with asyncio.timeout(_PATIENCE_SECONDS):
            with_aiomqtt = await _ask_with_aiomqtt(broker, connections, count)
            return Sweeps(with_aiomqtt, await _ask_on_a_raw_socket(broker, connections, count))

    with rig.mosquitto() as broker:
        others = multiprocessing.get_context("spawn").Process(target=_answer_all, args=(broker, connections))
        others.start()
        try:
            return asyncio.run(both(broker))
        finally:
            others.kill()
