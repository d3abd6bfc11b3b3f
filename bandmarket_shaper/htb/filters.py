"""Which class a packet goes to: the u32 filters that say so, and the commands that bring the kernel's in step.

    prio 1   ARP ────────────────────────────► ba5e:4
    prio 2   IPv6 ───────────────────────────► table 6:  neighbour discovery, tenants, links from the innermost out
    prio 17  IPv4 ───────────────────────────► table 4:  tenants, links from the innermost out
    prio 18  802.1Q  ┬ step over the tags, and go to one of those three
    prio 19  802.1ad ┘

Tables 4: and 6: are plain lists. Where they would be long, they link to the hash tables that `lookup` arranges. A
packet that finds nothing in a table goes on after the link that led there, and in the end is best effort.

Nothing is stored about which table is which: each is known by the filter that links to it. New filters are added before
old ones go, so a prefix that stays leads to its class throughout. The kernel refuses to delete a table for a while
after its last link has gone, so a table that is no longer needed is emptied, and used again later.
"""

import ipaddress
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from bandmarket_shaper.commitment import Commitment
from bandmarket_shaper.htb.lookup import Entry, arranged
from bandmarket_shaper.htb.tree import HANDLE, NEIGHBOURS, Filter, Filters, Keys, Plan, Rule, Table, Tree
from bandmarket_shaper.interface import Interface, Prefix, Side
from bandmarket_shaper.links import MAX_LINK_DEPTH

_ARP, _IPV4, _IPV6, _DOT1Q, _DOT1AD = 0x0806, 0x0800, 0x86DD, 0x8100, 0x88A8
_PROTOCOL_NAMES = {_ARP: "arp", _IPV4: "ip", _IPV6: "ipv6", _DOT1Q: "802.1q", _DOT1AD: "802.1ad"}
# Earlier releases list the prefixes at 3 to 16. Those work on until the tables are complete.
_PROTOCOLS = {1: _ARP, 2: _IPV6, 17: _IPV4, 18: _DOT1Q, 19: _DOT1AD}
"""By priority."""
_TABLES_PRIORITY = 2
"""All priorities share the tables, but the kernel lists them under the one at which they were made."""
_LISTS = {_IPV4: 4, _IPV6: 6}
"""The table at which the search for an address starts. Its id is the IP version."""
_HASH_TABLES, _BUCKETS = range(0x10, 0x800), 256  # from 0x800 on, the kernel numbers each priority's own list
_OWN_LIST = 0
"""Stands for that list, whatever its number."""
_ADDRESS_OFFSET = {(4, "source"): 12, (4, "destination"): 16, (6, "source"): 8, (6, "destination"): 24}
_TAG_BYTES = 4

# A bucket's filters are tried in the order of their numbers. Each rank has its own numbers, and within it any order
# will do. Rank 0 is neighbour discovery, 1 the tenants, and the rest are the links.
_TENANTS = 1
_NUMBERS = [range(1, 0x10), range(0x10, 0xA00), *(range(at, at + 0x100) for at in range(0xA00, 0x1000, 0x100))]


def planned_filters(
    interface: Interface, commitment: Commitment, tenant_classes: list[int], best_effort_classes: list[int]
) -> Filters:
    filters: Filters = {}
    for tenant, minor in zip(commitment.tenants, tenant_classes, strict=True):
        for prefix in interface.prefixes[tenant]:
            filters[_TENANTS, prefix] = minor
    links = commitment.links
    for outlet, minor in zip(links.outlets[1:].tolist(), best_effort_classes[1:], strict=True):
        depth = len(links.paths[outlet]) - 1
        for prefix in links.nodes[outlet].prefixes:
            filters[_TENANTS + 1 + MAX_LINK_DEPTH - depth, prefix] = minor
    return filters


def classes_led_to(interface: Interface, present: Tree) -> dict[str, list[int]]:
    """For each tenant, the classes to which the kernel's filters lead its prefixes."""
    leads_to: dict[Keys | int | None, int] = {}
    # Backwards, so that a tenant's filter wins over a link's for the same prefix.
    for held in sorted(present.filters, key=lambda held: (held.priority, _rank(held)), reverse=True):
        if held.rule.target:
            # A filter for a whole IP version has no keys, and is known by where it stands.
            version = _LISTS.get(held.protocol) if _table_of(held) == _OWN_LIST else held.table
            leads_to[held.rule.keys or version] = held.rule.target

    def led_to(prefix: Prefix) -> int | None:
        return leads_to.get(_keys(prefix.network_address.packed, prefix.prefixlen, interface.match) or prefix.version)

    return {
        tenant: [minor for prefix in prefixes if (minor := led_to(prefix))]
        for tenant, prefixes in interface.prefixes.items()
    }


