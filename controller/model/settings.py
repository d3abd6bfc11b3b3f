"""The tables of the configuration that describe the pool itself: its price, schedule, links and tenants.

Each table checks its own keys, and `PoolSettings` checks them against each other. Links and routes may also come from
CSV files, whose readers call the same `check_` functions. `rules` turns the result into arrays.
docs/configuration.md describes every key, and `controller.config` adds the tables of the other stages.

A pool always has links. A file that names none has one, which everyone crosses: see `PoolSettings.links`.
"""

import difflib
import math
import re
from collections import Counter
from collections.abc import Collection, Iterable
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Literal
from unicodedata import normalize

from msgspec import Meta, field

from bandmarket_protocol.money import per_period, time_zone
from bandmarket_protocol.topics import check_name, check_tenant_ids, is_name
from bandmarket_runtime.config import Duration, Section
from bandmarket_runtime.errors import listed, quoted
from bandmarket_shaper.interface import parse_prefix
from controller.files.numbers import DecimalMark
from controller.model.roster import Renames, rename_faults
from forecasting.forecaster import ThetaRule
from forecasting.models import ModelName
from pricing.crossing import Crossing, crossings_of
from pricing.market import MAX_SCARCITY
from pricing.methods.method import MethodName

MAX_MBPS = 1e9

_REPORTED_OVER_EXPECTED, _LEAST_REPORTED_MBPS = 20.0, 100.0

Amount = Annotated[float, Meta(ge=0, le=1e12)]
Portion = Annotated[float, Meta(ge=0, le=1)]
Mbps = Annotated[float, Meta(ge=0, le=MAX_MBPS)]

MAX_LINKS = 10_000
MAX_ROUTE_LINKS = 256
MAX_LINK_ID = 128
LEAST_SHARE = 1e-9

_MOST_COMPARED = 1000  # links, in the search for a similar name


class _Default(float):
    """The value of a key that was left out. Some warnings depend on that, and a file may give the same number.

    msgspec encodes no subclass of float, so take `float` of it before it goes into JSON.
    """


class Pool(Section, frozen=True):
    name: str = "default"
    unit_cost: Annotated[float, Meta(ge=1e-12, le=1e12)] = _Default(0.5)
    price_per_mbps_month: Annotated[float, Meta(ge=1e-6, le=1e9)] | None = None
    currency: str | None = None
    timezone: str = "UTC"
    epsilon: Annotated[float, Meta(ge=1e-6, lt=0.5)] = 0.01
    capacity_mbps: Annotated[float, Meta(ge=1e-6, le=1e12)] | None = None
    link_mbps: Annotated[float, Meta(ge=0.01, le=MAX_MBPS)] | None = None
    max_scarcity: Annotated[float, Meta(ge=0, le=1e9)] = MAX_SCARCITY
    tenants_file: Path | None = None
    tenants_encoding: str | None = None
    tenants_decimal: DecimalMark | None = None
    links_file: Path | None = None
    routes_file: Path | None = None
    network_encoding: str | None = None
    network_decimal: DecimalMark | None = None

    def __post_init__(self) -> None:
        check_name("name", self.name)
        if self.price_per_mbps_month and not isinstance(self.unit_cost, _Default):
            raise ValueError("give price_per_mbps_month or unit_cost, not both")
        if self.currency is not None and not re.fullmatch("[A-Z]{3}", self.currency):
            raise ValueError(f'currency must be three capital letters, like "EUR", but is {self.currency!r}')
        time_zone(self.timezone)
        if self.link_mbps and (self.capacity_mbps or 0) > self.link_mbps:
            raise ValueError("capacity_mbps cannot exceed link_mbps")

    @property
    def states_price(self) -> bool:
        return bool(self.price_per_mbps_month) or not isinstance(self.unit_cost, _Default)

    @property
    def limit_mbps(self) -> float | None:
        """The capacity of the one link of a pool that names none."""
        return self.capacity_mbps or self.link_mbps


