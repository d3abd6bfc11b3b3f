"""`bandmarket check`: what a controller's file sets up, what it could cost, and whether it can work here.

Loading the file has already shown that it is valid. `check` then goes from the cheap to the dear:

1. It prints what the file sets up, and the worst that a month could cost. That needs no history: every tenant is taken
   at its `expected_mbps`, with the margin of a newcomer, and pays the highest price that it can be charged.
2. It warns of what is valid but looks wrong, and of what this machine lacks.
3. With `--connect`, it tries each service that the file names, and changes nothing in any.
"""

from collections.abc import Iterator
from pathlib import Path

import click
import numpy as np

from bandmarket_protocol.broker import check_broker
from bandmarket_protocol.money import format_amount, format_price, per_month
from bandmarket_protocol.topics import Topics
from bandmarket_runtime import checks
from bandmarket_runtime.arrays import Array
from bandmarket_runtime.checks import Check, program_faults
from bandmarket_runtime.errors import UserError, listed, quoted
from bandmarket_runtime.tables import labelled
from bandmarket_shaper.htb import kernel
from controller.config import Config, load
from controller.ledger.database import check_ledger
from controller.model.settings import Link, Tenant
from controller.sources.range_query import check_prometheus
from controller.worker import Worker
from forecasting.forecast import Forecast
from pricing.crossing import Crossing

_LEDGER_SECONDS = 20.0
_MOST_LINKS_LISTED = 8


def check(config_file: Path, *, connect: bool) -> None:
    config = load(config_file)
    config.check_secrets()
    facts = [*_settings_facts(config), *_network_facts(config), *_cost_facts(config)]
    click.echo(f"{config_file} is valid.\n{labelled(facts)}")
    for warning in config.all_warnings() + _guess_warnings(config) + _limit_warnings(config):
        click.echo(f"Warning: {warning}", err=True)
    for note in _webhook_notes(config):
        click.echo(f"Note: {note}")
    faults = list(_machine_faults(config))
    if connect:
        checks.try_all(_service_checks(config), faults)
    else:
        checks.warn_of_machine(faults)


def _settings_facts(config: Config) -> list[tuple[str, str]]:
    broker = config.broker.endpoint() if config.broker.url else f"embedded, on {config.broker.listen}"
    if not config.has_agents:
        broker = "not needed, since no customer has an agent"
    schedule = config.schedule
    return [
        ("pool", f"{config.pool.name}; tenants: {len(config.tenants):,}; agents: {len(_agents(config)):,}"),
        ("schedule", f"every {schedule.period}, {schedule.lead} ahead, with a deadline of {schedule.deadline}"),
        ("broker", f"{broker}"),
        ("ledger", f"{config.ledger}"),
        ("http", config.http.listen),
    ]


def _network_facts(config: Config) -> Iterator[tuple[str, str]]:
    """Of the links that the operator named, those that the most tenants cross."""
    links = config.named_links
    if not links:
        return
    tenants = config.tenants_on_links()
    limited = sum(link.capacity_mbps is not None for link in links)
    longest = max(map(len, config.routes))
    yield "network", f"links: {len(links):,}; with a capacity: {limited:,}; most links in a route: {longest}"
    for link in sorted(links, key=lambda link: -tenants[link.id])[:_MOST_LINKS_LISTED]:
        capacity = f"{link.capacity_mbps:,.12g} Mbit/s" if link.capacity_mbps else "unlimited"
        yield "", f"{link.id}: {capacity}; tenants: {tenants[link.id]:,}"
    if len(links) > _MOST_LINKS_LISTED:
        yield "", f"and {len(links) - _MOST_LINKS_LISTED:,} more"


def _cost_facts(config: Config) -> Iterator[tuple[str, str]]:
    """The list price, and the worst that a month could cost the pool and its dearest customer."""
    pool, tenants = config.pool, config.tenants
    list_prices = np.array([per_month(price, config.schedule.period) for price in config.route_list_prices()])
    caps = list_prices + pool.max_scarcity * _scarce_parts(config)
    price = f"{_span(list_prices, pool.currency)} per Mbit/s and month"
    if config.named_links:
        price += " for a whole route"
    if any(link.capacity_mbps for link in config.links):
        binds = "its links' capacities bind" if config.named_links else "the capacity binds"
        price += f", and up to {format_price(caps.max(), pool.currency)} while {binds}"
    yield "price", price

    forecast = Forecast.without_history(np.array([tenant.first_forecast_mbps for tenant in tenants]), pool.epsilon)
    margin = forecast.theta * forecast.factors[:, 0]
    portions = np.array([tenant.max_portion if tenant.agent_id else tenant.held_portion for tenant in tenants])
    alone = np.minimum(forecast.mean + margin, [tenant.most_usable_mbps for tenant in tenants])
    reserved = np.minimum(portions * alone, config.route_limits_mbps())
    prices = np.array([_highest_price(*each) for each in zip(tenants, list_prices, caps, strict=True)])
    fees = np.array([tenant.monthly_fee for tenant in tenants])
    charges = reserved * prices + fees
    dearest = int(charges.argmax())

    total = _most_for_links(config, reserved, prices - list_prices) + fees.sum()
    if config.named_links:
        assumed = "each link with a capacity is sold out at its highest price; on others, more demand costs more"
    elif pool.limit_mbps:
        assumed = f"all {pool.limit_mbps:,.0f} Mbit/s are sold at the highest price that any customer can be charged"
    else:
        assumed = f"{reserved.sum():,.0f} Mbit/s are reserved; with no capacity, more demand costs more"
    yield "at worst", f"a month of 30 days could cost the pool {format_amount(total, pool.currency)}, fees included,"
    yield "", f"  if {assumed}"
    customer = f"{quoted(tenants[dearest].id)}, {format_amount(charges[dearest], pool.currency)}"
    purchase = f"{reserved[dearest]:,.0f} Mbit/s at {format_price(prices[dearest], pool.currency)}"
    yield "", f"and its dearest customer, {customer},"
    if alone[dearest] == tenants[dearest].limit_mbps:
        yield "", f"  if it reserves {purchase}: its limit_mbps allows no more"
    else:
        yield "", f"  if it reserves {purchase}: its expected_mbps, with the margin of a tenant that has no history"

    if as_stated := [tenant.id for tenant in tenants if config.bills_as_stated(tenant)]:
        yield "billing", f"nothing measures {listed(as_stated, 5)}, so expected_mbps is what is billed"


