"""The provider's own problem: the best portions against given demand curves, under the capacities.

It maximises Σ Ûᵢ(xᵢ) − Σ βₗKₗ(x), where each Û′ is piecewise linear. There are two solvers:

    one_link        nested searches. They are many times quicker, but need one link that everyone crosses in full
    several_links   for any network, by way of `interior_point`, with its `cones` and its `newton` system

`solver_for` is the one place that chooses. Whatever else in a round depends on the choice is a field of `Solver`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bandmarket_runtime.arrays import Array
from pricing.market import Curves, Market, Proposal
from pricing.network import Network
from pricing.provider import one_link, several_links

_LINEAR_TILT = 1e-5  # of a tenant's price without the pool


@dataclass(frozen=True, kw_only=True)
class Solver:
    """One way to solve the provider's problem, and what a round must allow for in using it."""

    allocate: Callable[[Market, Curves, Proposal | None], Proposal]
    clear_orders: Callable[[Market], Proposal]
    """The portions of a market in which nobody has answered, so that standing orders are all there is."""
    clears_at_once: bool
    """Whether that is quick enough for the event loop on which a round is set up."""
    methods: tuple[str, ...]
    """The paper's two move a single price level, and so cannot price several links."""
    rung_margin: float
    """How far the ladder's furthest rungs lie beyond any possible price, as a share of a tenant's price without the
    pool. It keeps the rungs apart when the tenant has no variance."""
    rungs_above_top: bool
    """Whether a tenant that is given less than it ever asked for needs rungs above its top one."""
    newly_scarce_reach: float
    """How many times further the ladder's first rungs reach on a link that is full and has no scarcity price yet."""


_ONE_LINK = Solver(
    allocate=one_link.allocate,
    clear_orders=one_link.clear_orders,
    clears_at_once=True,
    methods=("ladder", "pricing", "bidding"),
    rung_margin=1e-4,
    rungs_above_top=False,
    newly_scarce_reach=1.0,
)
_SEVERAL_LINKS = Solver(
    allocate=several_links.allocate,
    clear_orders=several_links.clear_orders,
    clears_at_once=False,
    methods=("ladder",),
    # An interior point is vague about a price just under the top rung.
    rung_margin=1e-2,
    rungs_above_top=True,
    # A link's price must ration a whole route's worth, so it starts far above its cost.
    newly_scarce_reach=2.0,
)


def solver_for(network: Network) -> Solver:
    return _ONE_LINK if network.is_one_link else _SEVERAL_LINKS


def allocate(market: Market, curves: Curves, near: Proposal | None = None) -> Proposal:
    """The best portions against these curves. A solution `near` the answer makes it quicker."""
    return solver_for(market.network).allocate(market, curves, near)


def most_profitable(market: Market, prices: Array, near: Proposal | None = None) -> Proposal:
    """Equation (15): the portions that maximise pᵀx − C(x).

    The maximiser need not be unique, since C is a cone. A slight tilt of the prices picks one.
    """
    tilt = _LINEAR_TILT * market.cost.unit_cost * market.cost.alone
    curves = Curves(np.column_stack([prices + tilt, prices - tilt]), np.column_stack([market.lower, market.upper]))
    return allocate(market, curves, near)
