"""What the responder needs of a kind of utility. A kind answers for a whole batch of tenants at once."""

from dataclasses import dataclass
from typing import Protocol

import msgspec

from bandmarket_runtime.arrays import Array

LARGEST = 1e12


@dataclass(frozen=True, eq=False)
class Batch:
    """Tenants with one kind of utility. `mean`, `sd` and each of `parameters` have a row per tenant."""

    parameters: Array
    mean: Array
    sd: Array


class Kind(Protocol):
    def _parameters(self) -> tuple[float, ...]:
        """This tenant's entry in a batch."""

    def _portions(self, batch: Batch, prices: Array) -> Array:
        """Equation (13): the portion that maximises U(x) − price·x."""

    def _marginals(self, batch: Batch, portions: Array) -> Array:
        """U′(x), which may be infinite."""

    def _values(self, batch: Batch, portions: Array) -> Array:
        """U(x)."""


class Written(msgspec.Struct, frozen=True, forbid_unknown_fields=True, tag_field="kind"):
    """A utility that can be written in the configuration file."""

    def _check_range(self, *names: str, low: float = 0, high: float = LARGEST) -> None:
        for name in names:
            if not low <= getattr(self, name) <= high:
                raise ValueError(f"{name} must be between {low:g} and {high:g}")
