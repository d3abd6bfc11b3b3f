"""A message's rungs as an array with a row per tenant, and back."""

import struct

import numpy as np

from bandmarket_runtime.arrays import Array


def from_rungs(rungs: list[list[float]]) -> Array:
    """By way of `struct`, which reads a list of floats several times as fast as numpy does."""
    count, pack = len(rungs[0]), struct.Struct(f"{len(rungs[0])}d").pack
    return np.frombuffer(b"".join([pack(*rung) for rung in rungs])).reshape(len(rungs), count).T


def to_rungs(rows: Array) -> list[list[float]]:
    rungs: list[list[float]] = rows.T.tolist()
    return rungs