class Link(Section, frozen=True, kw_only=True):
    """One [[link]] table. A link that gives no price has the pool's."""

    id: str
    capacity_mbps: Annotated[float, Meta(ge=1e-6, le=1e12)] | None = None
    unit_cost: Annotated[float, Meta(ge=1e-12, le=1e12)] | None = None
    price_per_mbps_month: Annotated[float, Meta(ge=1e-6, le=1e9)] | None = None
    prefixes: tuple[str, ...] = ()
    """The addresses behind it, by which HTB counts best effort against it."""

    def __post_init__(self) -> None:
        check_link_id(self.id)
        for prefix in self.prefixes:
            parse_prefix(prefix)
        if self.price_per_mbps_month and self.unit_cost:
            raise ValueError(f"give link {quoted(self.id)} price_per_mbps_month or unit_cost, not both")


class Schedule(Section, frozen=True):
    period: Duration = Duration(minutes=10)
    lead: Duration = Duration(seconds=30)
    deadline: Duration = Duration(seconds=3)

    def __post_init__(self) -> None:
        if not timedelta(0) < self.deadline < self.lead < self.period:
            raise ValueError(
                f"0 < deadline < lead < period must hold, but deadline = {self.deadline},"
                f" lead = {self.lead} and period = {self.period}"
            )

    @property
    def stage_seconds(self) -> float:
        """The time limit of observing, forecasting and committing, which share what the round leaves of the lead."""
        return max((self.lead - self.deadline).total_seconds() / 3, 1.0)


class RoundSettings(Section, frozen=True):
    method: MethodName = "ladder"
    inertia: Annotated[float, Meta(gt=0, le=1)] = 0.5
    hold_periods: Annotated[int, Meta(ge=0, le=10_000)] = 3


class ForecastSettings(Section, frozen=True):
    model: ModelName = "adaptive"
    theta: ThetaRule = "calibrated"
    demand: Literal["mean", "peak"] = "mean"
    history: Duration = Duration(days=28)
    refit: Duration = Duration(days=7)
    fit_limit: Duration = Duration(minutes=5)
    let_go: bool = True
    let_go_after: Duration = Duration(days=1)

    def __post_init__(self) -> None:
        if not self.let_go_after:
            raise ValueError("let_go_after must be above 0; to keep every tenant, set let_go = false")


class Tenant(Section, frozen=True, kw_only=True):
    id: str
    previous_ids: tuple[str, ...] = ()
    agent: str | bool | None = None
    expected_mbps: Mbps = _Default(200)
    limit_mbps: Annotated[float, Meta(ge=0.01, le=MAX_MBPS)] | None = None
    max_mbps: Mbps | None = None
    max_booking_mbps: Mbps | None = None
    prefixes: tuple[str, ...] = ()
    default_portion: Portion | None = None
    min_portion: Portion = 0.0
    max_portion: Portion = 1.0
    max_price_per_mbps_month: Amount | None = None
    monthly_fee: Amount = 0.0
    route: tuple[str, ...] | dict[str, float] = ()

    @property
    def link_shares(self) -> dict[str, float]:
        """The share of its traffic on each link of its route."""
        return self.route if isinstance(self.route, dict) else dict.fromkeys(self.route, 1.0)

    @property
    def agent_id(self) -> str | None:
        """None for a tenant with no agent."""
        if self.agent is False:
            return None
        return self.agent if isinstance(self.agent, str) and self.agent else self.id

    @property
    def most_usable_mbps(self) -> float:
        """Infinite for a tenant with no limit."""
        return math.inf if self.limit_mbps is None else self.limit_mbps

    @property
    def first_forecast_mbps(self) -> float:
        """Until it is measured. The default of `expected_mbps` may lie above its limit."""
        return min(float(self.expected_mbps), self.most_usable_mbps)

    @property
    def most_believed_mbps(self) -> float:
        """`max_mbps`, or else its limit. Infinite for a tenant with neither."""
        return self.most_usable_mbps if self.max_mbps is None else self.max_mbps

    @property
    def most_reported_mbps(self) -> float:
        """The most that is believed of a tenant that measures itself."""
        if self.most_believed_mbps < math.inf:
            return self.most_believed_mbps
        return max(_REPORTED_OVER_EXPECTED * self.expected_mbps, _LEAST_REPORTED_MBPS)

    @property
    def most_booked_mbps(self) -> float:
        """A tenant that gives up its agent gives up its bookings, which it could no longer cancel."""
        if self.agent_id is None:
            return 0.0
        most = self.most_reported_mbps if self.max_booking_mbps is None else self.max_booking_mbps
        return min(most, self.most_usable_mbps)

    @property
    def named_after_id(self) -> bool:
        """Whether its agent's name is its id, and so changes with it."""
        return self.agent is not False and not (isinstance(self.agent, str) and self.agent)

    @property
    def states_expected_mbps(self) -> bool:
        return not isinstance(self.expected_mbps, _Default)

    @property
    def held_portion(self) -> float:
        return self.max_portion if self.default_portion is None else self.default_portion

    def __post_init__(self) -> None:
        if not self.min_portion <= self.held_portion <= self.max_portion:
            raise ValueError("min_portion ≤ default_portion ≤ max_portion must hold")
        if self.states_expected_mbps:
            self._check_within_limit("expected_mbps", self.expected_mbps)
        if self.max_booking_mbps is not None:
            self._check_within_limit("max_booking_mbps", self.max_booking_mbps)
        if self.agent_id is not None:
            check_name("agent" if self.agent == self.agent_id else "without an `agent` key, the id", self.agent_id)
        for prefix in self.prefixes:
            parse_prefix(prefix)
        if self.route:
            check_route_length(len(self.route))
            check_once_each(iter(self.route), f"in the route of {quoted(self.id)}")
            for link, share in self.link_shares.items():
                check_share(link, share)

    def _check_within_limit(self, key: str, mbps: float) -> None:
        if mbps > self.most_usable_mbps:
            raise ValueError(
                f"{key} is {mbps:,.12g}, but limit_mbps lets the tenant use only {self.limit_mbps:,.12g};"
                " lower the one or raise the other"
            )


class PoolSettings(Section, frozen=True, kw_only=True):
    """All that forecasting and pricing depend on. The offline commands need no more than this."""

    pool: Pool = Pool()
    schedule: Schedule = Schedule()
    round: RoundSettings = RoundSettings()
    forecast: ForecastSettings = ForecastSettings()
    tenants: tuple[Tenant, ...] = field(name="tenant", default=())
    named_links: tuple[Link, ...] = field(name="link", default=())
    """Only those that the operator wrote down. Whatever computes goes by `links`."""

    def __post_init__(self) -> None:
        if self.tenants or not self.pool.tenants_file:  # `controller.config.load` adds that file's, and checks again
            check_tenant_ids(tenant.id for tenant in self.tenants)
        for _, cause in rename_faults({tenant.id: tenant.previous_ids for tenant in self.tenants}):
            raise ValueError(cause)
        if not self.awaits_network_files:
            self._check_links()
            self._check_routes()

    @property
    def awaits_network_files(self) -> bool:
        """Links or routes are still missing. `controller.config.load` puts each file's content in place of its name."""
        return bool(self.pool.links_file or self.pool.routes_file)

    def _check_links(self) -> None:
        if len(self.named_links) > MAX_LINKS:
            raise ValueError(f"{len(self.named_links):,} links are past the limit of {MAX_LINKS:,}")
        check_once_each((link.id for link in self.named_links), "as a [[link]]")
        if self.named_links and self.pool.capacity_mbps:
            raise ValueError("pool.capacity_mbps is for a pool without links; give each link its own capacity_mbps")
        if len(self.named_links) > 1 and self.round.method != "ladder":
            raise ValueError(
                f'round.method "{self.round.method}" needs one link, but there are {len(self.links):,}; use "ladder"'
            )

    def _check_routes(self) -> None:
        link_ids = dict.fromkeys(link.id for link in self.named_links)
        if link_ids and (routeless := [tenant.id for tenant in self.tenants if not tenant.route]):
            raise ValueError(
                f"there is no route for {listed(routeless)}; in a pool with links, each tenant needs a `route`"
                " or rows in pool.routes_file"
            )
        for tenant in self.tenants:
            try:
                for link in tenant.route:
                    check_known(link, link_ids)
            except ValueError as error:
                raise ValueError(f"tenant {quoted(tenant.id)}: {error}") from None
            if self.round.method != "ladder" and any(share < 1 for share in tenant.link_shares.values()):
                raise ValueError(
                    f'round.method "{self.round.method}" needs one link that every tenant crosses in full, but'
                    f' {quoted(tenant.id)} has a share under 1; use "ladder"'
                )

    @property
    def links(self) -> tuple[Link, ...]:
        """A file that names no link has one, with the pool's name, price and capacity."""
        return self.named_links or (Link(id=self.pool.name, capacity_mbps=self.pool.limit_mbps),)

    @property
    def routes(self) -> list[dict[str, float]]:
        """Each tenant's share on each of the `links` that it crosses."""
        the_only_link = {self.pool.name: 1.0}
        return [tenant.link_shares or the_only_link for tenant in self.tenants]

    @property
    def renames(self) -> Renames:
        return Renames({tenant.id: tenant.previous_ids for tenant in self.tenants})

    @property
    def has_agents(self) -> bool:
        """Without any, no broker is needed."""
        return any(tenant.agent_id for tenant in self.tenants)

    @property
    def previous_agents(self) -> dict[str, str]:
        """An agent that is named after its tenant may still sign in under a previous id. This gives today's name."""
        agents = {tenant.agent_id for tenant in self.tenants}
        renamed = [tenant for tenant in self.tenants if tenant.previous_ids and tenant.named_after_id]
        return {
            old: tenant.id for tenant in renamed for old in tenant.previous_ids if is_name(old) and old not in agents
        }

    @property
    def list_price(self) -> float:
        """β: what reserving 1 Mbit/s for one period costs, and what is asked for it when nothing is scarce."""
        monthly = self.pool.price_per_mbps_month
        return per_period(monthly, self.schedule.period) if monthly else float(self.pool.unit_cost)

    def list_price_of(self, link: Link) -> float:
        if link.price_per_mbps_month:
            return per_period(link.price_per_mbps_month, self.schedule.period)
        return link.unit_cost or self.list_price

    def tenants_on_links(self) -> Counter[str]:
        return Counter(link for route in self.routes for link in route)

    def crossings(self) -> dict[str, Crossing]:
        """Who crosses each link, by its id."""
        ids = [link.id for link in self.links]
        return dict(zip(ids, crossings_of(ids, self.routes), strict=True))

    def route_list_prices(self) -> list[float]:
        """What 1 Mbit/s along its whole route costs each tenant for one period, when nothing is scarce."""
        prices = {link.id: self.list_price_of(link) for link in self.links}
        return [sum(share * prices[link] for link, share in route.items()) for route in self.routes]

    def route_limits_mbps(self) -> list[float]:
        """The most that could be reserved for each tenant alone: what fills the tightest link of its route."""
        capacities = {link.id: link.capacity_mbps or math.inf for link in self.links}
        return [min(capacities[link] / share for link, share in route.items()) for route in self.routes]


def check_link_id(link: str) -> None:
    if not (0 < len(link) <= MAX_LINK_ID and link.isprintable() and link == link.strip()):
        raise ValueError(
            f"link id {quoted(link)} must be 1 to {MAX_LINK_ID} printable characters, with no space at either end"
        )


def check_once_each(links: Iterable[str], place: str) -> None:
    for link, count in Counter(links).items():
        if count > 1:
            raise ValueError(f"link {quoted(link)} is listed {count} times {place}")


def check_share(link: str, share: float) -> None:
    if not LEAST_SHARE <= share <= 1:
        raise ValueError(f"the share on link {quoted(link)} must be above 0 and at most 1, but is {share:.12g}")


def check_route_length(links: int) -> None:
    if links > MAX_ROUTE_LINKS:
        raise ValueError(f"the route is past the limit of {MAX_ROUTE_LINKS} links")


def check_known(link: str, links: Collection[str]) -> None:
    if link in links:
        return
    if not links:
        raise ValueError(f"the route names {quoted(link)}, but there are no links; add [[link]] or pool.links_file")
    near = difflib.get_close_matches(link[:MAX_LINK_ID], links, n=1) if len(links) <= _MOST_COMPARED else []
    hint = f"did you mean {quoted(near[0])}?" if near else f"the links are {listed(list(links), 5)}"
    if near and normalize("NFC", near[0]) == normalize("NFC", link):
        hint = "its accents are encoded in another way than in the list of links, so copy the name from there"
    raise ValueError(f"unknown link {quoted(link)}; {hint}")
