"""Reads our qdisc over netlink, as tc rounds what it prints. Changes it with tc, so that a dry run can be pasted."""

import contextlib
import errno
import fcntl
import itertools
import os
import shutil
import socket
import struct
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence

from bandmarket_runtime.errors import UserError
from bandmarket_shaper.htb.netlink import Entry, Listing, dump
from bandmarket_shaper.htb.tree import (
    FIFO,
    FQ_CODEL,
    HANDLE,
    LEAF_HANDLES,
    QDISC,
    Class,
    Filter,
    Leaf,
    Rule,
    Table,
    Traffic,
    Tree,
)

# From linux/pkt_sched.h and linux/pkt_cls.h.
_ROOT, INGRESS = 0xFFFF_FFFF, 0xFFFF_FFF1
_HTB_PARMS, _HTB_INIT, _HTB_RATE64, _HTB_CEIL64 = 1, 2, 6, 7
_U32_CLASSID, _U32_LINK, _U32_DIVISOR, _U32_SEL = 1, 3, 4, 5
_U32_EXTRAS = {6, 7, 8, 10}  # a policer, actions, and conditions on the input device and the mark
_U32_TERMINAL, _U32_OFFSET, _U32_EAT = 1, 2, 8
_FQ_CODEL_MEMORY_LIMIT = 9
_STATS = struct.Struct("QII16xI")  # bytes, packets, drops, backlog
_HTB_XSTATS = struct.Struct("II")  # how often a leaf sent at its own rate, and how often by borrowing
_IFREQ_MTU, _SIOCGIFMTU = struct.Struct("16si20x"), 0x8921  # see netdevice(7)
_ETHERNET_HEADER = 14
_HTB_GLOB = struct.Struct("8xI")  # default class
_HTB_OPT = struct.Struct("8xI8xIIII4xI")  # rate, ceil, burst and cburst in ticks, quantum, prio
_U32_SELECTOR = struct.Struct("B5xH2xh4s")  # flags, bytes to skip, and the offset and mask of the hash
_U32_KEY = struct.Struct("4s4si4x")  # mask, value, offset
_TICK_SECONDS = 64e-9
_MINOR = 0xFFFF


class ForeignQdiscError(UserError):
    """The egress of the interface is someone else's."""


def read(interface: str, *, filters: bool = True) -> Tree | None:
    """None if the interface has only the kernel's default qdiscs. Anyone else's is an error."""
    with reading(interface) as index:
        qdiscs = list(dump(Listing.QDISCS, index))
        ours = _our_qdisc(interface, qdiscs)
        if not ours:
            return None
        return _tree(index, ours, qdiscs, list(dump(Listing.FILTERS, index, ours.handle)) if filters else [])


def exists(interface: str) -> bool:
    try:
        return bool(socket.if_nametoindex(interface))
    except OSError:
        return False


@contextlib.contextmanager
def reading(interface: str) -> Iterator[int]:
    """Gives the interface's index, and puts netlink's failures in words."""
    if not exists(interface):
        raise UserError(f"enforce.htb: there is no interface {interface}")
    try:
        yield socket.if_nametoindex(interface)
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
    return _program("tc")


def spelled(command: str) -> str:
    """As one types it. A command is tc's, unless it starts with `ip`."""
    return command if command.startswith("ip ") else f"tc {command}"


def run(commands: Sequence[str], inherited: Sequence[int] = ()) -> None:
    """tc keeps the `inherited` file descriptors open while it runs."""
    lines = (spelled(command).split(" ", 1) for command in commands)
    for program, batch in itertools.groupby(lines, key=lambda line: line[0]):
        _run_batch(program, [arguments for _, arguments in batch], inherited)


def _program(name: str) -> str:
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin:/sbin")
    if not path:
        raise UserError(f"enforce.htb needs the program {name}, of the package iproute2")
    return path


def _run_batch(program: str, commands: Sequence[str], inherited: Sequence[int]) -> None:
    script, environment = "".join(f"{command}\n" for command in commands), os.environ | {"LC_ALL": "C"}
    arguments = [_program(program), "-batch", "-"]
    done = subprocess.run(arguments, input=script, env=environment, capture_output=True, text=True, pass_fds=inherited)
    if "Operation not permitted" in done.stderr:
        raise UserError("changing a qdisc needs CAP_NET_ADMIN; under systemd, set AmbientCapabilities=CAP_NET_ADMIN")
    if done.returncode:
        reason, _, line = done.stderr.partition("Command failed -:")
        failed = commands[int(line) - 1] if line.strip().isdigit() else "-batch"
        raise UserError(f"`{program} {failed}` failed: {' '.join(reason.split())}")


def _our_qdisc(interface: str, qdiscs: list[Entry]) -> Entry | None:
    chosen = [qdisc for qdisc in qdiscs if qdisc.handle and qdisc.parent != INGRESS]
    for qdisc in chosen:
        if (qdisc.kind, qdisc.handle, qdisc.parent) == ("htb", HANDLE << 16, _ROOT):
            return qdisc
    if chosen:
        raise ForeignQdiscError(
            f"{interface} has a qdisc that is not ours ({chosen[0].kind} {chosen[0].handle >> 16:x}:), so it is left"
            f" alone; `tc qdisc del dev {interface} root` would make way"
        )
    return None


def _tree(index: int, qdisc: Entry, qdiscs: list[Entry], filters: list[Entry]) -> Tree:
    listed = dump(Listing.CLASSES, index, qdisc.handle)
    read_at = time.monotonic()
    classes = {entry.handle & _MINOR: entry for entry in listed if entry.handle >> 16 == HANDLE}
    leaves = {entry.parent & _MINOR: entry for entry in qdiscs if entry.handle and entry.parent >> 16 == HANDLE}
    u32 = [(entry, entry.options) for entry in filters if entry.kind == "u32"]
    return Tree(
        {minor: _class(entry) for minor, entry in classes.items()},
        [_filter(entry, options) for entry, options in u32 if _U32_SEL in options],
        default=_HTB_GLOB.unpack_from(qdisc.options[_HTB_INIT])[0],
        priorities={_priority(entry): (entry.kind, _protocol(entry)) for entry in filters},
        tables={
            entry.handle >> 20: Table(_priority(entry), _number(options[_U32_DIVISOR]))
            for entry, options in u32
            if _U32_DIVISOR in options
        },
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


def _filter(entry: Entry, options: dict[int, bytes]) -> Filter:
    flags, skip, hash_at, hash_mask = _U32_SELECTOR.unpack_from(options[_U32_SEL])
    words = _U32_KEY.iter_unpack(options[_U32_SEL][_U32_SELECTOR.size :])
    keys = tuple(sorted((at, int.from_bytes(mask), int.from_bytes(value)) for mask, value, at in words if any(mask)))
    major, minor = divmod(_number(options.get(_U32_CLASSID)), 1 << 16)
    target, link = minor if major == HANDLE else None, _number(options.get(_U32_LINK)) >> 20
    usual_flags = _U32_TERMINAL if target else _U32_OFFSET | _U32_EAT if skip else 0
    foreign = flags != usual_flags or not _U32_EXTRAS.isdisjoint(options)
    rule = Rule(keys, target, link, (hash_at, int.from_bytes(hash_mask)), skip, foreign)
    return Filter(_priority(entry), _protocol(entry), entry.handle, rule)


def _protocol(entry: Entry) -> int:
    return socket.ntohs(entry.info & 0xFFFF)


def _priority(entry: Entry) -> int:
    return entry.info >> 16


def _number(attribute: bytes | None) -> int:
    return int.from_bytes(attribute or b"", sys.byteorder)
