"""The agent's configuration file. docs/agent.md describes every key."""

from pathlib import Path
from typing import Any

from msgspec import field

from bandmarket_protocol.broker import Broker
from bandmarket_protocol.topics import check_name, check_tenant_ids
from bandmarket_runtime.config import Duration, Section
from bandmarket_runtime.endpoints import Address
from bandmarket_runtime.errors import UserError
from tenant_agent.loading import find_class
from tenant_agent.measuring import Measure
from tenant_agent.outputs import GrantOutputs
from tenant_agent.record import default_path
from tenant_agent.spending import Spending, Unit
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
    unit: Unit = "period"
    max_price_per_mbps_month: float | None = None
    monthly_budget: float | None = None
    usage: Measure | None = None

    def __post_init__(self) -> None:
        self.spending()  # checks the amounts

    def spending(self) -> Spending:
        return Spending(
            unit=self.unit, max_price_per_mbps_month=self.max_price_per_mbps_month, monthly_budget=self.monthly_budget
        )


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
    state_file: Path | None = None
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

    def spending(self) -> dict[str, Spending]:
        return {tenant.id: tenant.spending() for tenant in self.tenants}

    def record_path(self, config_file: Path, *, reading: bool = False) -> Path:
        return self.state_file or default_path(config_file, self.pool, self.id, reading=reading)

    def utilities(self, config_file: Path) -> dict[str, Utility]:
        """By tenant. This imports and makes the tenants' own classes, and raises UserError if that fails."""
        return {
            tenant.id: tenant.utility.make(config_file) if isinstance(tenant.utility, PythonClass) else tenant.utility
            for tenant in self.tenants
        }
