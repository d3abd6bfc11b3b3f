"""Letting go of a tenant that has long stopped being measured, so that it is not reserved for and billed for ever.

Missing demand is not zero demand, so the time since a tenant's last sample proves nothing. A period counts as
*missed* only if the tenant had a reservation in it, and the samples of other tenants show that the source worked.
An outage of the source, a stopped controller and imported history therefore never count.

`controller.forecasts` keeps the count in the forecaster's state, and `controller.monitoring.notices` logs the result.
"""

from dataclasses import replace

import numpy as np

from bandmarket_runtime.arrays import Array, Mask
from forecasting.forecast import Basis, Forecast

_WORKING_SHARE = 0.5  # of the tenants. With fewer measured, the fault is more likely the source's than theirs


def count_missed(missed: Array, measured: Mask, never_measured: Mask, committed_basis: Array) -> Array:
    """Each tenant's missed periods since its last sample, after one more period.

    `committed_basis` is from that period's reservation, and NaN for a tenant that had none.
    """
    was_let_go = committed_basis == Basis.LET_GO
    awaited = ~never_measured & ~np.isnan(committed_basis)
    share_measured = measured.sum() / max((measured | (awaited & ~was_let_go)).sum(), 1)
    # A fault that hides most tenants slows the count. It does not stop it, since most may really have left.
    missed = missed + awaited * min(share_measured / _WORKING_SHARE, 1.0)
    # History that is learnt anew may begin after a tenant's last sample. That must not make it a new tenant.
    missed = np.where(was_let_go & never_measured, np.inf, missed)
    return np.where(measured, 0.0, missed)


def let_go(forecast: Forecast, missed: Array, limit: float | None) -> Forecast:
    """Expect nothing of the tenants that have missed `limit` periods. With no limit, nobody is let go.

    They keep their portions, which now cost nothing. So they are treated like idle tenants when their traffic returns.
    """
    if limit is None:
        return forecast
    gone = (missed >= limit) & np.isin(forecast.basis, (Basis.STALE, Basis.NO_HISTORY))
    if not gone.any():
        return forecast
    return replace(
        forecast,
        mean=np.where(gone, 0.0, forecast.mean),
        factors=np.where(gone[:, None], 0.0, forecast.factors),
        diagonal=np.where(gone, 0.0, forecast.diagonal),
        basis=np.where(gone, Basis.LET_GO, forecast.basis),
    )
