"""The tc commands that turn what the kernel holds into the plan. There are none when the two agree."""

import math
from collections import deque
from collections.abc import Iterator

from bandmarket_shaper.htb.filters import filter_changes
from bandmarket_shaper.htb.tree import (
    BEST_EFFORT,
    FIFO,
    FQ_CODEL,
    HANDLE,
    LEAF_HANDLES,
    Class,
    Leaf,
    Plan,
    Tree,
)

_LIMIT_TOLERANCE = 0.1  # a queue's length need not follow every small change of rate

# fq_codel counts the memory that packets take, which is a multiple of their length.
_MEMORY_PER_BYTE, _LEAST_MEMORY = 4, 256_000
# It also takes about 70 bytes for each flow, in use or not. With its default of 1,024, a full tree would take 600 MB.
_MANY_LEAVES, _FEW_FLOWS, _DEFAULT_FLOWS = 512, 128, 1024


def changes(interface: str, present: Tree | None, plan: Plan) -> Iterator[str]:
    """In an order that the kernel accepts: a class can go only when no filter leads to it and it has no children."""
    if present and not _can_change_in_place(present, plan):
        yield removal(interface)
        present = None
    if present is None:
        # Unlike `replace`, `add` fails if someone else's qdisc has arrived since we looked.
        yield f"qdisc add dev {interface} root handle {HANDLE:x}: htb default {BEST_EFFORT:x}"
        present = Tree({}, [])

    yield from _class_changes(interface, present, plan)
    yield from filter_changes(interface, present, plan)

    for minor in sorted(present.classes.keys() - plan.classes.keys(), key=lambda minor: -_depth(present, minor)):
        yield f"class del dev {interface} classid {HANDLE:x}:{minor:x}"

    yield from _leaf_changes(interface, present, plan)


def rate_changes(interface: str, present: Tree, plan: Plan) -> Iterator[str]:
    """The same without the filters, for a tree that has the `same_classes` as the plan."""
    yield from _class_changes(interface, present, plan)
    yield from _leaf_changes(interface, present, plan)


def same_classes(present: Tree, plan: Plan) -> bool:
    return present.classes.keys() == plan.classes.keys() and _can_change_in_place(present, plan)


def restoration(interface: str, present: Tree | None, plan: Plan) -> Iterator[str]:
    """What sets every rate and queue to the plan's, whatever they are by then. It adds and removes nothing."""
    for minor, wanted in plan.classes.items():
        yield f"class change dev {interface} {_spell_class(minor, wanted)}"
    for minor, leaf in _our_leaves(present).items() if present else ():
        if minor in plan.queues:
            yield _set_leaf("change", interface, minor, _sized(leaf.kind, leaf.handle, plan.queues[minor]))


def prio_restoration(interface: str, present: Tree | None, plan: Plan, wanted: Plan) -> Iterator[str]:
    """To follow `restoration`: what puts the plan's prio into effect where another is `present` or `wanted`."""
    for minor, leaf in _our_leaves(present).items() if present else ():
        prios = {each.classes[minor].prio for each in (present, plan, wanted) if each and minor in each.classes}
        if minor in plan.queues and len(prios) > 1:
            yield from _renewal(interface, minor, _sized(leaf.kind, leaf.handle, plan.queues[minor]), _flows(plan))


def fq_codel_trial(interface: str, present: Tree) -> str | None:
    """What turns one of our FIFOs into fq_codel, and fails harmlessly on a kernel without it. None if we have one."""
    ours = _our_leaves(present)
    if not ours or _leaf_kind(present) == FQ_CODEL:
        return None
    minor = min(ours)
    leaf = Leaf(FQ_CODEL, _free_handles(present, set())[0], _LEAST_MEMORY)
    return _set_leaf("replace", interface, minor, leaf)


def removal(interface: str) -> str:
    return f"qdisc del dev {interface} root handle {HANDLE:x}:"


