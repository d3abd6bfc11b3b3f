"""The agent's configuration file. docs/agent.md describes every key."""

from pathlib import Path
from typing import Any

from msgspec import field

from bandmarket_protocol.broker import Broker
from bandmarket_protocol.topics import check_name, check_tenant_ids
from bandmarket_runtime.addresses import Address
from bandmarket_runtime.config import Section
from bandmarket_runtime.durations import Duration
from bandmarket_runtime.errors import UserError
from tenant_agent.loading import find_class
from tenant_agent.measuring import Measure
from tenant_agent.outputs import GrantOutputs
from tenant_agent.utilities import BuiltIn, CustomUtility, Exponential, Utility
from tenant_agent.utilities.kind import FileUtility


class PythonClass(FileUtility, frozen=True, tag="python"):
    """`module:Class`, made with `options` as keyword arguments."""

    name: str = field(name="class")
    options: dict[str, Any] = field(default_factory=dict)

    def make(self, config_file: Path) -> CustomUtility:
        try:
            utility = find_class(self.name, config_file.absolute().parent)(**self.options)
        except Exception as error:  # the tenant's code may raise anything
            raise UserError(f"{config_file}: cannot make {self.name}: {type(error).__name__}: {error}") from None
        if not isinstance(utility, CustomUtility):
            raise UserError(f"{config_file}: {self.name} needs a method marginal_value(portion, mean_mbps, sd_mbps)")
        return utility


class Tenant(Section, frozen=True, kw_only=True):
    id: str
    utility: BuiltIn | PythonClass = Exponential()
    usage: Measure | None = None


class Http(Section, frozen=True):
    """Where exporter.py serves the metrics."""

    listen: str | None = None

    def __post_init__(self) -> None:
        if self.listen:
            Address.parse(self.listen)


class Config(Section, frozen=True, kw_only=True):
    id: str
    pool: str = "default"
    sample_every: Duration = Duration(seconds=15)
    broker: Broker = Broker()
    grant: GrantOutputs = GrantOutputs()
    http: Http = Http()
    tenants: tuple[Tenant, ...] = field(name="tenant", default=())

    def __post_init__(self) -> None:
        if self.sample_every < Duration(milliseconds=50):
            raise ValueError("sample_every must be at least 50ms")
        check_name("id", self.id)
        check_name("pool", self.pool)
        check_tenant_ids(tenant.id for tenant in self.tenants)

    def utilities(self, config_file: Path) -> dict[str, Utility]:
        """By tenant. This imports and makes the tenants' own classes, and raises UserError if that fails."""
        return {
            tenant.id: tenant.utility.make(config_file) if isinstance(tenant.utility, PythonClass) else tenant.utility
            for tenant in self.tenants
        }
