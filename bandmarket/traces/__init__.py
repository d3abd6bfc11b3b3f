"""Read the files that operators have as a `Trace`: Mbit/s on a regular grid, with a column for each tenant.

`reading.read_trace` takes a file through these stages:

    file       formats     tells the format by the content. `text` opens what is text, within the `limits`
      |
      +- a table           `layout` finds its header and what each column is for; `tables` reads its rows
      +- a tool's export   its reader in `formats` finds labelled points; `formats.points` chooses and names them
      |
    series     series      each with the times, values and unit that the file gave it. The units are checked
      |        assembly    leaves out copies, stray times and totals, so that no traffic is counted twice
      |        grid        finds the step, has each series converted to Mbit/s, and lays them side by side
    Trace

The stages share four modules that read one cell or name at a time: `times`, `units`, `names` (of series and tenants)
and `measures` (whether a name means a tenant, a direction or another metric; it also applies --column). Numbers are
read by `controller.files.numbers`.

Few files say all that is needed, so the reader has to guess. A misread file is worse than a refused one, because it
gives plausible forecasts and bills that are wrong. What happens therefore depends on how sure a guess is:

    sure enough        it is made, and the summary shows it      `Notes.say`, `Notes.repair`    times are in UTC
    likely             the same, but `import` refuses the file   `Notes.doubt`                  `bytes` are per step
    either may hold    the file is refused                       `TraceError`                   01/02/2026

A doubt or a refusal names the remedy, which is mostly one of the options in `Hints`.
"""

from bandmarket.traces.reading import Reading, read_trace
from bandmarket.traces.trace import Hints

__all__ = ["Hints", "Reading", "read_trace"]
