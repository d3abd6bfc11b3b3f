"""Names for the kinds of array that all packages pass around. In demand, NaN means that nothing was measured."""

import numpy as np
import numpy.typing as npt

Array = npt.NDArray[np.float64]
Indices = npt.NDArray[np.intp]
Mask = npt.NDArray[np.bool_]
