"""The agent's configuration file. docs/agent.md describes every key.

`Config` is the whole file, and each table in it is a class whose annotations are its rules. Loading it runs none of the
tenant's own code: a utility of `kind = "python"` is only a name until `Config.utilities` imports and makes it.
"""

import hashlib
import importlib.util
import os
import pkgutil
import sys
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any

from msgspec import field

from bandmarket_protocol.broker import Broker
from bandmarket_protocol.topics import check_name, check_tenant_ids
from bandmarket_runtime.config import Duration, Section
from bandmarket_runtime.endpoints import Address
from bandmarket_runtime.errors import UserError
from bandmarket_runtime.hooks import Command
from tenant_agent.measuring import Measure
from tenant_agent.record import default_path
from tenant_agent.spending import Spending, Unit
from tenant_agent.utilities import BuiltIn, CustomUtility, Exponential, FileUtility, Utility


class PythonClass(FileUtility, frozen=True, tag="python"):
    """`module:Class`, made with `options` as keyword arguments."""

    name: str = field(name="class")
    options: dict[str, Any] = field(default_factory=dict)

    def make(self, config_file: Path) -> CustomUtility:
        try:
            utility = _find_class(self.name, config_file.absolute().parent)(**self.options)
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


class GrantOutputs(Section, frozen=True):
    """The `[grant]` table: where the daemon hands on the leases."""

    file: Path | None = None
    command: Command | None = None
    timeout: Duration = Duration(seconds=30)


class Http(Section, frozen=True):
    """Where the daemon serves its metrics."""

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


def _find_class(name: str, folder: Path) -> Any:
    """Find `module:Class` in the folder first, else among installed modules. Raises whatever the import raises.

    The folder goes at the end of `sys.path`, so that the tenant's modules can import each other. At the front, a
    `pricing.py` or `random.py` of theirs would replace the module that the agent or a library needs. So when the named
    module has the name of an installed one, it is imported under a made-up package that stands for the folder.
    """
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    if _is_shadowed(name, folder):
        name = f"{_package_for(folder)}.{name}"
    return pkgutil.resolve_name(name)


def _is_shadowed(name: str, folder: Path) -> bool:
    """Whether the folder holds the named module, but a plain import would find another."""
    top, *inner = name.partition(":")[0].split(".")
    beside = PathFinder.find_spec(top, [str(folder)]) if top.isidentifier() else None
    if beside is None:
        return False
    # A folder without __init__.py may be mere data. It counts only if it holds the next part of the name.
    if beside.origin is None and not (inner and PathFinder.find_spec(inner[0], [str(folder / top)])):
        return False
    by_name = importlib.util.find_spec(top)
    return by_name is None or by_name.origin != beside.origin


def _package_for(folder: Path) -> str:
    """The name of a package whose modules are the files in the folder."""
    name = f"_beside_config_{hashlib.sha256(os.fsencode(folder)).hexdigest()[:8]}"
    if name not in sys.modules:
        spec = ModuleSpec(name, loader=None, is_package=True)
        spec.submodule_search_locations = [str(folder)]
        sys.modules[name] = importlib.util.module_from_spec(spec)
    return name
