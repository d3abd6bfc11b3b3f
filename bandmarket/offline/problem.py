"""A single period with its tenants' utilities known, and the JSON file that holds one. `solve` prices it."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated

import numpy as np
from msgspec import Meta

from bandmarket_protocol.topics import check_tenant_ids
from bandmarket_runtime.arrays import Array
from bandmarket_runtime.config import Section, convert, read_text
from bandmarket_runtime.errors import UserError
from controller.model.roster import Roster
from controller.model.rules import PoolRules
from controller.model.settings import Link, Mbps, Pool, PoolSettings, Portion
from forecasting.forecast import Forecast, gaussian_theta
from pricing.market import Market
from tenant_agent.responder import Responder
from tenant_agent.utilities import BuiltIn, Exponential, Utility


@dataclass(frozen=True, eq=False)
class Problem:
    """Both sides of a market. A round sees only `market`; the utilities answer its quotes, and score its result."""

    market: Market
    tenants: Sequence[str]
    utilities: Sequence[Utility]
    links: Sequence[str] = ("default",)

    @cached_property
    def responder(self) -> Responder:
        return Responder(dict(zip(self.tenants, self.utilities, strict=True)))

    @cached_property
    def roster(self) -> Roster:
        """One agent speaks for everyone."""
        return Roster(self.tenants, ["everyone"] * len(self.tenants))

    def welfare(self, portions: Array) -> float:
        """The objective of equation (9)."""
        cost = self.market.cost
        values = self.responder.values(np.arange(len(portions)), cost.mean, cost.sd, portions[:, None])
        return float(values.sum()) - self.market.network.cost(portions)


class _Tenant(Section, frozen=True, kw_only=True):
    id: str
    mean_mbps: Mbps
    w1: float = 1.0
    w2: float = 1.0
    b: float = 0.5
    utility: BuiltIn | None = None
    min_portion: Portion = 0.0
    max_portion: Portion = 1.0
    route: tuple[str, ...] | dict[str, float] = ()

    def __post_init__(self) -> None:
        if self.min_portion > self.max_portion:
            raise ValueError("min_portion is above max_portion")
        self.chosen_utility()  # raises here, where the error gets its place in the file

    def chosen_utility(self) -> Utility:
        return self.utility or Exponential(self.w1, self.w2, self.b)


class _Covariance(Section, frozen=True, kw_only=True):
    factors: list[list[Annotated[float, Meta(ge=-1e9, le=1e9)]]]
    diagonal: list[Annotated[float, Meta(ge=0, le=1e18)]]


class _File(Section, frozen=True, kw_only=True):
    epsilon: float = 0.01
    unit_cost: float = 0.5
    capacity_mbps: float | None = None
    links: tuple[Link, ...] = ()
    tenants: list[_Tenant]
    covariance: _Covariance

    def __post_init__(self) -> None:
        check_tenant_ids(tenant.id for tenant in self.tenants)
        factors, diagonal = self.covariance.factors, self.covariance.diagonal
        if not len(factors) == len(diagonal) == len(self.tenants):
            raise ValueError(
                f"{len(self.tenants)} tenants need as many rows in the covariance, but `factors` has"
                f" {len(factors)} and `diagonal` has {len(diagonal)}"
            )
        if len(set(map(len, factors))) > 1:
            raise ValueError("all rows of covariance.factors need the same length")


def read_problem(path: Path) -> Problem:
    try:
        document = json.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise UserError(f"{path}: not valid JSON: {error}") from None
    file = convert(document, _File, path)
    # Checked and set up by the same rules as a controller's file.
    pool = {key: getattr(file, key) for key in ("epsilon", "unit_cost", "capacity_mbps")}
    convert(pool, Pool, path)  # first by itself, so that a mistake is named as it stands in this file
    tenants = [{"id": tenant.id, "agent": False, "route": tenant.route} for tenant in file.tenants]
    rules = PoolRules(convert({"pool": pool, "link": document.get("links", ()), "tenant": tenants}, PoolSettings, path))
    forecast = Forecast(
        np.array([tenant.mean_mbps for tenant in file.tenants], dtype=float),
        np.array(file.covariance.factors, dtype=float),
        np.array(file.covariance.diagonal, dtype=float),
        gaussian_theta(file.epsilon),
        basis=np.zeros(len(tenants), dtype=np.intp),
    )
    lower, upper = np.array([(tenant.min_portion, tenant.max_portion) for tenant in file.tenants], dtype=float).T
    return Problem(
        Market.on(rules.network(forecast), rules.cost(forecast), lower, upper),
        [tenant.id for tenant in file.tenants],
        [tenant.chosen_utility() for tenant in file.tenants],
        list(rules.crossings),
    )
