"""The provider's problem on any network: the best portions against given curves.

Each tenant's curve is cut into *segments*: pieces of its portion, each worth a price that falls along it. A standing
order is a segment too. `interior_point` finds how far to fill each, and the prices that prove it.

    price │●╲                     a curve with four knots has three segments. At the price g the first is full,
          │  ╲●─╲                 the second is filled in part, and the third is empty
        g ├╶╶╶╶╶╶╲╶╶╶
          │       ╲●──╲●
          └────────────── portion

Around that search stand three steps:

    allocate      makes the segments. An order's depend on its route's list price, so they may take a few tries
    _solve_near   sets aside those far from the last price, which keeps the search small
    _solve        tidies the fills into portions that fit the capacities
"""

from dataclasses import replace

import numpy as np

from bandmarket_runtime.arrays import Array
from pricing.market import Curves, Market, Proposal
from pricing.orders import Standing
from pricing.provider import interior_point
from pricing.provider.interior_point import Segments

_AIM = 1 - 1e-6  # of each capacity, which leaves room for tidying the solution
_CLEAR = 1e-3  # of a tenant's price: with a gain or a loss this large, a segment is surely full or empty
_NEGLIGIBLE_PORTION = 1e-7
_LIKELY_MOVE = 0.03  # of a tenant's price, from one proposal to the next, beyond its last move
_TIE_WIDTHS = (0.01, 0.05, 0.25)  # of an order's price, tried in turn


def allocate(market: Market, curves: Curves, near: Proposal | None) -> Proposal:
    network, standing = market.network, market.standing or Standing.nobody(market.lower)
    # An order gives way only to a capacity on its own route.
    yielding = replace(standing, tenants=standing.tenants & network.crossing_any(np.isfinite(network.capacities)))
    fixed = np.where(yielding.tenants, market.lower, standing.held)
    answered = market.holding(standing.tenants, fixed)
    knots = np.clip(curves.portions, answered.lower[:, None], answered.upper[:, None])
    least, most = knots[:, 0], np.where(yielding.tenants, standing.held, knots[:, -1])
    answers = _answer_segments(curves.prices, knots)

    if not len(answers.tenants) and (network.reservations(most) <= network.capacities).all():
        return Proposal(most, network.prices(most, network.unit_costs), np.zeros(len(network.links)))

    likely = near.portions if near else most
    for tie_width in _TIE_WIDTHS:
        orders = _order_segments(market, yielding, np.where(standing.tenants, standing.held, likely), tie_width)
        proposal = _solve_near(market, answers.joined(orders), least, most, near)
        cut = yielding.tenants & (proposal.portions < standing.held)
        if not (cut & ~network.crossing_any(proposal.scarcity > 0)).any():
            break
        likely = proposal.portions  # an order was cut for no scarcity, so the guess at its list price was too low
    return replace(proposal, moved=np.abs(proposal.prices - near.prices) if near else None)


def clear_orders(market: Market) -> Proposal:
    """Nobody has answered, so each curve is a single knot, and only the orders make segments."""
    fixed = market.lower[:, None]
    return allocate(market, Curves(np.zeros_like(fixed), fixed), None)


def _answer_segments(prices: Array, knots: Array) -> Segments:
    tenants, columns = np.nonzero(np.diff(knots, axis=1) > 0)
    top, bottom = prices[tenants, columns], prices[tenants, columns + 1]
    return Segments(tenants, knots[tenants, columns + 1] - knots[tenants, columns], top, top - bottom)


def _order_segments(market: Market, standing: Standing, likely: Array, tie_width: float) -> Segments:
    """An order's limit is a multiple of its route's list price, which is taken at the `likely` portions.

    Each falls slightly, so that equal orders on one route give way together. One at the list price lies just above it.
    """
    network = market.network
    widths, limits = standing.slices(network.route_list_prices)
    rows, columns = np.nonzero(widths > 0)
    tenants = np.flatnonzero(standing.tenants)[rows]
    list_prices = network.prices(likely, network.unit_costs)[tenants]
    size = np.maximum(np.abs(list_prices), _CLEAR * network.price_scale[tenants])
    above_list = np.maximum(limits[rows, columns] / network.route_list_prices[tenants] - 1, 2 * tie_width)
    return Segments(tenants, widths[rows, columns], list_prices + above_list * size, tie_width * size)


def _solve_near(market: Market, segments: Segments, least: Array, most: Array, near: Proposal | None) -> Proposal:
    """Most segments lie far from the last price. They are set aside, unless the new price proves that wrong."""
    network = market.network
    if near is None or near.moved is None:
        return _solve(market, segments, least, most)
    last, reach = near.prices, _LIKELY_MOVE * np.maximum(np.abs(near.prices), network.price_scale) + near.moved
    reach[network.crossing_any(network.idle(near.portions))] = np.inf  # a price there is one of many that would do
    bottoms = segments.tops - segments.drops
    for _ in range(2):
        full, empty = bottoms > (last + reach)[segments.tenants], segments.tops < (last - reach)[segments.tenants]
        filled = least + np.bincount(segments.tenants, segments.widths * full, len(least))
        proposal = _solve(market, segments.only(~full & ~empty), np.minimum(filled, most), most)
        prices = proposal.prices[segments.tenants]
        wrong = (full & (bottoms < prices)) | (empty & (segments.tops > prices))
        overfull = network.reservations(filled) > network.capacities
        if not (wrong.any() or overfull.any()):
            return proposal
        reach = np.where(network.crossing_any(overfull) | (np.abs(proposal.prices - last) > reach / 2), np.inf, reach)
    return _solve(market, segments, least, most)


def _solve(market: Market, segments: Segments, least: Array, most: Array) -> Proposal:
    network = market.network
    capacities = _AIM * network.capacities
    fills, prices, scarcity = interior_point.solve(network, capacities, market.highest_levels, segments, least)

    def portions_of(fills: Array) -> Array:
        portions = least + np.bincount(segments.tenants, segments.widths * fills, len(least))
        portions = np.where(portions > most - _NEGLIGIBLE_PORTION, most, portions)
        return np.where(portions < least + _NEGLIGIBLE_PORTION, least, portions)

    # An interior point only nears 0 and 1, and is vague about tenants too small to matter. Their prices settle them.
    gains, clear = segments.tops - prices[segments.tenants], _CLEAR * network.price_scale[segments.tenants]
    surely = _best_fills(gains - clear, segments.drops)
    portions = portions_of(np.clip(fills, surely, _best_fills(gains + clear, segments.drops)))
    # If that overfills a link, it is taken from those who are nearly indifferent, where they have enough to give.
    indifferent = replace(market, lower=portions_of(surely))
    return Proposal((market if indifferent.overbooked else indifferent).ration(portions), prices, scarcity)


def _best_fills(gains: Array, drops: Array) -> Array:
    """How far each segment is worth filling, given its gain at the start."""
    return np.where(gains >= drops, 1.0, np.maximum(gains, 0) / np.where(drops > 0, drops, 1))
