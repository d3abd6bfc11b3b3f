"""How fast a router forwards small packets with 10,000 tenants shaped, against the same router unshaped.

    sender ──veth──► router ──veth──► receiver

Each is a network namespace, and one thread carries a packet through all three, so its CPU time is the whole cost. Two
such routers, one of them shaped, are timed in turns. Each tenant has an IPv4 prefix of /22 to /32 and an IPv6 prefix of
/48 to /64. A flow is timed for the first and last tenant, for some in between, and for strangers among and outside
them. Run it as root, with `python -m benchmarks.packets`.
"""

import contextlib
import ctypes
import ipaddress
import os
import random
import socket
import statistics
import subprocess
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

import numpy as np

from bandmarket_shaper.commitment import Commitment
from bandmarket_shaper.htb import kernel
from bandmarket_shaper.htb.filters import classes_led_to
from bandmarket_shaper.htb.tree import BEST_EFFORT
from bandmarket_shaper.interface import Interface, Prefix
from bandmarket_shaper.links import one_link
from bandmarket_shaper.shaper import Shaper
from benchmarks import rig

_TENANTS, _LINK_MBPS, _TARGET = 10_000, 100_000.0, 0.7
_TURNS, _PACKETS = 31, 500
_CLONE_NEWNET = 0x4000_0000
_BLOCKS = {4: ("10.64.0.0/10", (22, 24, 24, 27, 28, 29, 30, 32, 32, 32)), 6: ("2001:db8::/32", (48, 56, 56, 60, 64))}
_OUTSIDE = {4: "10.127.255.1", 6: "2001:db8:ffff::1"}

T = TypeVar("T")


