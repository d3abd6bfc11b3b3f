"""Read traffic from the files that operators have.

`text` opens a file. `documents` (JSON) or `tables` (CSV) turns it into series, as the file has them. `rates` converts
each to Mbit/s, `names` makes tenant ids, and `grid` lays them all on one grid of times. Whatever is assumed or repaired
on the way goes into the notes, and whatever is ambiguous raises a TraceError that names the option to settle it.
"""

from bandmarket.traces.hints import Hints
from bandmarket.traces.reading import Reading, read_trace

__all__ = ["Hints", "Reading", "read_trace"]
