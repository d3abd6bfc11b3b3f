"""Lists devices, and their qdiscs, classes or filters, over rtnetlink, which needs no privilege. See rtnetlink(7).

Decoding only what is needed is several times faster than pyroute2, and it runs beside the round.
"""

import enum
import os
import socket
import struct
from collections.abc import Iterator
from dataclasses import dataclass

_HEADER = struct.Struct("IHH8x")  # nlmsghdr: length, type, flags
_MESSAGE = struct.Struct("4xiIII")  # tcmsg: interface, handle, parent, info
_ATTRIBUTE = struct.Struct("HH")  # rtattr: length, type
_DUMP_REQUEST = 0x301
_ERROR, _DONE = 2, 3
_KIND, _OPTIONS, _STATS, _XSTATS = 1, 2, 3, 4
_TYPE_MASK = 0x3FFF
_DEVICE = struct.Struct("4xiI4x")  # ifinfomsg: index, flags
_NAME, _LINK_INFO, _UP = 3, 18, 1


class Listing(enum.IntEnum):
    DEVICES = 18
    QDISCS = 38
    CLASSES = 42
    FILTERS = 46


@dataclass(frozen=True)
class Entry:
    kind: str
    handle: int
    parent: int
    info: int
    payload: bytes
    stats: bytes
    """A tc_stats. Filters have none."""
    own_stats: bytes
    """The counters of its own kind, such as a tc_htb_xstats."""

    @property
    def options(self) -> dict[int, bytes]:
        return attributes(self.payload)


@dataclass(frozen=True)
class Device:
    index: int
    kind: str
    """Empty for hardware."""
    up: bool


def device(name: str) -> Device | None:
    for body in list(_exchange(Listing.DEVICES, _DEVICE.pack(0, 0))):
        found = attributes(body[_DEVICE.size :])
        if found[_NAME].rstrip(b"\0") == name.encode():
            index, flags = _DEVICE.unpack_from(body)
            kind = attributes(found.get(_LINK_INFO, b"")).get(_KIND, b"")
            return Device(index, kind.rstrip(b"\0").decode(), bool(flags & _UP))
    return None


def dump(listing: Listing, interface: int, parent: int = 0) -> Iterator[Entry]:
    """The kernel is asked at once, and its answer decoded later, so that all counters are of nearly one moment."""
    return _entries(list(_exchange(listing, _MESSAGE.pack(interface, 0, parent, 0))), interface)


def _entries(bodies: list[bytes], interface: int) -> Iterator[Entry]:
    for body in bodies:
        index, handle, above, info = _MESSAGE.unpack_from(body)
        if index == interface:  # the kernel lists the qdiscs of every interface
            found = attributes(body[_MESSAGE.size :])
            kind = found[_KIND].rstrip(b"\0").decode()
            yield Entry(kind, handle, above, info, *(found.get(part, b"") for part in (_OPTIONS, _STATS, _XSTATS)))


def _exchange(listing: Listing, request: bytes) -> Iterator[bytes]:
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as kernel:
        kernel.send(_HEADER.pack(_HEADER.size + len(request), listing, _DUMP_REQUEST) + request)
        while True:
            for kind, body in _records(_HEADER, kernel.recv(1 << 16)):
                if kind not in (_ERROR, _DONE):
                    yield body
                elif code := -struct.unpack_from("i", body)[0]:
                    raise OSError(code, os.strerror(code))
                else:
                    return


def attributes(data: bytes) -> dict[int, bytes]:
    return {kind & _TYPE_MASK: body for kind, body in _records(_ATTRIBUTE, data)}


def _records(header: struct.Struct, data: bytes) -> Iterator[tuple[int, bytes]]:
    """Messages and attributes alike start with their length and type, and are padded to four bytes."""
    at = 0
    while at < len(data):
        length, kind, *_ = header.unpack_from(data, at)
        yield kind, data[at + header.size : at + length]
        at += length + -length % 4
