"""The stored format. The keys and the label below are in released ledgers: never edit them to make a test pass."""

import io
from dataclasses import fields

import numpy as np
import pytest

from forecasting import state
from forecasting.forecaster import Forecaster, Settings

NAMES = ["a", "b", "c"]
RELEASED_KEYS = {
    "": "label names fitted_at",
    "calibration.": "scores feedback",
    "turbulence.": "periods typical_error recent_error typical_signs",
    "tenants.intake.": "age last_measured last last_raw varied",
    "tenants.correlation.": "sketch variance",
    "tenants.surprises.": "lately_squared daily.slots",
}
RELEASED_MODEL_KEYS = {
    "adaptive": "last before recent median level typical_error variances daily.slots hourly.slots"
    " products targets weights pulls",
    "arima-garch": "parameters fitted history last step error variance",
}

pytestmark = pytest.mark.parametrize("model", RELEASED_MODEL_KEYS)


def trained(model):
    forecaster = Forecaster(Settings(600.0, model=model), len(NAMES))
    for period, demand in enumerate(np.random.default_rng(0).uniform(50, 100, (60, len(NAMES)))):
        forecaster.observe(period, demand)
    if model == "arima-garch":
        forecaster.adopt(60, np.full((5, len(NAMES)), 0.2))
    return forecaster


def leaves(owner, prefix=""):
    """Every value that an object holds, by the path of attributes that leads to it."""
    for name, value in vars(owner).items():
        if hasattr(value, "__dict__"):
            yield from leaves(value, f"{prefix}{name}.")
        else:
            yield prefix + name, value


def test_a_state_is_saved_under_the_released_keys_and_label(model):
    groups = RELEASED_KEYS | {"tenants.model.": RELEASED_MODEL_KEYS[model]}
    with np.load(io.BytesIO(state.save(trained(model), NAMES))) as saved:
        released = {prefix + name for prefix, names in groups.items() for name in names.split()}
        assert set(saved) == released | set(state._ADDED_ATTRIBUTES)
        label = str(saved["label"])
    assert label == f"1 Settings(period_seconds=600.0, epsilon=0.01, model='{model}', theta='calibrated', peak=False)"
    assert label.count("=") == len(fields(Settings)), "a setting is missing from the label"


def test_the_table_covers_everything_that_a_forecaster_learns(model):
    forecaster = trained(model)
    learnt = dict(leaves(forecaster))
    arrays = [path for path, value in learnt.items() if isinstance(value, np.ndarray | np.generic)]
    assert sorted(state._attributes(forecaster.settings).values()) == sorted(arrays)

    restored = state.restore(state.save(forecaster, NAMES), forecaster.settings, NAMES)
    np.testing.assert_equal(dict(leaves(restored)), learnt)


def test_a_state_without_the_added_keys_restores_and_keeps_its_margin(model):
    forecaster, older = trained(model), io.BytesIO()
    with np.load(io.BytesIO(state.save(forecaster, NAMES))) as saved:
        np.savez(older, **{key: saved[key] for key in saved if key not in state._ADDED_ATTRIBUTES})
    restored = state.restore(older.getvalue(), forecaster.settings, NAMES)
    assert restored.forecast(60, np.zeros(3)).theta == forecaster.forecast(60, np.zeros(3)).theta
