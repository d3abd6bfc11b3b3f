"""Three network namespaces, with a router in the middle that can be shaped. Needs root.

    servers ----> router [lan] ----> customers
       ^------------ 30 ms ------------'

Data crosses veth pairs, whose offloads stay on. What the customers send back goes round the router, through two tun
devices and a thread that holds each packet for the round trip, since not every kernel has netem.

A namespace has no name, so none is left to delete: it goes with its thread, sockets and processes.
"""

import contextlib
import ctypes
import fcntl
import os
import select
import struct
import subprocess
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

SHAPED_INTERFACE = "lan"
CUSTOMERS = "198.18.0.0/16"
"""The customers' namespace answers at all of these addresses."""
ROUND_TRIP_SECONDS = 0.03

_CLONE_NEWNET, _TUNSETIFF, _IFF_TUN, _IFF_NO_PI = 0x4000_0000, 0x4004_54CA, 0x0001, 0x1000
_T = TypeVar("_T")


class Namespace:
    def __init__(self, thread: ThreadPoolExecutor) -> None:
        self._thread = thread
        if self.call(lambda: ctypes.CDLL(None).unshare(_CLONE_NEWNET)):
            raise PermissionError("needs root, to make network namespaces")
        self.id = self.call(threading.get_native_id)
        for devices in ("all", "default"):  # packets come back by another way than they went
            self.set(f"conf/{devices}/rp_filter", 0)
        self.ip("link set lo up")

    def call(self, function: Callable[[], _T]) -> _T:
        """The sockets and processes that the function makes stay in the namespace."""
        return self._thread.submit(function).result()

    def ip(self, *commands: str) -> None:
        self.call(lambda: subprocess.run(["ip", "-batch", "-"], input="\n".join(commands), text=True, check=True))

    def set(self, ipv4_setting: str, value: int) -> None:
        self.call(lambda: Path("/proc/sys/net/ipv4", ipv4_setting).write_text(str(value)))


@dataclass(frozen=True)
class Testbed:
    servers: Namespace
    router: Namespace
    customers: Namespace


@contextlib.contextmanager
def connected() -> Iterator[Testbed]:
    with contextlib.ExitStack() as stack:
        servers, router, customers = (Namespace(stack.enter_context(ThreadPoolExecutor(1))) for _ in range(3))
        for device, far_end, network in (("wan", servers, "198.19.1"), (SHAPED_INTERFACE, customers, "198.19.2")):
            router.ip(
                f"link add name {device} up type veth peer name wire netns {far_end.id}",
                f"address add {network}.1/24 dev {device}",
            )
            far_end.ip("link set wire up", f"address add {network}.2/24 dev wire")
        router.set("ip_forward", 1)
        router.ip(f"route add {CUSTOMERS} via 198.19.2.2")
        servers.ip(f"route add {CUSTOMERS} via 198.19.1.1")

        entrance, way_out = (stack.enter_context(_way_back(end)) for end in (customers, servers))
        customers.ip(f"route add local {CUSTOMERS} dev lo", "route add default dev back")
        over = threading.Event()
        delay = threading.Thread(target=_delay, args=(entrance, way_out, over))
        delay.start()
        stack.callback(delay.join)
        stack.callback(over.set)
        yield Testbed(servers, router, customers)


@contextlib.contextmanager
def _way_back(namespace: Namespace) -> Iterator[int]:
    """The descriptor of a new tun device, `back`."""
    descriptor = namespace.call(lambda: os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK))
    try:
        fcntl.ioctl(descriptor, _TUNSETIFF, struct.pack("16sH22x", b"back", _IFF_TUN | _IFF_NO_PI))
        namespace.ip("link set back txqueuelen 5000 up")
        yield descriptor
    finally:
        os.close(descriptor)


def _delay(entrance: int, way_out: int, over: threading.Event) -> None:
    held: deque[tuple[float, bytes]] = deque()
    while not over.is_set():
        wait = held[0][0] - time.monotonic() if held else 0.1
        if select.select([entrance], [], [], max(wait, 0))[0]:
            held.append((time.monotonic() + ROUND_TRIP_SECONDS, os.read(entrance, 2048)))
        while held and held[0][0] <= time.monotonic():
            os.write(way_out, held.popleft()[1])
