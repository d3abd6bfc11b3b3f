"""Read traffic from the files that operators have. Start at `reading.read_trace`, which runs these stages:

    text                 opens a file, whatever its compression and encoding
    formats, tables      tell its format, and turn it into series, as the file has them
    assembly             leaves out copies, stray times and totals, so that no traffic is counted twice. It calls:
      series             to convert each series to Mbit/s
      grid               to lay them all on one grid of times, under the tenant ids from `names`

`times`, `units` and `controller.files.numbers` read single cells. Whatever is assumed or repaired on the way goes
into the `notes`, and whatever is ambiguous raises a TraceError that names the option to settle it.
"""

from bandmarket.traces.reading import Reading, read_trace
from bandmarket.traces.trace import Hints

__all__ = ["Hints", "Reading", "read_trace"]
