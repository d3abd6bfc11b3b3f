"""Reads our qdisc over netlink, as tc rounds what it prints. Changes it with tc, so that a dry run can be pasted."""

import errno
import fcntl
import os
import shutil
import socket
import struct
import subprocess
import sys
import time
from collections.abc import Sequence

from bandmarket_runtime.errors import UserError
from bandmarket_shaper.htb.netlink import Entry, Listing, dump
from bandmarket_shaper.htb.tree import (
    FIFO,
    FQ_CODEL,
    HANDLE,
    LEAF_HANDLES,
    PRIORITIES,
    QDISC,
    Class,
    Filter,
    Leaf,
    Selector,
    Traffic,
    Tree,
)

# From linux/pkt_sched.h and linux/pkt_cls.h.
_ROOT, _INGRESS = 0xFFFF_FFFF, 0xFFFF_FFF1
_HTB_PARMS, _HTB_INIT, _HTB_RATE64, _HTB_CEIL64 = 1, 2, 6, 7
_U32_CLASSID, _U32_SEL = 1, 5
_FQ_CODEL_MEMORY_LIMIT = 9
_STATS = struct.Struct("QII16xI")  # bytes, packets, drops, backlog
_HTB_XSTATS = struct.Struct("II")  # how often a leaf sent at its own rate, and how often by borrowing
_IFREQ_MTU, _SIOCGIFMTU = struct.Struct("16si20x"), 0x8921  # see netdevice(7)
_ETHERNET_HEADER = 14
_HTB_GLOB = struct.Struct("8xI")  # default class
_HTB_OPT = struct.Struct("8xI8xIIII4xI")  # rate, ceil, burst and cburst in ticks, quantum, prio
_U32_SEL_BYTES = 16
_U32_KEY = struct.Struct("4s4si4x")  # mask, value, offset
_TICK_SECONDS = 64e-9
_MINOR = 0xFFFF


def read(interface: str, *, filters: bool = True) -> Tree | None:
    """None if the interface has only the kernel's default qdiscs. Anyone else's is an error."""
    try:
        index = socket.if_nametoindex(interface)
    except OSError:
        raise UserError(f"enforce.htb: there is no interface {interface}") from None
    try:
        qdiscs = list(dump(Listing.QDISCS, index))
        ours = _our_qdisc(interface, qdiscs)
        if not ours:
            return None
        return _tree(index, ours, qdiscs, list(dump(Listing.FILTERS, index, ours.handle)) if filters else [])
    except OSError as error:
        reason = error.strerror
        if error.errno == errno.EAFNOSUPPORT:  # how the unit's sandbox refuses netlink
            reason = "netlink is forbidden; under systemd, install the drop-in htb.conf as docs/systemd.md says"
        raise UserError(f"cannot read the qdisc of {interface}: {reason}") from None


def frame_bytes(interface: str) -> int:
    """The longest frame that the interface sends."""
    with socket.socket(socket.AF_UNIX) as any_socket:
        _, mtu = _IFREQ_MTU.unpack(fcntl.ioctl(any_socket, _SIOCGIFMTU, _IFREQ_MTU.pack(interface.encode(), 0)))
    return int(mtu) + _ETHERNET_HEADER


def tc() -> str:
    path = shutil.which("tc") or shutil.which("tc", path="/usr/sbin:/sbin")
    if not path:
        raise UserError("enforce.htb needs the program tc, of the package iproute2")
    return path


def run(commands: Sequence[str], inherited: Sequence[int] = ()) -> None:
    """tc keeps the `inherited` file descriptors open while it runs."""
    script, environment = "".join(f"{command}\n" for command in commands), os.environ | {"LC_ALL": "C"}
    done = subprocess.run(
        [tc(), "-batch", "-"], input=script, env=environment, capture_output=True, text=True, pass_fds=inherited
    )
    if "Operation not permitted" in done.stderr:
        raise UserError("changing a qdisc needs CAP_NET_ADMIN; under systemd, set AmbientCapabilities=CAP_NET_ADMIN")
    if done.returncode:
        reason, _, line = done.stderr.partition("Command failed -:")
        failed = commands[int(line) - 1] if line.strip().isdigit() else "-batch"
        raise UserError(f"`tc {failed}` failed: {' '.join(reason.split())}")


