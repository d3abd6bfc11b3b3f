"""What the tenants would buy at a range of prices, for `bandmarket-agent check`."""

from collections.abc import Mapping

import numpy as np

from bandmarket_runtime.arrays import Array
from bandmarket_runtime.errors import UserError
from bandmarket_runtime.tables import TableLayout
from tenant_agent.responder import Responder
from tenant_agent.utilities import Utility

_PRICES = np.array([0.1, 0.25, 0.5, 0.75, 1, 1.5, 2, 5, 10])  # per Mbit/s of mean demand
_CHECKED_PORTIONS = np.linspace(0.01, 1, 100)
_SHOWN = 20
_NUMBER_WIDTH = 6


def preview(utilities: Mapping[str, Utility], mean_mbps: float, sd_mbps: float) -> str:
    """A table with a row per tenant. Raises UserError for a utility that fails, or is not concave."""
    names = list(utilities)
    responder = Responder(utilities)
    count = len(names)
    tenants, mean, sd = np.arange(count), np.full(count, mean_mbps), np.full(count, sd_mbps)

    marginals = responder.marginals(tenants, mean, sd, np.tile(_CHECKED_PORTIONS, (count, 1)))
    for name, row in zip(names, marginals, strict=True):
        _check_concave(name, row)
    portions = responder.portions(tenants, mean, sd, np.tile(_PRICES * mean_mbps, (count, 1)))

    rows = [["price per Mbit/s", *(f"{price:g}" for price in _PRICES)]]
    for name, bought in zip(names[:_SHOWN], portions[:_SHOWN], strict=True):
        rows.append([name, *(f"{portion:.0%}" for portion in bought)])
    name_width = max(len(cells[0]) for cells in rows)
    layout = TableLayout([name_width] + [_NUMBER_WIDTH] * len(_PRICES))
    lines = [f"Portion bought, for a demand of {mean_mbps:g} ± {sd_mbps:g} Mbit/s:", *map(layout.line, rows)]
    if count > _SHOWN:
        lines.append(f"and {count - _SHOWN} more")
    return "\n".join(lines)


def _check_concave(name: str, marginals: Array) -> None:
    if np.isnan(marginals).any():
        raise UserError(f"the utility of {name!r} fails")
    before, after = marginals[:-1], marginals[1:]
    rounding = 1e-9 * np.abs(np.nan_to_num(before))  # kept finite, since a marginal value may be infinite
    rises = np.flatnonzero(after > before + rounding)
    if len(rises):
        portion = _CHECKED_PORTIONS[rises[0]]
        raise UserError(f"the marginal value of {name!r} rises at a portion of {portion:g}; it must not")
