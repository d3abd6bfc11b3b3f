"""`bandmarket-agent check`: what can be said of a configuration file without running it.

    the preview       what each tenant would buy at prices near its own values, asked of the real responder
    this machine      whether it has the folders, programs and interfaces that the file names
    the controller    with `--connect`: whether one is online, and knows this agent

None of it disturbs an agent that is running on the same file.
"""

from collections.abc import Iterator, Mapping
from datetime import timedelta
from pathlib import Path

import click
import numpy as np

from bandmarket_protocol.broker import check_broker
from bandmarket_protocol.money import PRICE_MONTH, per_month, per_period
from bandmarket_protocol.topics import Topics
from bandmarket_runtime import checks
from bandmarket_runtime.arrays import Array
from bandmarket_runtime.config import load
from bandmarket_runtime.errors import UserError, listed
from bandmarket_runtime.tables import TableLayout
from tenant_agent.bookings import Recognition
from tenant_agent.config import Config
from tenant_agent.measuring import Counters
from tenant_agent.mismatches import explain_silence
from tenant_agent.responder import Responder
from tenant_agent.spending import Limits, Spending, money_per_unit
from tenant_agent.statements import read_record
from tenant_agent.utilities import Utility

_USUAL_PERIOD = timedelta(minutes=10)  # assumed until a grant has told the pool's own
_CHECKED_PORTIONS = np.linspace(0.01, 1, 100)
_SHOWN_PRICES = 9
_WIDEST = 10  # the highest value shown over the lowest, since some utilities grow without bound
_SHOWN_TENANTS = 20
_UNITS = {"period": "price per period", "month": "price per month", "list_price": "times the list price"}

_RECOGNITION_TRIES = 4  # a second apart
# systemd makes these for the unit's own user when it starts, so they say nothing before that, or to another user.
_UNIT_FOLDERS = (Path("/run/bandmarket-agent"), Path("/var/lib/bandmarket-agent"))


def check_file(
    config_file: Path, mean_mbps: float, sd_mbps: float, monthly_price: float | None, *, connect: bool
) -> None:
    """Print what is found, or raise UserError. Without `monthly_price`, the list price is that of the last grant."""
    config = load(config_file, Config)
    endpoint = config.broker.endpoint()
    period, list_price = _last_period_and_price(config, config_file)
    if monthly_price:
        list_price = per_period(monthly_price, period)
    preview = _preview(config.utilities(config_file), config.spending(), mean_mbps, sd_mbps, period, list_price)
    if list_price:
        preview += f"\n\nThe list price is taken as {per_month(list_price, period):,.6g} per Mbit/s and month."
    click.echo(f"{config_file} is valid: agent {config.id!r} in pool {config.pool!r}, through {endpoint}\n\n{preview}")
    faults = list(_machine_faults(config))
    if connect:
        checks.try_all({"controller": _check_controller(config)}, faults)
    else:
        checks.warn_of_machine(faults)


def _last_period_and_price(config: Config, config_file: Path) -> tuple[timedelta, float | None]:
    """The period's length and list price in the last grant. `check` must also work before there is one."""
    try:
        _, state = read_record(config, config_file)
    except UserError:
        return _USUAL_PERIOD, None
    calendar = state.books.calendar
    return (calendar.length, calendar.list_price) if calendar else (_USUAL_PERIOD, None)


def _preview(
    utilities: Mapping[str, Utility],
    spending: Mapping[str, Spending],
    mean_mbps: float,
    sd_mbps: float,
    period: timedelta,
    list_price: float | None,
) -> str:
    """A small table per tenant. Raises UserError for a utility that fails, or is not concave.

    `list_price` is for one `period`, or None if it is not known.
    """
    names, responder = list(utilities), Responder(utilities)
    count = len(names)
    tenants, mean, sd = np.arange(count), np.full(count, mean_mbps), np.full(count, sd_mbps)
    marginals = responder.marginals(tenants, mean, sd, np.tile(_CHECKED_PORTIONS, (count, 1)))
    for name, row in zip(names, marginals, strict=True):
        _check_concave(name, row)

    lines = [f"Portion bought, for a demand of {mean_mbps:g} ± {sd_mbps:g} Mbit/s. Prices are per Mbit/s of its mean."]
    for row, name in enumerate(names[:_SHOWN_TENANTS]):
        scale = money_per_unit(spending[name].unit, period, list_price)
        limits = _limits_in_own_unit(spending[name], period, scale)
        prices = _prices_near(
            marginals[row] / mean_mbps, [limits.max_price.item(), limits.allowance.item() / mean_mbps]
        )
        [bought] = responder.portions(tenants[[row]], mean[[row]], sd[[row]], prices[None] * mean_mbps, limits)
        rows = [
            [_UNITS[spending[name].unit], *(np.format_float_positional(price, trim="-") for price in prices)],
            [name, *(f"{portion:.0%}" for portion in bought)],
        ]
        layout = TableLayout.fitting(rows, labels=1, gap="  ")
        lines += ["", *map(layout.line, rows), *_notes_on_limits(spending[name], period, applied=scale is not None)]
    if count > _SHOWN_TENANTS:
        lines.append(f"and {count - _SHOWN_TENANTS} more")
    return "\n".join(lines)


