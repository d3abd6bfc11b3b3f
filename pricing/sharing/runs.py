"""When to stop a method, and what it leaves behind.

A method is an endless generator of `Iterate`s. `run_until_stop` sends each allocation back with the users that
have stopped held in place, so no method needs to know the rule that it runs under.
"""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from bandmarket_runtime.arrays import Array, Indices

Rule = Literal["fixed point", "together", "each"]

_DIVERGED = 1e50  # a price this large ends the run before it overflows


@dataclass(frozen=True, kw_only=True)
class Stop:
    """Stop after `iterations`, or when what the `rule` watches moves less than `tolerance`.

    fixed point   the allocation and the prices; large prices relative to their size
    together      the allocation alone: the paper's synchronous rule
    each          each user's allocation, which is then held for good: the paper's asynchronous rule

    The paper's rules also stop a user who rests on a bound while its price is still moving.
    """

    tolerance: float = 1e-9
    iterations: int = 1000
    rule: Rule = "fixed point"

    def __post_init__(self) -> None:
        if not (self.tolerance > 0 and self.iterations >= 1):
            raise ValueError("a stop needs a positive tolerance and at least one iteration")
        if self.rule not in get_args(Rule):
            raise ValueError(f"the rule must be one of {get_args(Rule)}, not {self.rule!r}")


@dataclass(frozen=True, eq=False, kw_only=True)
class Run:
    """Where a method stopped, and what it took to get there."""

    allocation: Array
    prices: Array
    settled: bool
    """Whether the rule ended the run. If not, it ran out of iterations or diverged."""
    moves: tuple[float, ...]
    """‖x(t) − x(t−1)‖∞ from the second iteration on."""
    messages: int
    """Between users and the provider, both ways."""

    @property
    def iterations(self) -> int:
        return len(self.moves) + 1


@dataclass(frozen=True, eq=False)
class Iterate:
    """Where one iteration of a method ended."""

    allocation: Array
    prices: Array
    exchanges: Indices | int = 1
    """How often each user was asked."""
    excursion: float = 0.0
    """How far the allocation went within the iteration. Delayed allocations can lead it back to where it began."""


Iterates = Generator[Iterate, Array, None]


def run_until_stop(iterates: Iterates, stop: Stop | None) -> Run:
    stop = stop or Stop()
    first = next(iterates)
    allocation, prices = first.allocation, first.prices
    active = np.ones(len(allocation), dtype=bool)
    moves: list[float] = []
    messages, settled = 2 * len(allocation), False
    while not settled and len(moves) + 1 < stop.iterations and np.abs(prices).max() < _DIVERGED:
        latest = iterates.send(allocation)
        messages += 2 * int((latest.exchanges * active).sum())
        # Each user's largest move, whether it has one entry or a row. Users that have stopped count as still.
        moved = active * np.abs(latest.allocation - allocation).reshape(len(active), -1).max(axis=1)
        moves.append(float(moved.max()))
        settled = moves[-1] < stop.tolerance
        if stop.rule == "fixed point":
            settled &= latest.excursion < stop.tolerance
            settled &= np.allclose(latest.prices, prices, rtol=stop.tolerance, atol=stop.tolerance)
        allocation, prices = allocation.astype(float), latest.prices
        allocation[active] = latest.allocation[active]
        if stop.rule == "each":
            active &= moved >= stop.tolerance
    return Run(allocation=allocation, prices=prices, settled=settled, moves=tuple(moves), messages=messages)
