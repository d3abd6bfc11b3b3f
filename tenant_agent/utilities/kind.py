"""What the responder needs of a kind of utility. A kind answers for a whole batch of tenants at once.

The kinds are in simple.py, exponential.py and custom.py. U(x) is what a portion x of its demand is worth to a tenant.
"""

from dataclasses import dataclass
from typing import Protocol

import msgspec

from bandmarket_runtime.arrays import Array

LARGEST = 1e12


@dataclass(frozen=True, eq=False)
class Batch:
    """Tenants with one kind of utility.

    `mean`, `sd` and each of `parameters` are columns, with a row per tenant, so they broadcast over each tenant's
    row of prices or portions.
    """

    parameters: Array
    mean: Array
    sd: Array


class Kind(Protocol):
    """The arithmetic of one kind of utility, which `Responder` calls.

    The built-in utilities are public classes, and every plain name on them is promised to applications. These methods
    start with an underscore to stay out of that promise. Inside this package, calling them is intended.
    """

    def _parameters(self) -> tuple[float, ...]:
        """This tenant's entry in a batch."""

    def _portions(self, batch: Batch, prices: Array) -> Array:
        """Equation (13): the portion that maximises U(x) − price·x."""

    def _marginals(self, batch: Batch, portions: Array) -> Array:
        """U′(x), which may be infinite."""

    def _values(self, batch: Batch, portions: Array) -> Array:
        """U(x)."""


class FileUtility(msgspec.Struct, frozen=True, forbid_unknown_fields=True, tag_field="kind"):
    """A utility that can be written in the configuration file, where its tag is the value of `kind`."""

    def _check_range(self, *names: str, low: float = 0, high: float = LARGEST) -> None:
        for name in names:
            if not low <= getattr(self, name) <= high:
                raise ValueError(f"{name} must be between {low:g} and {high:g}")
