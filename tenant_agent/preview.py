"""What the tenants would buy at a range of prices, for `bandmarket-agent check`."""

from collections.abc import Mapping

import numpy as np

from bandmarket_runtime.errors import UserError
from tenant_agent.responder import Responder
from tenant_agent.utilities import Utility

_PRICES = np.array([0.1, 0.25, 0.5, 0.75, 1, 1.5, 2, 5, 10])  # per Mbit/s of mean demand
_SHOWN = 20


def preview(utilities: Mapping[str, Utility], mean_mbps: float, sd_mbps: float) -> str:
    """A table with a row per tenant. Raises UserError for a utility that fails, or is not concave."""
    names, responder = list(utilities), Responder(utilities)
    demand = np.arange(len(names)), np.full(len(names), mean_mbps), np.full(len(names), sd_mbps)
    marginals = responder.marginals(*demand, np.tile(np.linspace(0.01, 1, 100), (len(names), 1)))
    for name, row in zip(names, marginals, strict=True):
        if np.isnan(row).any():
            raise UserError(f"the utility of {name!r} fails")
        if len(rises := np.flatnonzero(row[1:] > row[:-1] + 1e-9 * np.abs(np.nan_to_num(row[:-1])))):
            raise UserError(
                f"the marginal value of {name!r} rises at a portion of {(rises[0] + 1) / 100:g}; it must not"
            )
    portions = responder.portions(*demand, np.tile(_PRICES * mean_mbps, (len(names), 1)))

    heading = "price per Mbit/s"
    width = max(map(len, [heading, *names[:_SHOWN]]))
    lines = [
        f"Portion bought, for a demand of {mean_mbps:g} ± {sd_mbps:g} Mbit/s:",
        f"{heading:<{width}}" + "".join(f"{price:>7g}" for price in _PRICES),
        *(
            f"{name:<{width}}" + "".join(f"{portion:>7.0%}" for portion in row)
            for name, row in zip(names[:_SHOWN], portions, strict=False)
        ),
    ]
    if len(names) > _SHOWN:
        lines.append(f"and {len(names) - _SHOWN} more")
    return "\n".join(lines)
