"""What every format is read into."""

from dataclasses import dataclass

from bandmarket.traces.units import Unit
from bandmarket_runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Series:
    """Samples in the file's order, at seconds since the epoch.

    `unit` is what the file states. Where it states none, `presumed` says whether Mbit/s may be assumed.
    """

    name: str
    times: Array
    values: Array
    unit: Unit | None = None
    presumed: bool = False