def _our_qdisc(interface: str, qdiscs: list[Entry]) -> Entry | None:
    chosen = [qdisc for qdisc in qdiscs if qdisc.handle and qdisc.parent != _INGRESS]
    for qdisc in chosen:
        if (qdisc.kind, qdisc.handle, qdisc.parent) == ("htb", HANDLE << 16, _ROOT):
            return qdisc
    if chosen:
        raise UserError(
            f"{interface} has a qdisc that is not ours ({chosen[0].kind} {chosen[0].handle >> 16:x}:), so it is left"
            f" alone; `tc qdisc del dev {interface} root` would make way"
        )
    return None


def _tree(index: int, qdisc: Entry, qdiscs: list[Entry], filters: list[Entry]) -> Tree:
    listed = dump(Listing.CLASSES, index, qdisc.handle)
    read_at = time.monotonic()
    classes = {entry.handle & _MINOR: entry for entry in listed if entry.handle >> 16 == HANDLE}
    leaves = {entry.parent & _MINOR: entry for entry in qdiscs if entry.handle and entry.parent >> 16 == HANDLE}
    strays = {_priority(f) for f in filters if f.kind != "u32" or _priority(f) not in PRIORITIES}
    return Tree(
        {minor: _class(entry) for minor, entry in classes.items()},
        [_filter(entry) for entry in filters if _priority(entry) not in strays and _U32_SEL in entry.options],
        default=_HTB_GLOB.unpack_from(qdisc.options[_HTB_INIT])[0],
        strays=frozenset(strays),
        leaves={minor: _leaf(entry) for minor, entry in leaves.items()},
        handles=frozenset(entry.handle >> 16 for entry in qdiscs),
        traffic={minor: _traffic(entry, leaves.get(minor)) for minor, entry in classes.items()},
        read_at=read_at,
    )


def _leaf(entry: Entry) -> Leaf:
    handle, limit = entry.handle >> 16, None
    if handle in LEAF_HANDLES and entry.kind == FIFO:
        limit = _number(entry.payload)
    elif handle in LEAF_HANDLES and entry.kind == FQ_CODEL:
        limit = _number(entry.options.get(_FQ_CODEL_MEMORY_LIMIT))
    return Leaf(entry.kind, handle, limit)


def _traffic(entry: Entry, leaf: Entry | None) -> Traffic:
    """Drops are the leaf's where there is one: the class does not count those that fq_codel makes when it dequeues."""
    sent_bytes, sent_packets, dropped, backlog = _STATS.unpack_from(entry.stats)
    if leaf:
        _, _, dropped, backlog = _STATS.unpack_from(leaf.stats)
    return Traffic(sent_bytes, sent_packets, dropped, backlog, sum(_HTB_XSTATS.unpack_from(entry.own_stats)))


def _class(entry: Entry) -> Class:
    options = entry.options
    rate, ceil, burst, cburst, quantum, prio = _HTB_OPT.unpack(options[_HTB_PARMS])
    # Above 34 Gbit/s a rate no longer fits in 32 bits, and comes apart.
    rate, ceil = _number(options.get(_HTB_RATE64)) or rate, _number(options.get(_HTB_CEIL64)) or ceil
    parent = QDISC if entry.parent == _ROOT else entry.parent & _MINOR
    burst, cburst = round(burst * _TICK_SECONDS * rate), round(cburst * _TICK_SECONDS * ceil)
    return Class(parent, rate, ceil, burst, cburst, quantum, prio)


def _filter(entry: Entry) -> Filter:
    options = entry.options
    words = _U32_KEY.iter_unpack(options[_U32_SEL][_U32_SEL_BYTES:])
    keys = frozenset((at, int.from_bytes(mask), int.from_bytes(value)) for mask, value, at in words if any(mask))
    major, minor = divmod(_number(options.get(_U32_CLASSID)), 1 << 16)
    selector = Selector(_priority(entry), socket.ntohs(entry.info & 0xFFFF), keys)
    return Filter(entry.handle, selector, minor if major == HANDLE else None)


def _priority(entry: Entry) -> int:
    return entry.info >> 16


def _number(attribute: bytes | None) -> int:
    return int.from_bytes(attribute or b"", sys.byteorder)
