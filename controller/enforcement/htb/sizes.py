"""The bursts, quanta and queues that go with a rate. Rates are in bytes per second."""

from bandmarket_runtime.arrays import BYTES_PER_MBIT
from controller.enforcement.htb.tree import FRAME, Class

_LEAST_RATE = 125  # HTB takes no rate of zero
_BURST_SECONDS = 0.005  # a timer that fires up to this late costs no bandwidth
_FULL_QUANTUM = 200_000  # the most that the kernel allows when it chooses one itself

_QUEUE_SECONDS = 0.05  # of a class's rate
_SHORTEST_QUEUE, _LONGEST_QUEUE = 4 * FRAME, 500_000_000  # tc takes 32 bits, and fq_codel gets a multiple
# With room on the link, any class may send at the link's rate, and in GSO packets of 64 kB that must fit in whole.
_BORROWING_SECONDS = 0.01  # of the link
_SHORTEST_BORROWING_QUEUE, _LONGEST_BORROWING_QUEUE = 70_000, 1_500_000


def bytes_per_second(mbps: float) -> int:
    return round(float(mbps) * BYTES_PER_MBIT)


def shaped_class(parent: int, rate: float, ceil: int, *, weight: float | None = None, prio: int = 0) -> Class:
    """Siblings share what they borrow by their weights, which follow their rates unless given.

    Inner classes keep a weight of 1, since the kernel ignores a change to their quantum.
    """
    rate = max(round(rate), _LEAST_RATE)
    quantum = _FULL_QUANTUM * rate // ceil if weight is None else round(_FULL_QUANTUM * weight)
    return Class(parent, rate, ceil, _burst(rate), _burst(ceil), max(quantum, FRAME), prio)


def _burst(rate: int) -> int:
    return max(round(rate * _BURST_SECONDS), 2 * FRAME)


def queue_bytes(rate: float) -> int:
    return min(max(round(rate * _QUEUE_SECONDS), _SHORTEST_QUEUE), _LONGEST_QUEUE)


def roomy_queue_bytes(rate: int, ceil: int) -> int:
    """For a class that may borrow up to its ceiling, since no link above it is full."""
    borrowing = min(max(round(ceil * _BORROWING_SECONDS), _SHORTEST_BORROWING_QUEUE), _LONGEST_BORROWING_QUEUE)
    return max(queue_bytes(rate), borrowing)
