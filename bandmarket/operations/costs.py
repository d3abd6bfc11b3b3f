"""What `bandmarket check` says of money: the list price, the worst that a month could cost, and what looks wrong."""

from collections.abc import Iterator

import numpy as np

from bandmarket_protocol.money import format_amount, format_price, per_month
from bandmarket_runtime.arrays import Array
from bandmarket_runtime.errors import listed, quoted
from controller.config import Config
from controller.model.settings import Link, Tenant
from forecasting.forecast import Forecast
from pricing.crossing import Crossing

_INDENT = "\n" + " " * 10


def describe(config: Config) -> str:
    pool, tenants = config.pool, config.tenants
    list_prices = np.array([per_month(price, config.schedule.period) for price in config.route_list_prices()])
    caps = list_prices + pool.max_scarcity * _scarce_parts(config)
    price = f"{_span(list_prices, pool.currency)} per Mbit/s and month"
    if config.named_links:
        price += " for a whole route"
    if any(link.capacity_mbps for link in config.links):
        binds = "its links' capacities bind" if config.named_links else "the capacity binds"
        price += f", and up to {format_price(caps.max(), pool.currency)} while {binds}"

    forecast = Forecast.without_history(np.array([tenant.expected_mbps for tenant in tenants]), pool.epsilon)
    margin = forecast.theta * forecast.factors[:, 0]
    portions = np.array([tenant.max_portion if tenant.agent_id else tenant.held_portion for tenant in tenants])
    reserved = np.minimum(portions * (forecast.mean + margin), config.route_limits_mbps())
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
    lines = [
        f"a month of 30 days could cost the pool {format_amount(total, pool.currency)}, fees included,",
        f"  if {assumed}",
        f"and its dearest customer, {quoted(tenants[dearest].id)}, {format_amount(charges[dearest], pool.currency)},",
        f"  if it reserves {reserved[dearest]:,.0f} Mbit/s at {format_price(prices[dearest], pool.currency)}:"
        " its expected_mbps, with the margin of a tenant that has no history",
    ]
    text = f"price     {price}\nat worst  {_INDENT.join(lines)}"
    as_stated = [tenant.id for tenant in tenants if config.bills_as_stated(tenant)]
    if as_stated:
        text += f"\nbilling   nothing measures {listed(as_stated, 5)}, so expected_mbps is what is billed"
    return text


def warnings(config: Config) -> list[str]:
    """A running controller names a tenant that stays unmeasured. The file can show only that it would be a guess."""
    guessed = [tenant for tenant in config.tenants if not tenant.states_expected_mbps]
    if not guessed:
        return []
    return [
        f"expected_mbps is left out for {listed([tenant.id for tenant in guessed])}. Until a tenant is measured,"
        f" it is billed as if it used {guessed[0].expected_mbps:g} Mbit/s. Set what you expect of each."
    ]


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