def packets() -> None:
    if os.geteuid():
        rig.report("forwarding through HTB", "skipped: needs root, to make network namespaces")
        return
    # One place in the middle is left empty, for a stranger whose search goes as deep as a tenant's.
    placed = {version: _placed(version, _TENANTS + 1) for version in _BLOCKS}
    gaps = {version: prefixes.pop(_TENANTS // 2) for version, prefixes in placed.items()}
    tenants = {f"t{n}": both for n, both in enumerate(zip(*placed.values(), strict=True))}
    interface = Interface("down", "destination", tenants)
    timed = {"first": "t0", "last": f"t{_TENANTS - 1}"} | {name: name for name in list(tenants)[500::1000]}

    with contextlib.ExitStack() as stack:
        plain, shaped = _Path(stack), _Path(stack)
        began = time.monotonic()
        commitment = _commitment(tuple(tenants), _LINK_MBPS)
        shaped.router.call(lambda: Shaper(1).apply(interface, commitment))
        rig.report(f"shaping {_TENANTS:,} tenants from nothing", f"{time.monotonic() - began:.1f} s")
        for index, version in enumerate(_BLOCKS):
            addresses = {who: str(tenants[tenant][index][-1]) for who, tenant in timed.items()}
            addresses |= {"stranger among them": str(gaps[version][-1]), "stranger outside": _OUTSIDE[version]}
            flows = {who: shaped.flow(address) for who, address in addresses.items()}
            micros = _timed({"unshaped": plain.flow(_OUTSIDE[version])} | flows)
            shares = {who: micros["unshaped"] / micros[who] for who in flows}
            named = ", ".join(f"{who} {share:.0%}" for who, share in shares.items() if who not in tenants)
            rig.report(
                f"IPv{version} through {_TENANTS:,} tenants, of the unshaped {1000 / micros['unshaped']:.0f} kpps",
                f"{named}, slowest of all {min(shares.values()):.0%}",
                min(shares.values()) >= _TARGET,
            )
        tree = shaped.router.call(lambda: kernel.read("down"))
    assert tree
    classes = classes_led_to(interface, tree)
    each = 2 * _TURNS * _PACKETS
    assert all(tree.traffic[classes[tenant][0]].sent_packets == each for tenant in timed.values())
    assert tree.traffic[BEST_EFFORT].sent_packets >= 2 * each


def _placed(version: int, count: int) -> list[Prefix]:
    """Of mixed lengths, each at the next address that suits it."""
    block, lengths = _BLOCKS[version]
    whole, chance = ipaddress.ip_network(block), random.Random(version)
    at, prefixes = int(whole[0]), []
    for length in chance.choices(lengths, k=count):
        size = 2 ** (whole.max_prefixlen - length)
        at += -at % size
        prefixes.append(ipaddress.ip_network((at, length)))
        at += size
    assert at < int(ipaddress.ip_address(_OUTSIDE[version]))
    return prefixes


def _commitment(tenants: tuple[str, ...], link_mbps: float) -> Commitment:
    rates = np.full(len(tenants), 0.8 * link_mbps / len(tenants))
    return Commitment(
        links=one_link(link_mbps, len(tenants)),
        floors=np.array([0.1 * link_mbps]),
        tenants=tenants,
        portions=np.full(len(tenants), 0.5),
        rates=rates,
        forecast=rates,
        expected=rates,
        max_mbps=np.full(len(tenants), np.inf),
    )


def _timed(flows: dict[str, socket.socket]) -> dict[str, float]:
    """The median microseconds of CPU for a packet of each."""
    payload, turns = bytes(64), {who: list[float]() for who in flows}
    for _ in range(_TURNS):
        for who, flow in flows.items():
            began = time.thread_time()
            for _ in range(_PACKETS):
                flow.send(payload)
            turns[who].append((time.thread_time() - began) * 1e6 / _PACKETS)
    return {who: statistics.median(times) for who, times in turns.items()}


class _Namespace:
    """A thread in a network namespace of its own, which ends with the thread and its sockets."""

    def __init__(self, stack: contextlib.ExitStack) -> None:
        self._thread = stack.enter_context(ThreadPoolExecutor(1))
        if self.call(lambda: ctypes.CDLL(None).unshare(_CLONE_NEWNET)):
            raise OSError("cannot make a network namespace")
        self.id = self.call(threading.get_native_id)

    def call(self, function: Callable[[], T]) -> T:
        return self._thread.submit(function).result()

    def ip(self, *lines: str) -> None:
        self.call(lambda: subprocess.run(["ip", "-batch", "-"], input="\n".join(lines), text=True, check=True))

    def set(self, setting: str) -> None:
        self.call(lambda: Path("/proc/sys/net", setting).write_text("1"))


class _Path:
    def __init__(self, stack: contextlib.ExitStack) -> None:
        self._stack = stack
        self._sender, self.router, self._receiver = (_Namespace(stack) for _ in range(3))
        for name, net, end in (("up", 200, self._sender), ("down", 201, self._receiver)):
            self.router.ip(
                f"link add name {name} address {_mac(1)} type veth peer name eth0 address {_mac(2)} netns {end.id}",
                *_addressing(name, net, 1, 2),
            )
            end.ip("link set lo up", *_addressing("eth0", net, 2, 1))
            end.ip(f"route add default via 10.{net}.0.1", f"route add default via fd00:{net}::1")
        for (block, _), hop in zip(_BLOCKS.values(), ("10.201.0.2", "fd00:201::2"), strict=True):
            self.router.ip(f"route add {block} via {hop}")
            self._receiver.ip(f"route add local {block} dev lo")
        self.router.set("ipv4/ip_forward")
        self.router.set("ipv6/conf/all/forwarding")
        self._receiver.set("ipv6/ip_nonlocal_bind")

    def flow(self, address: str) -> socket.socket:
        """Its receiver is never read, and drops what does not fit."""
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        into, out = (
            self._stack.enter_context(end.call(lambda: socket.socket(family, socket.SOCK_DGRAM)))
            for end in (self._receiver, self._sender)
        )
        into.bind((address, 9000))
        out.connect((address, 9000))
        return out


def _mac(host: int) -> str:
    return f"02:00:00:00:00:0{host}"


def _addressing(device: str, net: int, host: int, peer: int) -> list[str]:
    return [
        f"link set dev {device} up",
        f"address add 10.{net}.0.{host}/24 dev {device}",
        f"address add fd00:{net}::{host}/64 dev {device} nodad",
        f"neighbour add 10.{net}.0.{peer} lladdr {_mac(peer)} dev {device}",
        f"neighbour add fd00:{net}::{peer} lladdr {_mac(peer)} dev {device}",
    ]


if __name__ == "__main__":
    packets()
