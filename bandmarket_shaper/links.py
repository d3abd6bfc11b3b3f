"""The links behind one interface, as a tree. `link_tree` works it out from the routes, or says why they form none.

    0  the interface            Links go by their number, and parents come first. A pool that names no links has
    └── 1  uplink               only number 0.
        ├── 2  east: a, b       A tenant's *home* is the innermost link of its route.
        └── 3  west: c          Best effort leaves by *outlets*: one for each link with prefixes, and one for the rest.

A link is under another if all of its tenants cross that one too.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bandmarket_runtime.arrays import Array, Indices, Mask
from bandmarket_shaper.interface import Prefix
from bandmarket_shaper.sharing import divide_nested

MAX_LINK_DEPTH = 6
"""HTB has 8 levels, of which the interface and the tenants take one each."""
MAX_LINK_PREFIXES = 1000
"""For each IP version. Each may need a leaf, and the tenants can take most of the leaves' handles."""

_OTHER_WAYS = "Enforce this network with [enforce.webhook] or [enforce.command] instead"
_TINY = 1e-100  # a weight must not be zero, and this is too small to bend a proportion


@dataclass(frozen=True)
class Link:
    id: str
    capacity_mbps: float | None = None
    prefixes: Sequence[Prefix] = ()
    """The addresses behind it, by which best effort is counted against it."""


@dataclass(frozen=True, eq=False)
class LinkTree:
    nodes: Sequence[Link]
    paths: Sequence[tuple[int, ...]]
    """For each link, the links from the interface down to it, both included."""
    mbps: Array
    """What each link can carry: the least capacity on its path."""
    homes: Indices
    """By tenant."""
    outlets: Indices
    """The link of each class of best effort. The first takes the packets that match no prefix."""

    @cached_property
    def tenants_on(self) -> list[Indices]:
        return self._crossing(self.homes)

    @cached_property
    def links_under(self) -> list[Indices]:
        """Each link counts as under itself."""
        return self._crossing(np.arange(len(self.paths)))

    def load(self, by_tenant: Array) -> Array:
        """What these add up to on each link."""
        return np.array([by_tenant[rows].sum() for rows in self.tenants_on])

    def accumulated(self, by_link: Array) -> Array:
        """Each link's own figure, plus those of the links under it."""
        return np.array([by_link[under].sum() for under in self.links_under])

    def behind(self, marked: Mask) -> Mask:
        """The links that are marked, or under one that is."""
        return np.array([marked[list(path)].any() for path in self.paths])

    def fitted(self, by_tenant: Array, room: Array) -> Array:
        """Shrunk in proportion on each link where they add up to more than its `room`."""
        return divide_nested(by_tenant, by_tenant + _TINY, self.tenants_on, room)

    def allot(self, room: Array, claimants: Indices) -> Array:
        """Divide each link's `room` among the claiming links under it, by their capacities. It is by link."""
        wants = np.zeros(len(self.paths))
        wants[claimants] = self.mbps[claimants]
        return divide_nested(wants, self.mbps, self.links_under, room)

    def by_link(self, by_outlet: Array) -> Array:
        """What best effort adds up to on each link."""
        return self.accumulated(np.bincount(self.outlets, by_outlet, len(self.paths)).astype(float))

    def _crossing(self, innermost: Indices) -> list[Indices]:
        rows: list[list[int]] = [[] for _ in self.paths]
        for row, home in enumerate(innermost.tolist()):
            for link in self.paths[home]:
                rows[link].append(row)
        return [np.array(each, dtype=np.intp) for each in rows]


def one_link(mbps: float, tenants: int) -> LinkTree:
    """The interface alone, for models that have no configuration."""
    return LinkTree([Link("", mbps)], [(0,)], np.array([mbps], float), np.zeros(tenants, np.intp), np.zeros(1, np.intp))


def link_tree(interface_mbps: float, links: Sequence[Link], routes: Mapping[str, Mapping[str, float]]) -> LinkTree:
    """`routes` has each tenant's share on each of its links. Raises ValueError for links that HTB cannot shape."""
    crossing = _tenants_by_link(links, routes)
    # A link that nobody crosses has no place in the tree. Of two with the same tenants, the wider is the outer.
    used = sorted(
        (link for link in links if crossing[link.id]),
        key=lambda link: (-len(crossing[link.id]), -(link.capacity_mbps or 0)),
    )
    paths, homes = _nest([link.id for link in used], crossing, list(routes))
    nodes = [Link("", interface_mbps), *used]
    tops = [link for link, path in zip(nodes, paths, strict=True) if len(path) == 2]
    _check_tops(tops, interface_mbps)
    _check_prefixes(nodes, paths)

    # If everything crosses one link, so does traffic that matches nothing, unless that link's prefixes say otherwise.
    unmatched = 1 if len(tops) == 1 and not tops[0].prefixes else 0
    outlets = [unmatched, *(index for index, link in enumerate(nodes) if link.prefixes)]
    mbps = [min(nodes[index].capacity_mbps or interface_mbps for index in path) for path in paths]
    return LinkTree(nodes, paths, np.array(mbps, float), np.array(homes, np.intp), np.array(outlets, np.intp))


def _tenants_by_link(links: Sequence[Link], routes: Mapping[str, Mapping[str, float]]) -> dict[str, set[str]]:
    crossing: dict[str, set[str]] = {link.id: set() for link in links}
    for tenant, route in routes.items():
        for link, share in route.items():
            if share != 1:
                raise ValueError(
                    f"enforce.htb needs links that form a tree, but tenant {tenant!r} sends a share of {share:g}"
                    f" over link {link!r}, not all of its traffic. {_OTHER_WAYS}"
                )
            crossing[link].add(tenant)
    return crossing


def _nest(
    links: Sequence[str], crossing: Mapping[str, set[str]], tenants: Sequence[str]
) -> tuple[list[tuple[int, ...]], list[int]]:
    """The paths and the homes of a `LinkTree`. The `links` with the most tenants come first.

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


def _check_prefixes(links: Sequence[Link], paths: Sequence[tuple[int, ...]]) -> None:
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
