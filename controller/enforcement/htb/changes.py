"""The tc commands that turn what the kernel holds into the plan. There are none when the two agree."""

import math
from collections.abc import Iterator
from dataclasses import replace

from controller.enforcement.htb.settings import Side
from controller.enforcement.htb.tree import (
    BEST_EFFORT,
    HANDLE,
    NEIGHBOUR_MATCHES,
    NEIGHBOURS,
    Class,
    Filter,
    Plan,
    Selector,
    Tree,
)
from controller.model.settings import Prefix


def changes(interface: str, present: Tree | None, plan: Plan) -> Iterator[str]:
    """In an order that the kernel accepts: a class can go only when no filter leads to it and it has no children."""
    if present and not _can_change_in_place(present, plan):
        yield removal(interface)
        present = None
    if present is None:
        # Unlike `replace`, `add` fails if someone else's qdisc has arrived since we looked.
        yield f"qdisc add dev {interface} root handle {HANDLE:x}: htb default {BEST_EFFORT:x}"
        present = Tree({}, [])

    for minor, wanted in plan.classes.items():
        found = present.classes.get(minor)
        if not (found and _agree(found, wanted)):
            yield f"class {'change' if found else 'add'} dev {interface} {_spell_class(minor, wanted)}"

    where = f"dev {interface} parent {HANDLE:x}:"
    missing: dict[tuple[Selector, int], Prefix | str] = {
        **{(selector, NEIGHBOURS): match for selector, match in NEIGHBOUR_MATCHES.items()},
        **{(Selector.of(prefix, plan.side), target): prefix for prefix, target in plan.targets.items()},
    }
    for priority in sorted(present.strays):
        yield f"filter del {where} prio {priority}"
    for held in present.filters:
        if not (held.target and missing.pop((held.selector, held.target), None)):
            yield f"filter del {where} {_spell_handle(held)}"
    for (selector, target), packets in missing.items():
        match = packets if isinstance(packets, str) else _spell_match(packets, plan.side)
        yield f"filter add {where} prio {selector.priority} {match} flowid {HANDLE:x}:{target:x}"

    for minor in sorted(present.classes.keys() - plan.classes.keys(), key=lambda minor: -_depth(present, minor)):
        yield f"class del dev {interface} classid {HANDLE:x}:{minor:x}"


def removal(interface: str) -> str:
    return f"qdisc del dev {interface} root handle {HANDLE:x}:"


def _can_change_in_place(present: Tree, plan: Plan) -> bool:
    """HTB can change neither its default class nor a class's parent."""
    kept = present.classes.keys() & plan.classes.keys()
    return present.default == BEST_EFFORT and all(present.classes[c].parent == plan.classes[c].parent for c in kept)


def _agree(found: Class, wanted: Class) -> bool:
    """Exactly, but for the bursts, which tc rounds to whole microseconds."""
    return (
        replace(found, burst=wanted.burst, cburst=wanted.cburst) == wanted
        and math.isclose(found.burst, wanted.burst, rel_tol=0.01)
        and math.isclose(found.cburst, wanted.cburst, rel_tol=0.01)
    )


def _depth(tree: Tree, minor: int) -> int:
    return 1 + _depth(tree, tree.classes[minor].parent) if minor in tree.classes else 0


def _spell_class(minor: int, shape: Class) -> str:
    return (
        f"parent {HANDLE:x}:{shape.parent:x} classid {HANDLE:x}:{minor:x} htb rate {8 * shape.rate}bit"
        f" ceil {8 * shape.ceil}bit burst {shape.burst} cburst {shape.cburst} quantum {shape.quantum} prio {shape.prio}"
    )


def _spell_handle(held: Filter) -> str:
    table, bucket, entry = held.handle >> 20, held.handle >> 12 & 0xFF, held.handle & 0xFFF
    return f"prio {held.selector.priority} handle {table:x}:{bucket:x}:{entry:x} u32"


def _spell_match(prefix: Prefix, side: Side) -> str:
    protocol, header = ("ip", "ip") if prefix.version == 4 else ("ipv6", "ip6")
    field = "src" if side == "source" else "dst"
    return f"protocol {protocol} u32 match {header} {field} {prefix}"
