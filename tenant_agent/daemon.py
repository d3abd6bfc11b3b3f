"""An agent run from its configuration file, which SIGHUP reads again.

Around the agent of core.py it runs measuring.py (demand in), outputs.py (leases out) and exporter.py (metrics).
"""

import contextlib
import logging
from functools import partial
from pathlib import Path

from bandmarket_runtime import process
from bandmarket_runtime.config import check_unchanged, load
from bandmarket_runtime.endpoints import Address
from bandmarket_runtime.errors import UserError
from bandmarket_runtime.process import Hangups
from bandmarket_runtime.tasks import background
from tenant_agent import exporter, outputs
from tenant_agent.config import Config
from tenant_agent.core import AgentCore
from tenant_agent.measuring import measure

log = logging.getLogger(__name__)


async def serve(config_file: Path) -> None:
    hangups = Hangups()
    config = load(config_file, Config)
    config.broker.endpoint()  # unreadable secrets should stop the start, not the first connection
    agent = AgentCore(
        config.id,
        config.utilities(config_file),
        broker=config.broker,
        pool=config.pool,
        spending=config.spending(),
        state_file=config.record_path(config_file),
    )

    async with contextlib.AsyncExitStack() as stack:
        if config.http.listen:
            stack.enter_context(exporter.serving(agent, config.pool, Address.parse(config.http.listen)))
        await stack.enter_async_context(background(agent=agent.run()))
        await stack.enter_async_context(process.ready())
        # A reload restarts the measuring and the outputs. The connection and the leases carry on.
        while True:
            measures = {tenant.id: tenant.usage for tenant in config.tenants if tenant.usage}
            jobs = outputs.jobs(agent, config.grant)
            async with background(measure=measure(agent, measures, config.sample_every), **jobs):
                config = await _next_config(hangups, agent, config, config_file)


async def _next_config(hangups: Hangups, agent: AgentCore, running: Config, config_file: Path) -> Config:
    """Wait until a reload succeeds."""
    while True:
        config = await hangups.handle(partial(_reload, agent, running, config_file))
        if config is not None:
            return config


async def _reload(agent: AgentCore, running: Config, config_file: Path) -> Config:
    try:
        config = load(config_file, Config)
        check_unchanged(running, config, "id", "pool", "broker", "http", "state_file")
        agent.set_utilities(config.utilities(config_file), config.spending())
    except UserError as error:
        log.error("kept the running configuration: %s", error)
        raise
    log.info("reloaded %s: %d tenants", config_file, len(config.tenants))
    return config
