"""The simulated pool: five tenants behind three agents."""

from dataclasses import dataclass

from bandmarket_runtime.config import Duration
from controller.config import Config
from controller.model.settings import Pool, RoundSettings, Schedule, Tenant
from tenant_agent import Linear, Logarithmic

PERIOD, LEAD, DEADLINE = 30, 5, 1
AGENTS = {"north": ("acme", "bolt"), "south": ("cord", "dyne"), "west": ("echo",)}
AGENT_OF = {tenant: agent for agent, tenants in AGENTS.items() for tenant in tenants}
NOISE = 0.05


@dataclass(frozen=True)
class Truth:
    """What the controller cannot see of a tenant."""

    utility: Linear | Logarithmic
    mbps: float
    """Its demand, give or take the `NOISE`."""


def draw(random):
    """A configuration, and the truth about each tenant. Half of the pools have a capacity."""
    tenants = tuple(
        Tenant(
            id=tenant,
            agent=agent,
            expected_mbps=random.uniform(50, 150),
            default_portion=random.uniform(0.2, 1),
            min_portion=0.05,
        )
        for tenant, agent in AGENT_OF.items()
    )
    config = Config(
        pool=Pool(capacity_mbps=random.choice((None, random.uniform(200, 700)))),
        schedule=Schedule(*(Duration(seconds=seconds) for seconds in (PERIOD, LEAD, DEADLINE))),
        round=RoundSettings(hold_periods=random.randint(1, 3)),
        tenants=tenants,
    )
    return config, {
        tenant.id: Truth(
            random.choice((Linear(random.uniform(0.4, 2)), Logarithmic(random.uniform(0.1, 1)))),
            tenant.expected_mbps * random.uniform(0.7, 2),
        )
        for tenant in tenants
    }
