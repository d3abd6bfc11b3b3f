"""An agent run from its configuration file, which SIGHUP reads again."""

import contextlib
import logging
from functools import partial
from pathlib import Path

from bandmarket_runtime import systemd
from bandmarket_runtime.addresses import Address
from bandmarket_runtime.config import check_unchanged, load
from bandmarket_runtime.errors import UserError
from bandmarket_runtime.process import background
from bandmarket_runtime.reloading import Hangups
from tenant_agent import metrics, outputs
from tenant_agent.agent import Agent
from tenant_agent.config import Config
from tenant_agent.measuring import measure

log = logging.getLogger(__name__)


async def serve(config_file: Path) -> None:
    hangups, config = Hangups(), load(config_file, Config)
    config.broker.endpoint()  # unreadable secrets should stop the start, not the first connection
    agent = Agent(config.id, config.utilities(config_file), broker=config.broker, pool=config.pool)

    async with contextlib.AsyncExitStack() as stack:
        if config.http.listen:
            stack.enter_context(metrics.serving(agent, config.pool, Address.parse(config.http.listen)))
        await stack.enter_async_context(background(agent=agent.run()))
        await stack.enter_async_context(systemd.ready())
        while True:
            running, measures = config, {tenant.id: tenant.usage for tenant in config.tenants if tenant.usage}
            async with background(
                measure=measure(agent, measures, config.sample_every), **outputs.jobs(agent, config.grant)
            ):
                while config is running:
                    config = await hangups.handle(partial(_reload, agent, running, config_file))


async def _reload(agent: Agent, running: Config, config_file: Path) -> Config:
    try:
        config = load(config_file, Config)
        check_unchanged(running, config, "id", "pool", "broker", "http")
        agent._host(config.utilities(config_file))
    except UserError as error:
        log.error("kept the running configuration: %s", error)
        return running
    log.info("reloaded %s: %d tenants", config_file, len(config.tenants))
    return config
