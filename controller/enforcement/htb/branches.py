"""The tree that a pool's links form behind the interface, worked out from the routes, or why they form none."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from controller.enforcement.congestion.nesting import Nesting
from controller.enforcement.htb.tree import MAX_LINK_DEPTH
from controller.model.settings import Link, PoolSettings, Prefix, parse_prefix

MAX_LINK_PREFIXES = 1000
"""For each IP version. Each may need a leaf, and the tenants can take most of the leaves' handles."""

_OTHER_WAYS = "Enforce this network with [enforce.webhook] or [enforce.command] instead"


@dataclass(frozen=True)
class Branch:
    id: str
    mbps: float
    """Its capacity, or else its parent's."""
    prefixes: Sequence[Prefix] = ()


@dataclass(frozen=True, eq=False)
class Branches:
    links: Sequence[Branch]
    """In the nesting's order, so the first is the interface."""
    nesting: Nesting
    """Its first outlet takes the packets that match no prefix."""


def branches_of(settings: PoolSettings) -> Branches | None:
    """None for a pool without links. Raises ValueError for links that HTB cannot shape."""
    interface_mbps = settings.pool.link_mbps
    if not (settings.named_links and interface_mbps):
        return None
    crossing = _tenants_by_link(settings)
    # A link that nobody crosses has no place in the tree. Of two with the same tenants, the wider is the outer.
    used = sorted(
        (link for link in settings.named_links if crossing[link.id]),
        key=lambda link: (-len(crossing[link.id]), -(link.capacity_mbps or 0)),
    )
    paths, homes = _nest([link.id for link in used], crossing, [tenant.id for tenant in settings.tenants])
    tops = [link for link, path in zip(used, paths[1:], strict=True) if len(path) == 2]
    _check_tops(tops, interface_mbps)

    links = [Branch("", interface_mbps)]
    for link, path in zip(used, paths[1:], strict=True):
        links.append(Branch(link.id, min(link.capacity_mbps or links[path[-2]].mbps, interface_mbps), _prefixes(link)))
    _check_prefixes(links, paths)

    unmatched = 1 if len(tops) == 1 and not tops[0].prefixes else 0
    outlets = [unmatched, *(index for index, link in enumerate(links) if link.prefixes)]
    mbps = np.array([min(links[index].mbps for index in path) for path in paths], dtype=float)
    return Branches(links, Nesting(paths, mbps, np.array(homes, dtype=np.intp), np.array(outlets, dtype=np.intp)))


def _tenants_by_link(settings: PoolSettings) -> dict[str, set[str]]:
    crossing: dict[str, set[str]] = {link.id: set() for link in settings.named_links}
    for tenant in settings.tenants:
        for link, share in tenant.link_shares.items():
            if share != 1:
                raise ValueError(
                    f"enforce.htb needs links that form a tree, but tenant {tenant.id!r} sends a share of {share:g}"
                    f" over link {link!r}, not all of its traffic. {_OTHER_WAYS}"
                )
            crossing[link].add(tenant.id)
    return crossing


def _nest(
    links: Sequence[str], crossing: Mapping[str, set[str]], tenants: Sequence[str]
) -> tuple[list[tuple[int, ...]], list[int]]:
    """The paths and the homes of a `Nesting`. The `links` with the most tenants come first.

    So in a tree, all of a link's tenants have the same innermost link so far, and that is its parent.
    """
    paths: list[tuple[int, ...]] = [(0,)]
    homes = dict.fromkeys(tenants, 0)
    for index, link in enumerate(links, start=1):
        parent, *others = sorted({homes[tenant] for tenant in crossing[link]}, reverse=True)
        if others:
            other = links[parent - 1]
            ours, theirs = crossing[link], crossing[other]
            raise ValueError(
                f"enforce.htb needs links that form a tree, but links {other!r} and {link!r} overlap: tenant"
                f" {min(ours & theirs)!r} crosses both, {min(theirs - ours)!r} only the first and"
                f" {min(ours - theirs)!r} only the second. {_OTHER_WAYS}"
            )
        if len(paths[parent]) > MAX_LINK_DEPTH:
            raise ValueError(
                f"enforce.htb nests at most {MAX_LINK_DEPTH} links, but link {link!r} is under {MAX_LINK_DEPTH} others."
                f" {_OTHER_WAYS}"
            )
        paths.append((*paths[parent], index))
        homes |= dict.fromkeys(crossing[link], index)
    return paths, list(homes.values())


def _check_tops(tops: Sequence[Link], interface_mbps: float) -> None:
    """Pricing keeps within the links' capacities alone, so these must keep it within the interface."""
    for link in tops:
        if link.capacity_mbps is None:
            raise ValueError(f"enforce.htb needs capacity_mbps for link {link.id!r}, since no other link is above it")
    total = sum(link.capacity_mbps or 0 for link in tops)
    if total > interface_mbps * (1 + 1e-12):
        named = ", ".join(repr(link.id) for link in tops[:5]) + (", …" if tops[5:] else "")
        raise ValueError(
            f"enforce.htb: the capacities of the top links ({named}) add up to {total:g} Mbit/s, but pool.link_mbps is"
            f" {interface_mbps:g}. Lower them, or put a link with that capacity on every route"
        )


def _prefixes(link: Link) -> list[Prefix]:
    return list(dict.fromkeys(parse_prefix(text) for text in link.prefixes))


def _check_prefixes(links: Sequence[Branch], paths: Sequence[tuple[int, ...]]) -> None:
    """Two links may claim an address only if one is under the other. The inner one then gets it."""
    for version in (4, 6):
        table = sorted((p, index) for index, link in enumerate(links) for p in link.prefixes if p.version == version)
        if len(table) > MAX_LINK_PREFIXES:
            raise ValueError(
                f"enforce.htb takes at most {MAX_LINK_PREFIXES:,} IPv{version} prefixes of links, not {len(table):,}"
            )
        for at, (outer, first) in enumerate(table):
            for inner, second in itertools.islice(table, at + 1, None):
                if not outer.overlaps(inner):
                    break
                if first not in paths[second] and second not in paths[first]:
                    raise ValueError(
                        f"prefix {outer} of link {links[first].id!r} overlaps {inner} of link {links[second].id!r},"
                        " and neither link is under the other"
                    )
