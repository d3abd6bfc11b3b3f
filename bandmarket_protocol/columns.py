"""A message's rungs as an array with a row per tenant, and back; and a choice of its rows.

A quote asks about several prices for each tenant. A rung is one list with one such price, or portion, per tenant.
"""

import struct
from collections.abc import Sequence
from typing import Any

import numpy as np
from msgspec import structs

from bandmarket_protocol.messages import Grant, Quote, Reply, Usage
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


def rows_of(message: Quote | Grant | Reply | Usage, rows: Sequence[int]) -> dict[str, Any]:
    """These rows of each column. A column is a list with an entry for each tenant, and a ladder has one a rung."""

    def chosen(column: list[Any]) -> list[Any]:
        if isinstance(rows, range) and rows.step == 1:  # as for every part of a large message, and far quicker
            return column[rows.start : rows.stop]
        return [column[row] for row in rows]

    columns: dict[str, Any] = {}
    for name, value in structs.asdict(message).items():
        if (type(message), name) in ((Quote, "prices"), (Reply, "portions")):
            columns[name] = value and [chosen(rung) for rung in value]
        elif isinstance(value, list) and len(value) == len(message.tenants):
            columns[name] = chosen(value)
    return columns
