"""What a tenant says about money, and how that bends its answers in one round. budgets.py works out the figures."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Literal, Self, get_args

import numpy as np

from bandmarket_protocol.money import per_period
from bandmarket_runtime.arrays import Array, Indices
from tenant_agent.utilities.kind import LARGEST

Unit = Literal["period", "month", "list_price"]


@dataclass(frozen=True, kw_only=True)
class Spending:
    """The unit of one tenant's values, and the most that it pays. docs/spending.md has the rules."""

    unit: Unit = "period"
    """A value is money per Mbit/s and period, money per Mbit/s and month, or a multiple of the list price."""
    max_price_per_mbps_month: float | None = None
    """Compared with the quoted price per Mbit/s of mean demand, over 30 days."""
    monthly_budget: float | None = None
    """For the charges and the fee of a calendar month."""

    def __post_init__(self) -> None:
        if self.unit not in get_args(Unit):
            raise ValueError(f'unit must be "period", "month" or "list_price", but is {self.unit!r}')
        for name in ("max_price_per_mbps_month", "monthly_budget"):
            amount = getattr(self, name)
            if amount is not None and not 0 <= amount <= LARGEST:
                raise ValueError(f"{name} must be between 0 and {LARGEST:g}")


def money_per_unit(unit: Unit, period: timedelta, list_price: float | None) -> float | None:
    """What a value of 1 is in money for one period. None if that takes the list price, and it is not known."""
    return {"period": 1.0, "month": per_period(1, period), "list_price": list_price}[unit]


@dataclass(frozen=True, eq=False)
class Limits:
    """Each tenant's `Spending` for one period. The arrays are columns, with a row per tenant; infinite is no limit.

    A tenant buys the least of what it wants, what its allowance pays for, and nothing above its highest price. All
    three fall as the price rises, so their minimum does too.
    """

    scale: Array
    """Money for one unit of the tenant's values. NaN holds the tenant."""
    max_price: Array
    """Per Mbit/s of mean demand."""
    allowance: Array
    """What the tenant may spend in this period."""
    max_charge: Array
    """What it may be charged for each later period in which it gives no answer."""

    @classmethod
    def none(cls, tenants: int) -> Self:
        return cls(np.ones((tenants, 1)), *np.full((3, tenants, 1), np.inf))

    def of(self, rows: Indices) -> Self:
        return type(self)(self.scale[rows], self.max_price[rows], self.allowance[rows], self.max_charge[rows])

    def cap_portions(self, wanted: Array, prices: Array, mean: Array) -> Array:
        with np.errstate(over="ignore"):
            affordable = np.divide(self.allowance, prices, out=np.ones_like(prices), where=prices > 0)
        return np.asarray(np.minimum(wanted, np.where(prices > self._highest_price(mean), 0, affordable)))

    def cap_marginals(self, marginals: Array, portions: Array, mean: Array) -> Array:
        """The same curve as `cap_portions`, read the other way: the highest price at which each portion is bought."""
        at_nothing = np.where(self.allowance > 0, np.inf, np.zeros_like(portions))
        with np.errstate(over="ignore"):
            affordable = np.divide(self.allowance, portions, out=at_nothing, where=portions > 0)
        return np.asarray(np.minimum(marginals, np.minimum(affordable, self._highest_price(mean))))

    def _highest_price(self, mean: Array) -> Array:
        """For the whole portion. No limit stays no limit for a tenant without demand, where ∞·0 would be NaN."""
        return np.asarray(self.max_price * np.where(np.isinf(self.max_price), 1, mean[:, None]))
