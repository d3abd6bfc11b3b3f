"""`bandmarket check`: what the file sets up, and what to look for outside it. `costs` has the part about money."""

from collections.abc import Iterator

from bandmarket.operations import costs
from bandmarket_protocol.broker import check_broker
from bandmarket_protocol.topics import Topics
from bandmarket_runtime.checks import Check, program_faults
from bandmarket_runtime.errors import UserError
from bandmarket_shaper.htb import kernel
from controller.config import Config
from controller.ledger.database import check_ledger
from controller.sources.range_query import check_prometheus
from controller.worker import Worker

_LEDGER_SECONDS = 20.0
_MOST_LINKS_LISTED = 8


def describe(config: Config) -> str:
    broker = config.broker.endpoint() if config.broker.url else f"embedded, on {config.broker.listen}"
    if not config.has_agents:
        broker = "not needed, since no customer has an agent"
    schedule = config.schedule
    lines = [
        f"pool      {config.pool.name}; tenants: {len(config.tenants):,}; agents: {len(_agents(config)):,}",
        f"schedule  every {schedule.period}, {schedule.lead} ahead, with a deadline of {schedule.deadline}",
        f"broker    {broker}",
        f"ledger    {config.ledger}",
        f"http      {config.http.listen}",
    ]
    if config.named_links:
        lines.append(_describe_network(config))
    return "\n".join([*lines, costs.describe(config)])


def service_checks(config: Config) -> dict[str, Check]:
    """One for each service that the file needs. The webhook has none: any request to it would be a reservation."""
    found: dict[str, Check] = {}
    if config.has_agents and config.broker.url:
        found["broker"] = _try_broker(config)
    if config.prometheus:
        found["prometheus"] = check_prometheus(config.prometheus, config)
    found["ledger"] = _try_ledger(config)
    return found


def machine_faults(config: Config) -> Iterator[str]:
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


def webhook_notes(config: Config) -> list[str]:
    if config.enforce.webhook is None or config.enforce.webhook.has_standard_secret():
        return []
    return [
        "the webhook's secret does not start with whsec_, so a Standard Webhooks library must be given its bytes,"
        " not its text; see docs/enforcement.md"
    ]


def _describe_network(config: Config) -> str:
    """It lists the links that the most tenants cross."""
    tenants = config.tenants_on_links()
    limited = sum(link.capacity_mbps is not None for link in config.links)
    longest = max(len(tenant.route) for tenant in config.tenants)
    lines = [f"network   links: {len(config.links):,}; with a capacity: {limited:,}; most links in a route: {longest}"]
    for link in sorted(config.links, key=lambda link: -tenants[link.id])[:_MOST_LINKS_LISTED]:
        capacity = f"{link.capacity_mbps:,.12g} Mbit/s" if link.capacity_mbps else "unlimited"
        lines.append(f"{link.id}: {capacity}; tenants: {tenants[link.id]:,}")
    if len(config.links) > _MOST_LINKS_LISTED:
        lines.append(f"and {len(config.links) - _MOST_LINKS_LISTED:,} more")
    return "\n          ".join(lines)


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
