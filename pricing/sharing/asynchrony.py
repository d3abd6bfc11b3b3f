"""Who updates when, and how old the allocations are that they see."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bandmarket_runtime.arrays import Indices, Mask


@dataclass(frozen=True, kw_only=True)
class Asynchrony:
    """Users update in turns, from allocations that are each up to `delay` turns old, at random.

    `order` lists the users of each turn, and repeats. Without it each user joins each turn on a coin toss.
    """

    order: Sequence[Sequence[int]] | None = None
    delay: int = 0
    seed: int = 0

    def __post_init__(self) -> None:
        if self.delay < 0:
            raise ValueError(f"the delay cannot be negative, but is {self.delay}")


def turns(asynchrony: Asynchrony, users: int) -> Iterator[tuple[Mask, Indices]]:
    """For each turn: who updates, and the age of each user's allocation."""
    order, everyone = asynchrony.order, np.arange(users)
    if order is not None and set(itertools.chain(*order)) != set(range(users)):
        raise ValueError(f"the order must name every user from 0 to {users - 1}, and no other")
    random = np.random.default_rng(asynchrony.seed)
    for turn in itertools.count():
        updating = random.random(users) < 0.5 if order is None else np.isin(everyone, order[turn % len(order)])
        yield updating, random.integers(asynchrony.delay + 1, size=users)
