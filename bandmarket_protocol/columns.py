"""A message's rungs as an array with a row per tenant, and back.

A quote asks about several prices for each tenant. A rung is one list with one such price, or portion, per tenant.
"""

import struct

import numpy as np

from bandmarket_runtime.arrays import Array


def from_rungs(rungs: list[list[float]]) -> Array:
    """By way of `struct`, which reads a list of floats several times as fast as numpy does."""
    tenants = len(rungs[0])
    doubles = struct.Struct(f"{tenants}d")
    packed = b"".join([doubles.pack(*rung) for rung in rungs])
    return np.frombuffer(packed).reshape(len(rungs), tenants).T


def to_rungs(rows: Array) -> list[list[float]]:
    rungs: list[list[float]] = rows.T.tolist()
    return rungs
