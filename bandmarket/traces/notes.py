"""What the reader tells the user."""

from collections import Counter
from collections.abc import Iterator


class Notes:
    """Facts by topic, each said once, and repairs with how often they were made.

    `read_trace` makes one and hands it to every stage. The user sees it in `Reading.describe`.
    """

    def __init__(self) -> None:
        self._facts: dict[tuple[str, str], None] = {}  # a set that keeps its order
        self._repairs: Counter[str] = Counter()

    def say(self, topic: str, fact: str) -> None:
        self._facts[topic, fact] = None

    def doubt(self, guess: str) -> None:
        """A guess that is good enough for a replay, but not for a bill: `import` refuses it. It names the fix."""
        self.say("doubt", guess)

    @property
    def doubts(self) -> tuple[str, ...]:
        return tuple(fact for topic, fact in self._facts if topic == "doubt")

    def repair(self, what: str, times: int = 1) -> None:
        self._repairs[what] += times

    def __iter__(self) -> Iterator[tuple[str, str]]:
        yield from self._facts
        yield from (("repair", f"{what}: {times:,}") for what, times in self._repairs.items() if times)