def _class_changes(interface: str, present: Tree, plan: Plan) -> Iterator[str]:
    for minor, wanted in plan.classes.items():
        found = present.classes.get(minor)
        if not (found and _agree(found, wanted)):
            yield f"class {'change' if found else 'add'} dev {interface} {_spell_class(minor, wanted)}"


def _leaf_changes(interface: str, present: Tree, plan: Plan) -> Iterator[str]:
    """To follow the removal of classes, which frees their leaves' handles. The operator's leaves are left alone."""
    kind = _leaf_kind(present)
    flows = _flows(plan)
    free = _free_handles(present, {leaf.handle for minor, leaf in present.leaves.items() if minor not in plan.classes})
    for minor, queue in plan.queues.items():
        found = present.leaves.get(minor)
        if found is None:
            yield _set_leaf("add", interface, minor, _sized(kind, free.popleft(), queue), flows)
        elif found.limit is None:
            continue
        elif found.kind != kind:  # a qdisc of another kind needs another handle
            yield _set_leaf("replace", interface, minor, _sized(kind, free.popleft(), queue), flows)
            free.append(found.handle)
        elif minor in present.classes and present.classes[minor].prio != plan.classes[minor].prio:
            yield from _renewal(interface, minor, _sized(kind, found.handle, queue), flows)
        else:
            wanted = _sized(kind, found.handle, queue)
            if not math.isclose(found.limit, wanted.limit or 0, rel_tol=_LIMIT_TOLERANCE):
                yield _set_leaf("change", interface, minor, wanted)


def _renewal(interface: str, minor: int, leaf: Leaf, flows: int) -> Iterator[str]:
    """The kernel applies a class's new prio only when its queue is next empty, which may be never. This empties it."""
    yield f"qdisc del dev {interface} parent {HANDLE:x}:{minor:x}"
    yield _set_leaf("add", interface, minor, leaf, flows)


def _flows(plan: Plan) -> int:
    return _FEW_FLOWS if len(plan.queues) > _MANY_LEAVES else _DEFAULT_FLOWS


def _our_leaves(present: Tree) -> dict[int, Leaf]:
    return {minor: leaf for minor, leaf in present.leaves.items() if leaf.limit is not None}


def _leaf_kind(present: Tree) -> str:
    """fq_codel only once the tree shows that the kernel has it, so that printed commands work on any kernel."""
    return FQ_CODEL if any(leaf.kind == FQ_CODEL for leaf in _our_leaves(present).values()) else FIFO


def _free_handles(present: Tree, freed: set[int]) -> deque[int]:
    taken = present.handles - freed
    return deque(handle for handle in LEAF_HANDLES if handle not in taken)


def _sized(kind: str, handle: int, queue: int) -> Leaf:
    return Leaf(kind, handle, queue if kind == FIFO else max(_MEMORY_PER_BYTE * queue, _LEAST_MEMORY))


def _set_leaf(verb: str, interface: str, minor: int, leaf: Leaf, flows: int = _DEFAULT_FLOWS) -> str:
    command = f"qdisc {verb} dev {interface} parent {HANDLE:x}:{minor:x} handle {leaf.handle:x}: {leaf.kind}"
    if leaf.kind == FIFO:
        return f"{command} limit {leaf.limit}"
    # The kernel refuses `flows` in a change, even to the same number.
    return f"{command} memory_limit {leaf.limit}" + ("" if verb == "change" else f" flows {flows}")


def _can_change_in_place(present: Tree, plan: Plan) -> bool:
    """HTB can change neither its default class nor a class's parent."""
    kept = present.classes.keys() & plan.classes.keys()
    return present.default == BEST_EFFORT and all(present.classes[c].parent == plan.classes[c].parent for c in kept)


def _agree(found: Class, wanted: Class) -> bool:
    """Exactly, but for the bursts, which tc rounds to whole microseconds."""
    return (
        (found.parent, found.rate, found.ceil) == (wanted.parent, wanted.rate, wanted.ceil)
        and (found.quantum, found.prio) == (wanted.quantum, wanted.prio)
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
