"""Applications that send in bursts over TCP, a UDP flood, and a count of what arrives.

An application is a series of pieces, each a time and a size. It hands each piece to TCP whole and at once, unless an
earlier one is overdue at the receiver: then it gives the piece up. So what it offers does not depend on the network,
and is its true demand. Sizes are in Mbit of Ethernet frames, which is what the shaper counts.
"""

import contextlib
import itertools
import math
import random
import socket
import time
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from benchmarks.testbed import Testbed

Pieces = Iterator[tuple[float, float]]

_PATIENCE_SECONDS, _FRAMES_PER_SECOND = 3.0, 25
_TICK_SECONDS, _STALL_SECONDS = 0.005, 0.1
# A full frame has 1,514 bytes, and carries this many of a TCP stream or of a datagram.
_FRAME_MBIT, _SEGMENT_BYTES, _DATAGRAM_BYTES = 1514 * 8e-6, 1448, 1472
_SO_RCVBUFFORCE = 33
_ZEROS = memoryview(bytes(1 << 18))


def video(mbps: float, start: float, chance: random.Random) -> Pieces:
    """A player that fetches the next few seconds of a film."""
    seconds = chance.uniform(1.5, 3.5)
    for when in itertools.count(start + seconds * chance.random(), seconds):
        yield when, mbps * seconds * chance.triangular(0.7, 1.3)


def live(mbps: float, start: float) -> Pieces:
    for when in itertools.count(start, 1 / _FRAMES_PER_SECOND):
        yield when, mbps / _FRAMES_PER_SECOND


def on_off(mbps: float, start: float, chance: random.Random) -> Pieces:
    """A live stream that is silent for half of the time, in spells of a second or two."""
    while True:
        frames = chance.randint(_FRAMES_PER_SECOND // 2, 2 * _FRAMES_PER_SECOND)
        yield from itertools.islice(live(2 * mbps, start), frames)
        start += frames / _FRAMES_PER_SECOND + chance.uniform(0.5, 2)


def web(mbps: float, start: float, chance: random.Random) -> Pieces:
    """Three objects a second at random times, most of them small."""
    while True:
        start += chance.expovariate(3)
        yield start, chance.expovariate(3 / mbps)


def congestion_controls() -> list[str]:
    """CUBIC and BBR, as far as the kernel has them. Every kernel has Reno."""
    available = Path("/proc/sys/net/ipv4/tcp_available_congestion_control").read_text().split()
    return [name for name in ("cubic", "bbr") if name in available] or ["reno"]


@dataclass(frozen=True)
class Tally:
    """Mbit by the second in which they were offered, given up and received."""

    offered: defaultdict[int, float] = field(default_factory=lambda: defaultdict(float))
    given_up: defaultdict[int, float] = field(default_factory=lambda: defaultdict(float))
    received: defaultdict[int, float] = field(default_factory=lambda: defaultdict(float))


class Connection:
    """Both ends of one application's TCP connection."""

    def __init__(self, testbed: Testbed, address: str, control: str, pieces: Pieces, tally: Tally) -> None:
        self._sender = testbed.servers.call(socket.socket)
        self._sender.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, control.encode())
        self._sender.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._sender.settimeout(30)
        with testbed.customers.call(lambda: socket.create_server((address, 0))) as listener:
            self._sender.connect(listener.getsockname())
            self._receiver, _ = listener.accept()
        self._sender.setblocking(False)
        self._receiver.setblocking(False)
        self._pieces, self._next, self._tally = pieces, next(pieces), tally
        self._accepted = self._written = self._read = 0  # bytes since the start
        self._under_way: deque[tuple[float, int]] = deque()  # each piece's time, and the byte at which it ends

    def skip_to(self, now: float) -> None:
        while self._next[0] < now:
            self._next = next(self._pieces)

    def advance(self, now: float) -> None:
        with contextlib.suppress(BlockingIOError):
            while count := len(self._receiver.recv(1 << 16)):
                self._read += count
                self._tally.received[math.floor(now)] += count / _SEGMENT_BYTES * _FRAME_MBIT
        while self._under_way and self._under_way[0][1] <= self._read:
            self._under_way.popleft()
        while self._next[0] <= now:
            self._offer(*self._next)
            self._next = next(self._pieces)
        with contextlib.suppress(BlockingIOError):
            while self._written < self._accepted:
                self._written += self._sender.send(_ZEROS[: self._accepted - self._written])

    def _offer(self, when: float, mbit: float) -> None:
        segments = round(mbit / _FRAME_MBIT)  # whole ones, so that the bytes read tell how many frames came
        self._tally.offered[math.floor(when)] += segments * _FRAME_MBIT
        if self._under_way and when - self._under_way[0][0] > _PATIENCE_SECONDS:
            self._tally.given_up[math.floor(when)] += segments * _FRAME_MBIT
        else:
            self._accepted += segments * _SEGMENT_BYTES
            self._under_way.append((when, self._accepted))

    def close(self) -> None:
        self._sender.close()
        self._receiver.close()


class Flood:
    """Datagrams at a steady rate, whatever becomes of them."""

    def __init__(self, testbed: Testbed, address: str, mbps: float, tally: Tally) -> None:
        self._sender = testbed.servers.call(lambda: socket.socket(type=socket.SOCK_DGRAM))
        self._receiver = testbed.customers.call(lambda: socket.socket(type=socket.SOCK_DGRAM))
        self._receiver.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 1 << 23)
        self._receiver.bind((address, 0))
        self._receiver.setblocking(False)
        self._sender.connect(self._receiver.getsockname())
        self._gap, self._due, self._tally = _FRAME_MBIT / mbps, 0.0, tally

    def skip_to(self, now: float) -> None:
        self._due = now

    def advance(self, now: float) -> None:
        with contextlib.suppress(BlockingIOError):
            while self._receiver.recv(1):
                self._tally.received[math.floor(now)] += _FRAME_MBIT
        while self._due <= now:
            self._sender.send(_ZEROS[:_DATAGRAM_BYTES])
            self._due += self._gap

    def close(self) -> None:
        self._sender.close()
        self._receiver.close()


def play(flows: Sequence[Connection | Flood], origin: float, until: float) -> float:
    """From this moment on. The flows' times and `until` are seconds after the Unix time `origin`.

    Returns the seconds lost in stalls, when a busy machine kept this process waiting.
    """
    before, stalled = time.time() - origin, 0.0
    for flow in flows:
        flow.skip_to(before)
    while (now := time.time() - origin) < until:
        if now - before > _STALL_SECONDS:
            stalled += now - before
        before = now
        for flow in flows:
            flow.advance(now)
        time.sleep(_TICK_SECONDS)
    return stalled
