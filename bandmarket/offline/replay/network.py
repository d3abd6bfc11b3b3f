"""Score a replay on each link of a network, and on whole routes. The target holds for each link."""

import statistics
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from bandmarket.offline.replay.scores import Result
from bandmarket.reporting.sections import Section, Table, Tile, counted, or_dash
from controller.model.reservation import violated
from controller.model.rules import PoolRules

_ROWS_AT_MOST = 100


@dataclass(frozen=True, kw_only=True)
class LinkScore:
    """`violations` and `scarce` are shares of the scored periods, and Mbit/s are means over them."""

    id: str
    tenants: int
    violations: float
    demand_mbps: float
    reserved_mbps: float
    capacity_mbps: float | None
    scarce: float


@dataclass(frozen=True, kw_only=True)
class RouteScore:
    """Of the tenants that cross `hops` links. A route is violated in a period in which any of its links is."""

    hops: int
    tenants: int
    violations: float
    worst_violations: float


@dataclass(frozen=True)
class NetworkScores:
    """A replay's violations by link and by length of route, with their words, tile, tables and JSON."""

    links: tuple[LinkScore, ...]
    routes: tuple[RouteScore, ...]
    epsilon: float

    @classmethod
    def of(cls, result: Result, rules: PoolRules) -> Self:
        periods, history = result.periods[result.scored], result.history
        guaranteed = np.nan_to_num(history.mbps[history.warm_up :]) * [period.portions for period in periods]
        reserved = np.array([period.link_reserved_mbps for period in periods])
        scarce = np.array([period.link_scarcity for period in periods]) > 0
        tenants = guaranteed.shape[1]
        hops, route_violated = np.zeros(tenants, dtype=int), np.zeros((tenants, len(periods)), dtype=bool)
        links = []
        for index, link in enumerate(rules.settings.links):
            crossing = rules.crossings[link.id]
            demand = crossing.carried(guaranteed.T).sum(axis=0)
            over = violated(demand, reserved[:, index])
            hops[crossing.tenants] += 1
            route_violated[crossing.tenants] |= over
            links.append(
                LinkScore(
                    id=link.id,
                    tenants=len(crossing.rows(tenants)),
                    violations=float(over.mean()),
                    demand_mbps=float(demand.mean()),
                    reserved_mbps=float(reserved[:, index].mean()),
                    capacity_mbps=link.capacity_mbps,
                    scarce=float(scarce[:, index].mean()),
                )
            )
        by_hops = {count: route_violated[hops == count].mean(axis=1) for count in np.unique(hops).tolist()}
        routes = (
            RouteScore(hops=count, tenants=len(own), violations=float(own.mean()), worst_violations=float(own.max()))
            for count, own in by_hops.items()
        )
        return cls(tuple(links), tuple(routes), result.epsilon)

    @property
    def mean_violations(self) -> float:
        """Over the links that had guaranteed demand, since an idle link would flatter it."""
        return statistics.fmean([link.violations for link in self.links if link.demand_mbps > 0] or [0])

    @property
    def worst(self) -> LinkScore:
        return max(self.links, key=lambda link: link.violations)

    @property
    def route_violations(self) -> float:
        """The mean over all tenants."""
        return statistics.fmean([route.violations for route in self.routes], [route.tenants for route in self.routes])

    def to_json(self) -> dict[str, Any]:
        return {
            "mean_violations": self.mean_violations,
            "worst_violations": self.worst.violations,
            "worst_link": self.worst.id,
            "route_violations": self.route_violations,
            "links": [asdict(link) for link in self.links],
            "routes": [asdict(route) for route in self.routes],
        }

    def in_words(self) -> str:
        return (
            f"Over {counted(len(self.links), 'link')}, violations averaged {self.mean_violations:.2%}, against a target"
            f" of {100 * self.epsilon:g}%. The worst was {self.worst.id}, with {self.worst.violations:.2%}."
        )

    def tile(self) -> Tile:
        note = f"The worst link had {self.worst.violations:.2%}, and whole routes {self.route_violations:.2%}"
        return Tile("Violations per link", f"{self.mean_violations:.2%}", "on average", note)

    def sections(self) -> Iterator[Section]:
        worst_first = sorted(self.links, key=lambda link: -link.violations)[:_ROWS_AT_MOST]
        rows = [
            (
                link.id,
                f"{link.tenants:,}",
                f"{link.violations:.2%}",
                f"{link.demand_mbps:,.1f}",
                f"{link.reserved_mbps:,.1f}",
                or_dash(link.capacity_mbps, ",.1f"),
                f"{link.scarce:.0%}",
            )
            for link in worst_first
        ]
        text = (
            "The most violated come first. Guaranteed demand and the reservation are means, in Mbit/s like the"
            " capacity. A link is scarce in a period in which it has a scarcity price. Fixed portions are not priced,"
            " and so ignore capacities."
        )
        if len(rows) < len(self.links):
            text += f" These are {len(rows)} of {len(self.links):,} links; --json has all."
        header = ("link", "tenants", "violations", "demand", "reserved", "capacity", "scarce")
        yield Section("Each link", text, Table(header, rows))
        routes = [
            (str(route.hops), f"{route.tenants:,}", f"{route.violations:.2%}", f"{route.worst_violations:.2%}")
            for route in self.routes
        ]
        yield Section(
            "Whole routes",
            f"Some link of a tenant's route was violated in {self.route_violations:.2%} of periods, on average. The"
            " promise is for each link, so a route of three links may see up to three times the target.",
            Table(("links crossed", "tenants", "violations", "worst tenant"), routes),
        )
