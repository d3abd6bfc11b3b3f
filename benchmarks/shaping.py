"""The CPU that one pass over 1,000 tenants' HTB counters takes, on the real kernel in a new network namespace."""

import ctypes
import ipaddress
import os
import resource
import socket
import statistics
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from bandmarket_shaper.commitment import Commitment
from bandmarket_shaper.htb import kernel
from bandmarket_shaper.interface import Interface
from bandmarket_shaper.links import one_link
from bandmarket_shaper.regulator import interval_seconds
from bandmarket_shaper.shaper import Shaper
from benchmarks import rig
from controller.model.settings import Schedule

_TENANTS, _PASSES, _TARGET = 1000, 9, 0.1
_LINK_MBPS = 250.0  # so that each tenant has more than the least rate, which the regulator never takes from it
_CLONE_NEWNET, _SO_SNDBUFFORCE = 0x4000_0000, 32
_ADDRESSES = [ipaddress.IPv4Address("10.1.0.1") + number for number in range(_TENANTS)]


def shaping() -> None:
    with ThreadPoolExecutor(1) as thread:  # only this thread, and what it starts, enters the namespace
        thread.submit(_measure).result()


def _measure() -> None:
    if os.geteuid() or ctypes.CDLL(None).unshare(_CLONE_NEWNET):
        rig.report("a pass over HTB's counters", "skipped: needs root, to make a network namespace")
        return
    setup = (
        "link add name uplink type veth peer name downlink\nlink set uplink up\nlink set downlink up\n"
        "address add 10.0.0.1/8 dev uplink\nroute add 10.1.0.0/16 via 10.0.0.2\n"
        "neighbour add 10.0.0.2 lladdr 02:00:00:00:00:02 dev uplink\n"
    )
    subprocess.run(["ip", "-batch", "-"], input=setup, text=True, check=True)
    prefixes = {str(address): [ipaddress.IPv4Network(address)] for address in _ADDRESSES}
    rates = np.full(_TENANTS, 0.8 * _LINK_MBPS / _TENANTS)
    interface = Interface("uplink", "destination", prefixes)
    commitment = Commitment(
        links=one_link(_LINK_MBPS, _TENANTS),
        floors=np.array([0.1 * _LINK_MBPS]),
        tenants=tuple(prefixes),
        portions=np.full(_TENANTS, 0.5),
        rates=rates,
        forecast=rates,
        expected=rates,
        max_mbps=np.full(_TENANTS, np.inf),
    )
    interval = interval_seconds(Schedule().period)
    shaper = Shaper(interval)
    shaper.apply(interface, commitment)
    # A long queue keeps the link full during a pass, when nothing is being sent.
    kernel.run(["qdisc replace dev uplink parent ba5e:3 handle 1: bfifo limit 10000000"])
    shaper.apply(interface, commitment)  # as a recheck would, so that the guard knows of that leaf
    try:
        for full in (False, True):
            passes = [_one_pass(shaper, full=full) for _ in range(_PASSES)][2:]
            seconds, changed = (statistics.median(column) for column in zip(*passes, strict=True))
            rig.report(
                f"a pass over {_TENANTS:,} tenants, link {'full' if full else 'not full'}",
                f"{1000 * seconds:.0f} ms of CPU, {seconds / interval:.1%} of a core; {changed:,.0f} classes changed",
                seconds / interval < _TARGET and (changed > 0.9 * _TENANTS) == full,
            )
    finally:
        shaper.stop()


def _one_pass(shaper: Shaper, *, full: bool) -> tuple[float, int]:
    """Its CPU seconds, tc's included, and how many classes it changed."""
    before = kernel.read("uplink", filters=False)
    _send(0.5, flood=full)
    began = _cpu_seconds()
    shaper.measure()
    shaper.adjust()
    seconds = _cpu_seconds() - began
    after = kernel.read("uplink", filters=False)
    assert before
    assert after
    return seconds, sum(before.classes[minor] != shape for minor, shape in after.classes.items())


def _send(seconds: float, *, flood: bool) -> None:
    """Each tenant sends a little, and never the same. Best effort then fills the link, if it floods."""
    end, sizes = time.monotonic() + seconds, np.random.default_rng().integers(100, 1400, _TENANTS).tolist()
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        sender.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, 1 << 24)  # the queue is to fill, not the socket
        for address, size in zip(_ADDRESSES, sizes, strict=True):
            sender.sendto(bytes(size), (str(address), 9))
        while flood and time.monotonic() < end:
            for _ in range(100):
                sender.sendto(bytes(1400), ("10.0.0.2", 9))
            time.sleep(0.002)
        time.sleep(max(end - time.monotonic(), 0))


def _cpu_seconds() -> float:
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime
