"""The controller's configuration file as a whole. docs/configuration.md describes every key.

A stage's own table is defined beside the code that uses it. This module joins them, and checks what spans several
tables.
"""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from msgspec import Meta, structs

from bandmarket_protocol.broker import Broker
from bandmarket_protocol.money import format_price, per_month
from bandmarket_runtime import config
from bandmarket_runtime.config import Section
from bandmarket_runtime.endpoints import Address, read_secret
from bandmarket_runtime.errors import UserError, listed
from controller.customers.networks import read_links, read_routes
from controller.customers.reading import read_tenants
from controller.enforcement.enforcers import Enforce
from controller.enforcement.shaping import ShapedInterface, check_shapeable
from controller.ledger.settings import LedgerSettings
from controller.model.settings import PoolSettings, Tenant
from controller.sources.range_query import PrometheusSettings


class ControllerBroker(Broker, frozen=True, kw_only=True):
    listen: str = "127.0.0.1:1883"
    """Where the embedded broker listens when there is no `url`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if not Address.parse(self.listen).is_loopback:
            raise ValueError(
                "the embedded broker has no authentication, so it listens on loopback only;"
                " to serve other machines, run Mosquitto and set `url`"
            )


class Http(Section, frozen=True):
    listen: str = "127.0.0.1:9810"
    max_tenant_series: Annotated[int, Meta(ge=0)] = 1000
    token_file: Path | None = None
    token_env: str | None = None

    def token(self) -> str | None:
        return read_secret("http.token", self.token_file, self.token_env)

    def __post_init__(self) -> None:
        Address.parse(self.listen)


class Config(PoolSettings, frozen=True, kw_only=True):
    """The whole file: the pool's own tables, and those of the stages. `load` makes it, and a reload makes a new one."""

    broker: ControllerBroker = ControllerBroker()
    prometheus: PrometheusSettings | None = None
    enforce: Enforce = Enforce()
    ledger: LedgerSettings = LedgerSettings()
    http: Http = Http()

    def __post_init__(self) -> None:
        super().__post_init__()
        period = self.schedule.period
        if self.prometheus:
            step = self.prometheus.step_within(period)
            if period % step or period // step > 1000:
                raise ValueError(f"prometheus.step must divide the period of {period} into at most 1,000 samples")
        if self.ledger.keep_demand < self.forecast.history:
            raise ValueError(f"ledger.keep_demand must cover forecast.history, which is {self.forecast.history}")
        if self.ledger.keep_reservations is not None and self.ledger.keep_reservations < 3 * period:
            raise ValueError("ledger.keep_reservations must cover at least three periods")
        if self.enforce.htb:
            check_shapeable(self.pool.link_mbps, {tenant.id: tenant.prefixes for tenant in self.tenants})

    @property
    def takeover_seconds(self) -> float:
        return self.ledger.takeover_seconds(self.schedule.period)

    @property
    def _shapes(self) -> bool:
        """Whether our own shaper runs, and so measures the tenants."""
        return self.enforce.htb is not None and not self.enforce.htb.dry_run

    @property
    def _monthly_list_price(self) -> str:
        return format_price(per_month(self.list_price, self.schedule.period), self.pool.currency)

    def warnings(self, *, reports_say_throttled: bool | None = None) -> list[str]:
        """What is valid in this file, and will still go wrong.

        Only a running controller knows whether the agents' reports say who was throttled. None means not known.
        """
        hook = "enforce.webhook" if self.enforce.webhook else "enforce.command" if self.enforce.command else None
        if hook is None or self._shapes:
            return []
        harm = (
            "On a full link, what a throttled tenant was allowed to send is then learnt as its demand,"
            " so its grant shrinks period after period while no violation is reported."
        )
        if self.prometheus:
            if self.prometheus.throttled_query:
                return []
            return [
                f"[{hook}] is set, but nothing says which tenants your shaper throttles. {harm}"
                " Set prometheus.throttled_query; see docs/demand.md."
            ]
        if reports_say_throttled or not self.has_agents:  # with no agent either, nothing is measured or learnt
            return []
        if reports_say_throttled is None:
            cause = (
                "this file cannot show whether the agents' reports say which tenants your shaper throttles"
                " (the status page does). Suppose that they do not."
            )
        else:
            cause = "not every tenant's usage reports have said whether your shaper throttles it."
        return [
            f"[{hook}] is set, but {cause} {harm} Set usage.throttled_command in each agent's file,"
            " or measure with [prometheus] and its throttled_query; see docs/demand.md."
        ]

    def tenant_warnings(self) -> list[str]:
        """Like `warnings`, but these name tenants or links, so they are not for the status page."""
        return [*self._price_warnings(), *self._link_warnings()]

    def all_warnings(self) -> list[str]:
        return self.warnings() + self.tenant_warnings()

    def _price_warnings(self) -> Iterator[str]:
        monthly = per_month(1, self.schedule.period)
        too_low = [
            tenant.id
            for tenant, price in zip(self.tenants, self.route_list_prices(), strict=True)
            if (limit := tenant.max_price_per_mbps_month) is not None and limit < price * monthly * (1 - 1e-9)
        ]
        if too_low:
            list_price = "the whole route" if self.named_links else self._monthly_list_price
            yield (
                f"max_price_per_mbps_month is below the list price of {list_price} for"
                f" {listed(too_low)}. Without an answer from an agent, such a tenant gets only its min_portion."
            )

    def _link_warnings(self) -> Iterator[str]:
        crossed = self.tenants_on_links()
        if unused := [link.id for link in self.named_links if link.id not in crossed]:
            yield f"no route crosses {listed(unused)}, so nothing is reserved there. Is a link missing from a route?"
        unpriced = [link.id for link in self.named_links if not (link.unit_cost or link.price_per_mbps_month)]
        if 0 < len(unpriced) < len(self.named_links) and not self.pool.states_price:
            yield (
                f"no price is given for {listed(unpriced)}, nor for the pool, so the default of"
                f" {self._monthly_list_price} per Mbit/s and month applies. Set price_per_mbps_month."
            )
        if self.named_links and self.pool.link_mbps and math.inf in self.route_limits_mbps():
            yield (
                "pool.link_mbps does not limit what is reserved in a pool with links, and some routes cross no link"
                " with a capacity_mbps. Give one to the link that stands for that interface."
            )

    def bills_as_stated(self, tenant: Tenant) -> bool:
        """Whether it is meant to be billed by its `expected_mbps`: that is given, and nothing could measure it."""
        return tenant.states_expected_mbps and not (tenant.agent_id or self.prometheus or self._shapes)

    def check_secrets(self) -> None:
        """Read every secret once, so that a missing one stops the start rather than the first use."""
        self.broker.endpoint()
        self.ledger.password()
        self.http.token()
        if self.prometheus:
            self.prometheus.credentials("prometheus")
        if self.enforce.webhook:
            self.enforce.webhook.credentials("enforce.webhook")
            self.enforce.webhook.key()


def load(path: Path) -> Config:
    loaded = config.load(path, Config)
    if loaded.pool.tenants_file or loaded.awaits_network_files:
        try:
            loaded = _with_csv_files(loaded)
        except ValueError as error:
            is_network = loaded.named_links or loaded.awaits_network_files  # whose faults can span several files
            raise UserError(f"{path if is_network else loaded.pool.tenants_file}: {error}") from None
    if loaded.enforce.htb:
        try:
            ShapedInterface(loaded.enforce.htb, loaded)  # only now are all the routes known
        except ValueError as error:
            raise UserError(f"{path}: {error}") from None
    return structs.replace(loaded, ledger=loaded.ledger.beside(path))


def _with_csv_files(loaded: Config) -> Config:
    pool, links, tenants = loaded.pool, loaded.named_links, loaded.tenants
    if pool.links_file:
        links = read_links(pool.links_file, pool, links)
    if pool.tenants_file:
        link_ids = dict.fromkeys(link.id for link in links)
        tenants = read_tenants(pool.tenants_file, pool, tenants, shaped=bool(loaded.enforce.htb), links=link_ids)
    if pool.routes_file:
        if not links:
            raise ValueError("pool.routes_file is set, but there are no links; add [[link]] or pool.links_file")
        routes = read_routes(pool.routes_file, links, pool, tenants)
        tenants = tuple(structs.replace(tenant, route=routes.get(tenant.id, tenant.route)) for tenant in tenants)
    fields = structs.asdict(loaded)
    fields.update(pool=structs.replace(pool, links_file=None, routes_file=None), named_links=links, tenants=tenants)
    return Config(**fields)  # made anew, so that the checks across tables run again
