"""What `bandmarket check` says of money: the list price, the worst that a month could cost, and what looks wrong."""

import numpy as np

from bandmarket_protocol.money import format_amount, format_price, per_month
from bandmarket_runtime.wording import listed, quoted
from controller.config import Config
from controller.model.settings import Tenant
from forecasting.forecast import Forecast

_INDENT = "\n" + " " * 10


def describe(config: Config) -> str:
    pool, tenants = config.pool, config.tenants
    list_price = per_month(config.list_price, config.schedule.period)
    price = f"{format_price(list_price, pool.currency)} per Mbit/s and month"
    # Without a capacity nothing is ever scarce.
    cap = list_price * (1 + pool.max_scarcity) if pool.limit_mbps else list_price
    if pool.limit_mbps:
        price += f", and up to {format_price(cap, pool.currency)} while the capacity binds"

    forecast = Forecast.without_history(np.array([tenant.expected_mbps for tenant in tenants]), pool.epsilon)
    margin = forecast.theta * forecast.factors[:, 0]
    portions = np.array([tenant.max_portion if tenant.agent_id else tenant.held_portion for tenant in tenants])
    reserved = np.minimum(portions * (forecast.mean + margin), pool.limit_mbps or np.inf)
    prices = np.array([_highest_price(tenant, list_price, cap) for tenant in tenants])
    fees = np.array([tenant.monthly_fee for tenant in tenants])
    charges = reserved * prices + fees
    dearest = int(charges.argmax())

    if pool.limit_mbps:
        total = pool.limit_mbps * prices.max() + fees.sum()
        assumed = f"all {pool.limit_mbps:,.0f} Mbit/s are sold at the highest price that any customer can be charged"
    else:
        total = charges.sum()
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
        text += f"\nas stated nothing measures {listed(as_stated, 5)}, so expected_mbps is what is billed"
    return text


def warnings(config: Config) -> list[str]:
    """A running controller names a tenant that stays unmeasured. The file can show only that it would be a guess."""
    guessed = [tenant.id for tenant in config.tenants if not tenant.states_expected_mbps]
    if not guessed:
        return []
    return [
        f"expected_mbps is left out for {listed(guessed)}. Until a tenant is measured, it is billed as if it used"
        " 200 Mbit/s. Set what you expect of each."
    ]


def _highest_price(tenant: Tenant, list_price: float, cap: float) -> float:
    """An agent may accept any price. A standing order accepts what the file says, and else the list price."""
    if tenant.agent_id:
        return cap
    return min(max(tenant.max_price_per_mbps_month or 0, list_price), cap)
