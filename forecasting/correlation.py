"""How the tenants' errors move together, as a few factors. Nothing is n×n.

The factors are a running low-rank sketch of the errors' covariance: each period's errors join them as
one more row, and the weakest direction is dropped.
"""

import numpy as np

from bandmarket_runtime.arrays import Array
from forecasting.forecast import TINY
from forecasting.sample_filter import Sample

RANK = 6
_GAIN = 0.005  # a memory of about 200 periods
_SHRINK = 0.8
"""Some of any measured correlation is chance, and a round would buy hedges that are not there."""


class Correlation:
    """Owns the sketch, and each tenant's error variance over the same memory, which turns it into a correlation.

    `Forecaster` feeds it every sample, and has it join the model's variances into Σ.
    """

    def __init__(self, tenants: int) -> None:
        self.sketch = np.zeros((RANK, tenants))
        self.variance = np.zeros(tenants)

    def learn(self, sample: Sample) -> None:
        error = sample.clipped(sample.error)
        self.variance += _GAIN * (error**2 - self.variance)
        stacked = np.vstack([(1 - _GAIN) ** 0.5 * self.sketch, _GAIN**0.5 * error])
        # A truncated SVD, by way of the small Gram matrix. `eigh` puts the weakest direction first.
        self.sketch = np.linalg.eigh(stacked @ stacked.T).eigenvectors[:, 1:].T @ stacked

    def covariance(self, variance: Array) -> tuple[Array, Array]:
        """Factors and a diagonal that have this correlation and these variances."""
        factors = self.sketch * np.sqrt(_SHRINK * variance / (self.variance + TINY))
        return factors.T, np.maximum(variance - (factors * factors).sum(axis=0), 0)
