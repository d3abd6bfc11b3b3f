"""Fit ARIMA-GARCH parameters with statsmodels and arch, in a process that can be killed.

The parameters go through `Forecaster.adopt` to `models.ArimaGarch`.
"""

import multiprocessing
import time
import warnings

import numpy as np

from bandmarket_runtime.arrays import Array

MIN_SAMPLES = 100
_PARAMETERS = 5  # AR, MA, ω, α, β


def fit_all(history: Array, seconds: float | None) -> Array:
    """A column of parameters for each column of history, largest tenants first.

    It is NaN where the series is too short or constant, the fit failed, or the time ran out.
    """
    fitted = np.full((_PARAMETERS, history.shape[1]), np.nan)
    series = {column: values[~np.isnan(values)] for column, values in enumerate(history.T)}
    order = [column for column, values in series.items() if len(values) >= MIN_SAMPLES and np.ptp(values) > 0]
    order.sort(key=lambda column: -series[column].mean())
    end = None if seconds is None else time.monotonic() + seconds
    with multiprocessing.get_context("spawn").Pool(1) as process:  # leaving the block kills it
        results = process.imap(fit_one, (series[column] for column in order))
        for column in order:
            try:
                fitted[:, column] = results.next(None if end is None else max(end - time.monotonic(), 0))
            except multiprocessing.TimeoutError:
                break
    return fitted


def fit_one(series: Array) -> Array:
    from arch import arch_model  # these two take seconds to import, and only this process needs them
    from statsmodels.tsa.arima.model import ARIMA

    steps = np.diff(series)
    scale = steps.std() or 1.0  # both optimisers fail on unscaled data
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            arima = ARIMA(steps / scale, order=(1, 0, 1), trend="n", concentrate_scale=True).fit(cov_type="none")
            garch = arch_model(arima.resid, mean="zero", rescale=False).fit(disp="off", show_warning=False)
        except (ValueError, ArithmeticError, np.linalg.LinAlgError):
            return np.full(_PARAMETERS, np.nan)
    omega, alpha, beta = garch.params
    # With α + β above 1, the variance would grow without bound.
    if garch.convergence_flag or alpha + beta > 1 + 1e-6:
        return np.full(_PARAMETERS, np.nan)
    return np.array([arima.arparams[0], arima.maparams[0], omega * scale**2, alpha, beta])
