"""What a tenant gets back for a period in which it was short.

The promise is a portion of the demand, and a greedy sender's demand has no end: measured against that, it would get
nearly its whole charge back in every full period. So the promise counts only up to a limit that follows the committed
rate, which is what the tenant paid for. Such a sender's demand is only ever a count of drops or a lower bound, and then
the limit is the rate itself. Any higher one would be a standing discount for flooding.
"""

import numpy as np

from bandmarket_runtime.arrays import Array
from bandmarket_shaper.samples import Known
from controller.model.demand import Delivery
from controller.model.reservation import Reservation

RULE = (
    "A short period is credited its charge, if positive, times the share of the promise that was not delivered, where"
    " the promise counts up to twice your committed rate, or up to that rate itself if your demand was known only from"
    " dropped packets or as a lower bound."
)
_RATE_MULTIPLE = 2


def period_credits(reservation: Reservation, delivery: Delivery) -> Array:
    """For a period that is over."""
    unbounded = (delivery.known == Known.COUNTED) | (delivery.known == Known.LOWER_BOUND)
    promise = np.minimum(delivery.promised, np.where(unbounded, 1, _RATE_MULTIPLE) * reservation.rates_mbps)
    owed = delivery.short & (delivery.delivered < promise)
    share = np.divide(promise - delivery.delivered, promise, out=np.zeros_like(promise), where=owed)
    return np.maximum(reservation.charges, 0) * share