def _span(prices: Array, currency: str | None) -> str:
    least, most = format_price(prices.min(), currency), format_price(prices.max(), currency)
    return least if least == most else f"{least} to {most}"


def _scarce_parts(config: Config) -> Array:
    """The part of each tenant's list price that is for links with a capacity. Nothing else is ever scarce."""
    parts = np.zeros(len(config.tenants))
    for link, price, crossing in _priced_links(config):
        if link.capacity_mbps:
            parts[crossing.tenants] += price * crossing.carried(np.ones(len(parts)))
    return parts


def _most_for_links(config: Config, reserved: Array, surcharges: Array) -> float:
    """`surcharges` are the most that each tenant pays above its list price. Any one of its links may take all that."""
    total, ones = 0.0, np.ones(len(reserved))
    for link, price, crossing in _priced_links(config):
        shares = crossing.carried(ones)
        if link.capacity_mbps and len(shares):
            scarcity = min(price * config.pool.max_scarcity, (surcharges[crossing.tenants] / shares).max())
            total += link.capacity_mbps * (price + scarcity)
        else:
            total += crossing.carried(reserved).sum() * price
    return total


def _priced_links(config: Config) -> Iterator[tuple[Link, float, Crossing]]:
    """Each link, its list price for a month, and who crosses it."""
    for link, crossing in zip(config.links, config.crossings().values(), strict=True):
        yield link, per_month(config.list_price_of(link), config.schedule.period), crossing


def _highest_price(tenant: Tenant, list_price: float, cap: float) -> float:
    """An agent may accept any price. A standing order accepts what the file says, and else the list price."""
    if tenant.agent_id:
        return cap
    return min(max(tenant.max_price_per_mbps_month or 0, list_price), cap)


def _guess_warnings(config: Config) -> list[str]:
    """A running controller names a tenant that stays unmeasured. The file can show only that it would be a guess."""
    guessed = [tenant for tenant in config.tenants if not tenant.states_expected_mbps]
    if not guessed:
        return []
    or_limit = ", or its limit_mbps if that is lower" if any(tenant.limit_mbps for tenant in guessed) else ""
    return [
        f"expected_mbps is left out for {listed([tenant.id for tenant in guessed])}. Until a tenant is measured,"
        f" it is billed as if it used {guessed[0].expected_mbps:g} Mbit/s{or_limit}. Set what you expect of each."
    ]


def _limit_warnings(config: Config) -> list[str]:
    unlimited = [tenant.id for tenant in config.tenants if tenant.limit_mbps is None]
    if not (config.enforce.htb and unlimited):
        return []
    return [
        f"limit_mbps is left out for {listed(unlimited)}. One download by such a tenant can take most of the link,"
        " and raise its forecast until other tenants' portions are cut. Set it to the speed of each one's plan."
    ]


def _webhook_notes(config: Config) -> list[str]:
    if config.enforce.webhook is None or config.enforce.webhook.has_standard_secret():
        return []
    return [
        "the webhook's secret does not start with whsec_, so a Standard Webhooks library must be given its bytes,"
        " not its text; see docs/enforcement.md"
    ]


def _machine_faults(config: Config) -> Iterator[str]:
    """What would keep an enforcer from working here."""
    htb, command = config.enforce.htb, config.enforce.command
    if command:
        yield from program_faults("enforce.command.run", command.run)
    if htb and not htb.dry_run:
        for look in (kernel.tc, lambda: kernel.read(htb.interface, filters=False)):
            try:
                look()
            except UserError as error:
                yield str(error)


def _service_checks(config: Config) -> dict[str, Check]:
    """One for each service that the file needs. The webhook has none: any request to it would be a reservation."""
    found: dict[str, Check] = {}
    if config.has_agents and config.broker.url:
        found["broker"] = _try_broker(config)
    if config.prometheus:
        found["prometheus"] = check_prometheus(config.prometheus, config)
    found["ledger"] = _try_ledger(config)
    return found


def _agents(config: Config) -> list[str]:
    return sorted({tenant.agent_id for tenant in config.tenants if tenant.agent_id})


async def _try_ledger(config: Config) -> str:
    try:
        found = await Worker("connecting").run(lambda: check_ledger(config.ledger), _LEDGER_SECONDS)
    except TimeoutError as error:
        raise UserError(f"ledger {config.ledger}: {error}") from None
    return f"{config.ledger}: {found}"


async def _try_broker(config: Config) -> str:
    topics = Topics(config.pool.name)
    replies = [topics.agent(agent, "reply") for agent in _agents(config)]
    await check_broker(config.broker, [topics.controller, *replies])
    return f"{config.broker.endpoint()} accepts the pool's subscriptions"