def filter_changes(device: str, present: Tree, plan: Plan) -> list[str]:
    """The classes that the plan's filters lead to must exist by then."""
    where = f"dev {device} parent {HANDLE:x}:"
    if _can_change_in_place(present):
        try:
            return list(_changes(where, present, plan))
        except _NoRoomError:
            pass
    return [f"filter del {where}", *_changes(where, Tree({}, []), plan)]


class _NoRoomError(Exception):
    """The new tables or filters do not fit beside the old ones. Alone they do, by the limits on prefixes."""


class _Place(NamedTuple):
    priority: int
    table: int
    bucket: int
    rank: int


def _can_change_in_place(present: Tree) -> bool:
    """Tables outlive their priority, unseen, for as long as any other is left."""
    if present.priorities and present.priorities.get(_TABLES_PRIORITY) != ("u32", _IPV6):
        return False
    return all(
        table == Table(_TABLES_PRIORITY, 1 if number in _LISTS.values() else _BUCKETS)
        for number, table in present.tables.items()
        if number < _HASH_TABLES.stop
    )


def _changes(where: str, present: Tree, plan: Plan) -> Iterator[str]:
    strays = {priority for priority, held in present.priorities.items() if held != ("u32", _PROTOCOLS.get(priority))}
    ours = [held for held in present.filters if held.priority not in strays]
    wanted = _Layout(present, plan).filters

    for priority in sorted(strays & _PROTOCOLS.keys()):
        yield f"filter del {where} prio {priority}"
    for table in sorted({rule.link for _, rule in wanted if rule.link} - present.tables.keys()):
        buckets = _BUCKETS if table in _HASH_TABLES else 1
        yield f"filter add {where} prio {_TABLES_PRIORITY} protocol ipv6 handle {table:x}: u32 divisor {buckets}"

    unwanted, taken = [], {held.handle for held in ours}
    for held in ours:
        place = _Place(held.priority, _table_of(held), held.bucket, _rank(held))
        if (place, held.rule) in wanted:
            del wanted[place, held.rule]
        else:
            unwanted.append(held)
    for (place, rule), entry in wanted.items():
        position = "u32"
        if place.table != _OWN_LIST:
            bucket = place.table << 20 | place.bucket << 12
            handle = next((bucket | number for number in _NUMBERS[place.rank] if bucket | number not in taken), None)
            if handle is None:
                raise _NoRoomError
            taken.add(handle)
            position = f"handle {_spell_handle(handle)} u32 ht {place.table:x}:{place.bucket:x}:"
        protocol = _PROTOCOL_NAMES[_PROTOCOLS[place.priority]]
        match = _spell_prefix(entry, plan.side) if entry else _spell_keys(rule.keys)
        yield f"filter add {where} prio {place.priority} protocol {protocol} {position} {match} {_spell_outcome(rule)}"

    for held in unwanted:
        yield f"filter del {where} prio {held.priority} handle {_spell_handle(held.handle)} u32"
    for priority in sorted(strays - _PROTOCOLS.keys()):
        yield f"filter del {where} prio {priority}"


class _Layout:
    """Gives each of the plan's filters a place, in the tables that the kernel has where it can."""

    def __init__(self, present: Tree, plan: Plan) -> None:
        self.filters: dict[tuple[_Place, Rule], Entry | None] = {}
        """With the prefix that each matches, if it is one. A table's filters come before the link to it."""
        self._side = plan.side
        self._known = _known_tables(present)
        busy = {number for held in present.filters for number in (held.table, held.rule.link)}
        self._free = (table for table in _HASH_TABLES if table not in busy)

        # ICMPv6 with a hop limit of 255, which no forwarded packet has (RFC 4861).
        self.filters[_Place(_TABLES_PRIORITY, 6, 0, 0), Rule(((4, 0xFFFF, 0x3AFF),), NEIGHBOURS)] = None
        groups: dict[tuple[int, int], list[Entry]] = defaultdict(list)
        for (rank, prefix), minor in plan.filters.items():
            groups[rank, prefix.version].append(Entry(prefix.network_address.packed, prefix.prefixlen, minor))
        for (rank, version), prefixes in sorted(groups.items()):
            for entry in arranged(prefixes):
                self._add(_Place(_TABLES_PRIORITY, version, 0, rank), entry, version)
        for priority, protocol in _PROTOCOLS.items():
            for rule in _first_rules(protocol):
                self.filters[_Place(priority, _OWN_LIST, 0, 0), rule] = None

    def _add(self, place: _Place, entry: Entry, version: int) -> None:
        keys = _keys(entry.address, entry.length, self._side)
        if entry.buckets is None:
            self.filters[place, Rule(keys, entry.target)] = entry
            return
        word, bit = divmod(entry.length, 32)
        hashed = _ADDRESS_OFFSET[version, self._side] + 4 * word, 2**entry.bits - 1 << 32 - bit - entry.bits
        table = self._known.get((version, place.rank, keys, hashed)) or next(self._free, None)
        if table is None:
            raise _NoRoomError
        for bucket, inside in entry.buckets.items():
            for each in inside:
                self._add(_Place(_TABLES_PRIORITY, table, bucket, place.rank), each, version)
        self.filters[place, Rule(keys, link=table, hashed=hashed)] = entry


