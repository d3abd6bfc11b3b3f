"""Made-up utilities for the tenants of a trace, which records demand but not what it is worth."""

import numpy as np

from bandmarket_runtime.arrays import Array
from tenant_agent.utilities import Exponential


def utilities(kind: str, size_mbps: Array, seed: int = 0) -> list[Exponential]:
    """One utility per tenant, for a unit cost of 0.5.

    paper       w1 = w2 = 1 and b = 0.5: nearly everyone wants everything
    linear      worth 1 per Mbit/s
    sensitive   worth about what it costs, with a harm on the scale of the tenant's size
    mixed       half sensitive, half linear at about the cost
    """
    count = len(size_mbps)
    if kind in ("paper", "linear"):
        return [Exponential(w2=1.0 if kind == "paper" else 0.0)] * count
    random = np.random.default_rng(seed)
    size = np.maximum(size_mbps, 1e-6)
    w1 = random.uniform(0.2, 0.6, count)
    w2 = random.uniform(0.02, 0.2, count) * size
    b = random.uniform(0.5, 2, count) / size
    if kind == "mixed":
        w1 += 0.2
        w2[random.permutation(count)[: count // 2]] = 0
    return [Exponential(*row) for row in np.column_stack([w1, w2, b]).tolist()]


def sizes(mbps: Array) -> Array:
    """Each series' mean plus its deviation, over the rows that were measured."""
    measured = np.ma.masked_invalid(mbps)
    size: Array = (measured.mean(axis=0) + measured.std(axis=0)).filled(0)
    return size
