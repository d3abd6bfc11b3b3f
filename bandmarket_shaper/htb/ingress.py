"""Shaping what arrives on an interface. The kernel queues only what leaves, so the packets take a detour:

    eth1, ingress ──redirect──► bm-eth1, an ifb device with our qdisc ──► back to eth1, and on to NAT and routing

A packet that comes back passes no more ingress filters. So ours has the last priority, after all of the operator's.
The interface's egress is not touched: another pool may shape the opposite direction there.
"""

import struct
import sys
from dataclasses import dataclass

from bandmarket_runtime.errors import UserError
from bandmarket_shaper.htb import kernel, netlink
from bandmarket_shaper.htb.netlink import Entry, Listing, dump
from bandmarket_shaper.htb.tree import HANDLE
from bandmarket_shaper.interface import Interface

_PRIORITY = 0xFFFF
# From linux/pkt_sched.h, linux/pkt_cls.h and linux/tc_act/tc_mirred.h.
_ARRIVING = 0xFFFF_FFF2  # the filters of an ingress qdisc, and the ingress side of a clsact
_U32_CLASSID, _U32_SEL, _U32_ACT = 1, 5, 7
_FIRST_ACTION, _ACT_KIND, _ACT_OPTIONS, _MIRRED_PARMS = 1, 1, 2, 2
_MIRRED = struct.Struct("20xiI")  # what it does, and to which device
_EGRESS_REDIRECT = 1


@dataclass(frozen=True)
class Detour:
    """What the kernel holds of it."""

    ifb: netlink.Device | None
    qdisc: str | None
    """The kind of the interface's qdisc for ingress filters."""
    redirects: dict[int, int | None]
    """For the handle of each filter of ours, the index of the device to which it redirects."""
    other_filters: bool
    priority_taken: bool


def read(interface: Interface) -> Detour:
    with kernel.reading(interface.name) as index:
        ifb = netlink.device(interface.device)
        qdisc = next((each.kind for each in dump(Listing.QDISCS, index) if each.parent == kernel.INGRESS), None)
        listed = list(dump(Listing.FILTERS, index, _ARRIVING)) if qdisc else []
    if ifb and ifb.kind != "ifb":
        raise UserError(f"enforce.htb: ingress needs the name {interface.device} for an ifb, but another device has it")
    filters = [each for each in listed if each.kind != "u32" or _U32_SEL in each.options]  # without u32's tables
    ours = [each for each in filters if _is_ours(each)]
    others = [each for each in filters if not _is_ours(each)]
    taken = any(each.info >> 16 == _PRIORITY for each in others)
    return Detour(ifb, qdisc, {each.handle: _redirects_to(each) for each in ours}, bool(others), taken)


def preparation(interface: Interface, present: Detour) -> list[str]:
    """What makes the ifb, on which our qdisc can then be built."""
    if not present.ifb:
        return [f"ip link add name {interface.device} up type ifb"]
    return [] if present.ifb.up else [f"ip link set dev {interface.device} up"]


def redirection(interface: Interface, present: Detour) -> list[str]:
    """What sends the packets there."""
    if present.ifb and list(present.redirects.values()) == [present.ifb.index]:
        return []
    name = interface.name
    if present.priority_taken:
        raise UserError(
            f"{name} has an ingress filter that is not ours at prio {_PRIORITY}, which ingress = true needs;"
            " give that filter a lower prio"
        )
    commands = [] if present.qdisc else [f"qdisc add dev {name} ingress"]
    return [
        *commands,
        *_filter_removal(name, present),
        f"filter add dev {name} ingress prio {_PRIORITY} protocol all u32 match u32 0 0 flowid {HANDLE:x}:"
        f" action mirred egress redirect dev {interface.device}",
    ]


def removal(interface: Interface) -> list[str]:
    """The filter goes first, since one that redirects to a missing device drops every packet."""
    commands = []
    if kernel.exists(interface.name):
        present = read(interface)
        if present.redirects and present.qdisc == "ingress" and not present.other_filters:
            commands.append(f"qdisc del dev {interface.name} ingress")
        elif present.redirects:
            commands += _filter_removal(interface.name, present)
    ifb = netlink.device(interface.device)
    if ifb and ifb.kind == "ifb":
        commands.append(f"ip link del dev {interface.device}")
    return commands


def _filter_removal(name: str, present: Detour) -> list[str]:
    command = f"filter del dev {name} ingress prio {_PRIORITY}"
    if present.priority_taken:
        return [f"{command} handle {handle:#x} u32" for handle in present.redirects]
    return [command] if present.redirects else []


def _is_ours(entry: Entry) -> bool:
    """Its flowid, which has no effect, marks it."""
    if entry.kind != "u32" or entry.info >> 16 != _PRIORITY:
        return False
    return int.from_bytes(entry.options.get(_U32_CLASSID, b""), sys.byteorder) == HANDLE << 16


def _redirects_to(entry: Entry) -> int | None:
    actions = netlink.attributes(entry.options.get(_U32_ACT, b""))
    action = netlink.attributes(actions.get(_FIRST_ACTION, b""))
    if action.get(_ACT_KIND) != b"mirred\0":
        return None
    does, index = _MIRRED.unpack_from(netlink.attributes(action[_ACT_OPTIONS])[_MIRRED_PARMS])
    return int(index) if does == _EGRESS_REDIRECT else None
