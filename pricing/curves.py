"""Demand curves, as the provider's problem takes them."""

from dataclasses import dataclass

from bandmarket_runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Curves:
    """A row of knots per tenant, by falling price and rising portion. Beyond its knots a curve is flat.

    The portions lie within the market's bounds, except for tenants that it fixes. Column-major arrays are quickest.
    """

    prices: Array
    portions: Array