def _limits_in_own_unit(spending: Spending, period: timedelta, scale: float | None) -> Limits:
    """In the tenant's own unit, with the budget spread evenly over 30 days."""
    limits = Limits.none(1)
    if scale is not None and spending.max_price_per_mbps_month is not None:
        limits.max_price[0] = per_period(spending.max_price_per_mbps_month, period) / scale
    if scale is not None and spending.monthly_budget is not None:
        limits.allowance[0] = per_period(spending.monthly_budget, period) / scale
    return limits


def _prices_near(values: Array, limits: list[float]) -> Array:
    """Round prices, from below the tenant's lowest value or limit to above its highest."""
    marks = np.append(values, limits)
    marks = marks[np.isfinite(marks) & (marks > 1e-12)]
    low = marks.min() if len(marks) else 1.0
    high = min(marks.max(initial=low), _WIDEST * low)
    return np.array([float(f"{price:.2g}") for price in np.geomspace(low / 2, high * 1.5, _SHOWN_PRICES)])


def _notes_on_limits(spending: Spending, period: timedelta, *, applied: bool) -> list[str]:
    limits = []
    if spending.max_price_per_mbps_month is not None:
        limits.append(f"the highest price of {spending.max_price_per_mbps_month:,.12g} a month")
    if spending.monthly_budget is not None:
        limits.append(f"the budget of {spending.monthly_budget:,.12g} over {PRICE_MONTH.days} days")
    if not limits:
        return []
    if not applied:
        return [f"Give --list-price to apply {' and '.join(limits)}."]
    periods = f", in periods of {period.total_seconds():g} s" if spending.unit == "period" else ""
    return [f"With {' and '.join(limits)}{periods}."]


def _check_concave(name: str, marginals: Array) -> None:
    if np.isnan(marginals).any():
        raise UserError(f"the utility of {name!r} fails")
    before, after = marginals[:-1], marginals[1:]
    rounding = 1e-9 * np.abs(np.nan_to_num(before))  # kept finite, since a marginal value may be infinite
    rises = np.flatnonzero(after > before + rounding)
    if len(rises):
        portion = _CHECKED_PORTIONS[rises[0]]
        raise UserError(f"the marginal value of {name!r} rises at a portion of {portion:g}; it must not")


def _machine_faults(config: Config) -> Iterator[str]:
    """What would keep the agent from measuring demand here, or from handing on its grants."""
    for key, file in (("grant.file", config.grant.file), ("state_file", config.state_file)):
        if file and file.parent not in _UNIT_FOLDERS:
            yield from checks.writing_faults(key, file)
    yield from checks.program_faults("grant.command", config.grant.command)
    measures = [tenant.usage for tenant in config.tenants if tenant.usage]
    for key in ("command", "throttled_command"):
        programs = {command[0] for measure in measures if (command := getattr(measure, key))}
        for program in sorted(programs):
            yield from checks.program_faults(f"usage.{key}", [program])
    interfaces = {measure.interface for measure in measures if measure.interface}
    if interfaces:
        counters = Counters.read()
        missing = sorted(interfaces - counters.columns.keys())
        if missing:
            yield f"usage.interface: {counters.failure or f'there is no interface {listed(missing)}'}"


async def _check_controller(config: Config) -> str:
    """Raises UserError unless a controller knows this agent."""
    topics = Topics(config.pool)
    needed = [topics.controller, topics.agent(config.id, "grant"), topics.agent(config.id, "quote")]
    await check_broker(config.broker, needed)
    recognition = Recognition(config.broker, topics, config.id)
    await recognition.run("check", _RECOGNITION_TRIES)
    if not recognition.known:
        raise UserError(recognition.problem or explain_silence(config.pool, config.id, recognition.controller_online))
    return f"through {config.broker.endpoint()}, the controller knows the agent {config.id!r}"