def _known_tables(present: Tree) -> dict[tuple[int, int, Keys, tuple[int, int]], int]:
    """The hash tables that packets reach, by IP version and rank, and by what their link matches and hashes."""
    links: dict[int, list[Filter]] = defaultdict(list)
    for held in present.filters:
        if held.rule.link in _HASH_TABLES:
            links[held.table].append(held)
    known, seen = {}, set()
    for version in _LISTS.values():
        ahead = list(links[version])
        while ahead:
            held = ahead.pop()
            if held.rule.link not in seen:
                seen.add(held.rule.link)
                known[version, _rank(held), held.rule.keys, held.rule.hashed] = held.rule.link
                ahead += links[held.rule.link]
    return known


def _first_rules(protocol: int) -> Iterator[Rule]:
    """What leads a packet of this protocol to its class or its list.

    Offsets count from where the kernel takes the network header to be. In a tagged frame that may be before or after
    any tag, depending on who made the frame and which tag is offloaded. But the two bytes before it always say what
    follows.
    """

    def onwards(ethertype: int, keys: Keys, skip: int) -> Rule:
        return Rule(keys, NEIGHBOURS) if ethertype == _ARP else Rule(keys, link=_LISTS[ethertype], skip=skip)

    def type_after(tags: int, ethertype: int) -> tuple[int, int, int]:
        return _TAG_BYTES * (tags - 1), 0xFFFF, ethertype

    if protocol not in (_DOT1Q, _DOT1AD):
        yield onwards(protocol, (), 0)
        return
    for tags in ([], [_DOT1Q], [protocol, _DOT1Q]):
        for ethertype in (_IPV4, _IPV6, _ARP):
            keys = tuple(type_after(*each) for each in enumerate([*tags, ethertype]))
            yield onwards(ethertype, keys, _TAG_BYTES * len(tags))


def _table_of(held: Filter) -> int:
    return held.table if held.table < _HASH_TABLES.stop else _OWN_LIST


def _rank(held: Filter) -> int:
    if _table_of(held) != _OWN_LIST:
        for rank, numbers in enumerate(_NUMBERS):
            if held.number in numbers:
                return rank
    return 0


def _keys(address: bytes, length: int, side: Side) -> Keys:
    start = _ADDRESS_OFFSET[4 if len(address) == 4 else 6, side]
    return tuple(
        (start + at, 2**32 - 2 ** max(32 + 8 * at - length, 0), int.from_bytes(address[at : at + 4]))
        for at in range(0, (length + 7) // 8, 4)
    )


def _spell_handle(handle: int) -> str:
    return f"{handle >> 20:x}:{handle >> 12 & 0xFF:x}:{handle & 0xFFF:x}"


def _spell_prefix(entry: Entry, side: Side) -> str:
    header, field = "ip" if len(entry.address) == 4 else "ip6", "src" if side == "source" else "dst"
    return f"match {header} {field} {ipaddress.ip_address(entry.address)}/{entry.length}"


def _spell_keys(keys: Keys) -> str:
    return " ".join(f"match u32 {value:#x} {mask:#x} at {at}" for at, mask, value in keys) or "match u32 0 0"


def _spell_outcome(rule: Rule) -> str:
    if rule.target:
        return f"flowid {HANDLE:x}:{rule.target:x}"
    at, mask = rule.hashed
    hashing = f"hashkey mask {mask:#010x} at {at} " if mask else ""
    skipping = f"offset plus {rule.skip} eat " if rule.skip else ""
    return f"{hashing}{skipping}link {rule.link:x}:"
