"""The algebra of second-order cones, for all links at once. `interior` is its only user.

A point has a head h and a tail t for each link, and lies in the cone if h ≥ ‖t‖. It is stored as one flat array: all
the heads, then all the tails.
"""

import numpy as np

from bandmarket_runtime.arrays import Array, Indices


class Cones:
    """Owns only the layout: which link each entry belongs to."""

    def __init__(self, tail_lengths: Indices) -> None:
        """Every tail needs at least one entry."""
        self.count = len(tail_lengths)
        self._lengths = tail_lengths
        self._starts = np.cumsum(tail_lengths) - tail_lengths

    def heads(self, point: Array) -> Array:
        return point[: self.count]

    def tails(self, point: Array) -> Array:
        return point[self.count :]

    def on_axis(self, heads: Array) -> Array:
        return np.concatenate([heads, np.zeros(self._lengths.sum())])

    def along_tails(self, per_link: Array) -> Array:
        return np.repeat(per_link, self._lengths)

    def scaled(self, per_link: Array, point: Array) -> Array:
        return np.concatenate([per_link, self.along_tails(per_link)]) * point

    def tail_dot(self, first: Array, second: Array) -> Array:
        return np.add.reduceat(self.tails(first) * self.tails(second), self._starts)

    def size(self, point: Array) -> Array:
        """√(h² − ‖t‖²), which is 0 on the cone's surface."""
        head, length = self.heads(point), np.sqrt(self.tail_dot(point, point))
        return np.sqrt(np.maximum(head - length, 1e-16 * head) * (head + length))

    def product(self, first: Array, second: Array) -> Array:
        """The Jordan product, which is to cones what the product of each pair of entries is to bounds."""
        first_head, second_head = self.heads(first), self.heads(second)
        tails = self.along_tails(first_head) * self.tails(second) + self.along_tails(second_head) * self.tails(first)
        return np.concatenate([first_head * second_head + self.tail_dot(first, second), tails])

    def quotient(self, point: Array, divisor: Array) -> Array:
        """What the `divisor` must be multiplied with to give the `point`."""
        divisor_head = self.heads(divisor)
        head = (divisor_head * self.heads(point) - self.tail_dot(divisor, point)) / self.size(divisor) ** 2
        tails = (self.tails(point) - self.along_tails(head) * self.tails(divisor)) / self.along_tails(divisor_head)
        return np.concatenate([head, tails])

    def turned(self, axis: Array, point: Array, sign: int) -> Array:
        """The hyperbolic rotation that takes the cone's own axis to `axis`, of size 1. A sign of -1 turns back."""
        axis_head, head, along = self.heads(axis), self.heads(point), self.tail_dot(axis, point)
        shift = self.along_tails(sign * head + along / (1 + axis_head))
        return np.concatenate([axis_head * head + sign * along, self.tails(point) + shift * self.tails(axis)])

    def steps_to_surface(self, point: Array, change: Array) -> float:
        """How many times over the whole `change` would take the `point` to the surface: below 1, it stays inside."""
        size = self.size(point)
        seen_from_point = self.turned(self.scaled(1 / size, point), change, -1)
        outward = np.sqrt(self.tail_dot(seen_from_point, seen_from_point)) - self.heads(seen_from_point)
        return float((outward / size).max())


class Scaling:
    """The Nesterov-Todd scaling W, under which a primal and a dual point are the same: W·dual = W⁻¹·primal."""

    def __init__(self, cones: Cones, primal: Array, dual: Array) -> None:
        self._cones = cones
        primal_size, dual_size = cones.size(primal), cones.size(dual)
        primal, dual = cones.scaled(1 / primal_size, primal), cones.scaled(1 / dual_size, dual)
        closeness = np.maximum(cones.heads(primal) * cones.heads(dual) + cones.tail_dot(primal, dual), 1)
        between = np.concatenate([cones.heads(primal) + cones.heads(dual), cones.tails(primal) - cones.tails(dual)])
        self.axis = cones.scaled(1 / np.sqrt(2 + 2 * closeness), between)
        self.stretch = np.sqrt(primal_size / dual_size)

    def apply(self, point: Array) -> Array:
        return self._cones.scaled(self.stretch, self._cones.turned(self.axis, point, 1))

    def undo(self, point: Array) -> Array:
        return self._cones.scaled(1 / self.stretch, self._cones.turned(self.axis, point, -1))
