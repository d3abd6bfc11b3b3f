"""Models of each tenant's next demand. Correlation and θ are added on top, the same for all of them."""

from typing import Literal, Protocol

from bandmarket_runtime.arrays import Array
from forecasting.sample_filter import Sample

ModelName = Literal["adaptive", "arima-garch"]


class Model(Protocol):
    def predict(self, period: int) -> tuple[Array, Array]:
        """Each tenant's mean and variance."""

    def learn(self, period: int, sample: Sample) -> None:
        """Take in the period that was last predicted."""

    def usual(self, period: int) -> Array:
        """What to expect of a tenant that has not been measured for a while."""
