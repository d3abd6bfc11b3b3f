"""Names for the kinds of array that all packages pass around, and their unit.

Bandwidth is in Mbit/s, except where counters and metrics have it in bytes. In demand, NaN means nothing was measured.
"""

import numpy as np
import numpy.typing as npt

Array = npt.NDArray[np.float64]
Indices = npt.NDArray[np.intp]
Mask = npt.NDArray[np.bool_]

BYTES_PER_MBIT = 125_000
