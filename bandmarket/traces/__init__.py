"""Read traffic from the files that operators have. Start at `reading.read_trace`, which runs these stages:

    text                 opens a file, whatever its compression and encoding
    formats, tables      tell its format, and turn it into series, as the file has them
    series               converts each to Mbit/s
    grid                 lays them all on one grid of times, under the tenant ids from `names`
    assembly             leaves out copies, totals and stray times on the way to the grid

`times`, `numbers` and `units` read single cells. Whatever is assumed or repaired on the way goes into the `notes`,
and whatever is ambiguous raises a TraceError that names the option to settle it.
"""

from bandmarket.traces.reading import Reading, read_trace
from bandmarket.traces.trace import Hints

__all__ = ["Hints", "Reading", "read_trace"]
