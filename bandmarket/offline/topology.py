"""The links and routes that `replay` and `demo` play traffic over: from files, from a pool, or built in.

A command without a `Topology` plays on the pool's one link. With one, it first keeps the series that have a route
(`routed`), makes a pool of those, and then gives that pool the links (`laid_on`).
"""

import statistics
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import click
import numpy as np
from msgspec import structs

from bandmarket.offline.traffic import Traffic
from bandmarket.traces.trace import Trace
from bandmarket_runtime.errors import UserError, listed
from controller.config import Config
from controller.customers.networks import read_links, read_routes
from controller.model.settings import Link, PoolSettings

_MEAN_ROUTE_COST = 0.5  # what the made-up utilities assume
_NAMED = 3  # of the series or routes that do not match
# Each link's capacity in the built-in tree, over its mean demand.
_UPLINK = 2.0
_SITES = {"north": 2.5, "east": 0.8, "south": 2.5}


@dataclass(frozen=True)
class Topology:
    links: tuple[Link, ...]
    routes: Mapping[str, Mapping[str, float]]
    """Each tenant's share on each of its links."""

    @classmethod
    def read(cls, links_file: Path, routes_file: Path) -> Self:
        links = read_links(links_file)
        return cls(links, read_routes(routes_file, links))

    @classmethod
    def of_pool(cls, pool: PoolSettings) -> Self:
        links = tuple(_costing(link, pool.list_price_of(link)) for link in pool.links)
        return cls(links, {tenant.id: tenant.link_shares for tenant in pool.tenants})

    @classmethod
    def tree(cls, traffic: Traffic) -> Self:
        """An uplink above three sites, which take the tenants in turn. The second site is too small for its demand."""
        names, sites = traffic.trace.names, list(_SITES)
        routes = {name: {"uplink": 1.0, sites[index % len(sites)]: 1.0} for index, name in enumerate(names)}
        means = np.ma.masked_invalid(traffic.trace.mbps[: traffic.warm_up]).mean(axis=0).filled(0)
        demands = {"uplink": means.sum()} | {site: means[index :: len(sites)].sum() for index, site in enumerate(sites)}
        links = (
            Link(id=link, capacity_mbps=float(f"{size * demands[link]:.2g}") or None)
            for link, size in ({"uplink": _UPLINK} | _SITES).items()
        )
        return cls(tuple(links), routes)

    def routed(self, trace: Trace, origin: str) -> tuple[Trace, list[str]]:
        """The series that have a route, and a note for the user on each kind of mismatch."""
        kept = [column for column, name in enumerate(trace.names) if name in self.routes]
        if not kept:
            raise UserError(
                f"{origin}: no series has a route. The series are {listed(trace.names, _NAMED)};"
                f" the routes are for {listed(list(self.routes), _NAMED)}"
            )
        notes = []
        if unrouted := [name for name in trace.names if name not in self.routes]:
            notes.append(f"Left out for having no route: {len(unrouted):,} series ({listed(unrouted, _NAMED)}).")
        if unseen := sorted(self.routes.keys() - trace.names):
            notes.append(f"Left out for having no series: {len(unseen):,} of the routes ({listed(unseen, _NAMED)}).")
        return trace.only(kept), notes

    def laid_on(self, pool: Config) -> Config:
        """The pool with these links, whose prices keep their ratios but are scaled to suit the made-up utilities."""
        routes = [dict(self.routes[tenant.id]) for tenant in pool.tenants]
        tenants = tuple(
            structs.replace(tenant, route=route) for tenant, route in zip(pool.tenants, routes, strict=True)
        )
        settings = structs.asdict(pool)
        settings.update(named_links=self.links, tenants=tenants)
        try:
            routed = Config(**settings)
        except ValueError as error:
            raise UserError(str(error)) from None
        scale = _MEAN_ROUTE_COST / statistics.fmean(routed.route_list_prices())
        links = tuple(_costing(link, scale * routed.list_price_of(link)) for link in self.links)
        return structs.replace(routed, named_links=links)


def scaled(topology: Topology | None, factor: float | None) -> Topology | None:
    """With every capacity multiplied, if --capacity-scale gave a factor."""
    if factor is None:
        return topology
    if topology is None:
        raise click.UsageError("--capacity-scale needs a network, such as from --links and --routes")
    links = (
        structs.replace(link, capacity_mbps=link.capacity_mbps and factor * link.capacity_mbps)
        for link in topology.links
    )
    return replace(topology, links=tuple(links))


def _costing(link: Link, unit_cost: float) -> Link:
    return structs.replace(link, unit_cost=unit_cost, price_per_mbps_month=None)
