"""Save, restore and rearrange what a forecaster has learnt.

A saved state is an .npz archive, which holds:

    label                 the settings
    names, previous_ids   the tenants, and any other ids under which they were learnt too
    the tables' keys      one array each; the tables below say which attribute of the forecaster it is
    link_ids              the links that have a calibration of their own, if any do
    links.KEY             their arrays of one key, joined: an entry for each array of each link would be slow to write.
                          The keys are those of a calibration, and the `rows` and `shares` that it was learnt on
    link_sizes.KEY        the length of each link's part of that

Restoring and rearranging are one step, `_rebuilt`: make a new forecaster for today's tenants and links, and copy in
what was learnt of those that stay. A state is only a cache of the history that it was learnt from: one that does not
fit is ignored, and learnt again.
"""

import io
import zipfile
from collections.abc import Callable, Collection, Mapping, Sequence
from operator import attrgetter
from typing import Any

import numpy as np

from bandmarket_runtime.arrays import Array
from forecasting.forecaster import Forecaster, Settings
from forecasting.models import ModelName
from pricing.crossing import Crossing

_FORMAT = 1
"""Raise this whenever a state would mean something else than before."""

# Stored key: attribute of the forecaster. The keys are in released ledgers and never change; the attributes may.
# A key that starts with "tenants." holds an array whose last axis is the tenant.
_COMMON_ATTRIBUTES = {
    "tenants.intake.age": "tenants.sample_filter.age",
    "tenants.intake.last_measured": "tenants.sample_filter.last_measured",
    "tenants.intake.last": "tenants.sample_filter.last",
    "tenants.intake.last_raw": "tenants.sample_filter.last_raw",
    "tenants.intake.varied": "tenants.sample_filter.varied",
    "tenants.correlation.sketch": "tenants.correlation.sketch",
    "tenants.correlation.variance": "tenants.correlation.variance",
    "tenants.surprises.lately_squared": "tenants.excess.recent_squared",
    "tenants.surprises.daily.slots": "tenants.excess.daily.slots",
    "turbulence.periods": "pool.error_scale.periods",
    "turbulence.typical_error": "pool.error_scale.typical_error",
    "turbulence.recent_error": "pool.error_scale.recent_error",
    "turbulence.typical_signs": "pool.error_scale.typical_indicators",
    "calibration.scores": "pool.margin.scores",
    "calibration.feedback": "pool.margin.feedback",
    "fitted_at": "fitted_at",
}
# The state of an earlier release may lack these. They then start as in a new forecaster.
_ADDED_ATTRIBUTES = {
    "tenants.missed": "tenants.missed",
    "tenants.intake.burst": "tenants.sample_filter.burst",
    "tenants.intake.confirmed": "tenants.sample_filter.confirmed",
    "turbulence.largest_error": "pool.error_scale.largest_error",
    "calibration.steps": "pool.margin.steps",
    "calibration.extra_loss": "pool.margin.extra_loss",
    "calibration.extra_loss_squared": "pool.margin.extra_loss_squared",
}
_MODEL_ATTRIBUTES: dict[ModelName, dict[str, str]] = {
    "adaptive": {
        "tenants.model.last": "tenants.model.last",
        "tenants.model.before": "tenants.model.before",
        "tenants.model.recent": "tenants.model.recent",
        "tenants.model.median": "tenants.model.median",
        "tenants.model.level": "tenants.model.level",
        "tenants.model.typical_error": "tenants.model.typical_error",
        "tenants.model.variances": "tenants.model.variances",
        "tenants.model.daily.slots": "tenants.model.daily.slots",
        "tenants.model.hourly.slots": "tenants.model.hourly.slots",
        "tenants.model.products": "tenants.model.products",
        "tenants.model.targets": "tenants.model.targets",
        "tenants.model.weights": "tenants.model.weights",
        "tenants.model.pulls": "tenants.model.regressors",
    },
    "arima-garch": {
        "tenants.model.parameters": "tenants.model.parameters",
        "tenants.model.fitted": "tenants.model.fitted",
        "tenants.model.history": "tenants.model.history",
        "tenants.model.last": "tenants.model.last",
        "tenants.model.step": "tenants.model.step",
        "tenants.model.error": "tenants.model.error",
        "tenants.model.variance": "tenants.model.variance",
    },
}
# Stored key: attribute of a `Calibration`. Each link has the same as the pool.
_LINK_ATTRIBUTES = {
    key: path.removeprefix("pool.")
    for key, path in (_COMMON_ATTRIBUTES | _ADDED_ATTRIBUTES).items()
    if path.startswith("pool.")
}


_Links = Mapping[str, Mapping[str, Any]]
"""By link id, and then by stored key."""


def save(forecaster: Forecaster, tenants: Sequence[str], previous_ids: Sequence[str] = ()) -> bytes:
    values = _values(forecaster) | ({"previous_ids": _joined(previous_ids)} if previous_ids else {})
    values |= _packed(_links(forecaster, len(tenants)))
    packed = io.BytesIO()
    np.savez(packed, allow_pickle=False, label=_label(forecaster.settings), names=_joined(tenants), **values)
    return packed.getvalue()


def restore(
    saved: bytes,
    settings: Settings,
    tenants: Sequence[str],
    renamed: Callable[[tuple[str, ...], Collection[str]], tuple[str, ...] | None] = lambda names, _: names,
    crossings: Mapping[str, Crossing] | None = None,
) -> Forecaster | None:
    """The saved forecaster for today's tenants and links, or None if it has other settings or is damaged.

    `renamed` is given the saved names and previous ids. It returns today's names, or None to refuse the state.
    """
    try:
        with np.load(io.BytesIO(saved)) as values:
            if values["label"] != _label(settings):
                return None
            previous_ids = set(_split(values["previous_ids"])) if "previous_ids" in values else set()
            names = renamed(_split(values["names"]), previous_ids)
            if names is None:
                return None
            return _rebuilt(values, _unpacked(values), settings, names, tenants, crossings)
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None


def rearranged(
    forecaster: Forecaster, tenants: Sequence[str], onto: Sequence[str], crossings: Mapping[str, Crossing] | None = None
) -> Forecaster:
    """An independent copy for the tenants `onto`, and the links in `crossings`. New ones start with no history."""
    links = _links(forecaster, len(tenants))
    return _rebuilt(_values(forecaster), links, forecaster.settings, tenants, onto, crossings)


def _rebuilt(
    values: Any,
    links: _Links,
    settings: Settings,
    tenants: Sequence[str],
    onto: Sequence[str],
    crossings: Mapping[str, Crossing] | None,
) -> Forecaster:
    """A new forecaster for the tenants `onto`, filled with the `values` and `links` that were learnt of `tenants`."""
    forecaster = Forecaster(settings, len(onto), crossings)
    # The positions, before and after, of the tenants that stay. Slices spare a copy when all do.
    old: Any = slice(None)
    new: Any = slice(None)
    if tuple(tenants) != tuple(onto):
        position = {tenant: index for index, tenant in enumerate(tenants)}
        new = np.array([index for index, tenant in enumerate(onto) if tenant in position], dtype=np.intp)
        old = np.array([position[onto[index]] for index in new.tolist()], dtype=np.intp)
    for key, path in _attributes(settings).items():
        if key in _ADDED_ATTRIBUTES and key not in values:
            continue
        if key.startswith("tenants."):
            attrgetter(path)(forecaster)[..., new] = values[key][..., old]
        else:
            _assign(forecaster, path, values[key])
    for link, calibration in forecaster.links.items():
        if link in links:
            for key, path in _LINK_ATTRIBUTES.items():
                _assign(calibration, path, links[link][key])
    forecaster.rerouted = any(
        link not in links
        or not np.array_equal(
            _shares(links[link], len(tenants))[old],
            _shares(_routes(crossing, len(onto)), len(onto))[new],
        )
        for link, crossing in (crossings or {}).items()
    )
    return forecaster


def _assign(root: object, path: str, value: Any) -> None:
    """Set the attribute to a copy of the value."""
    owner_path, _, name = path.rpartition(".")
    owner = attrgetter(owner_path)(root) if owner_path else root
    # A scalar is stored as an array of one number.
    setattr(owner, name, np.array(value) if np.ndim(getattr(owner, name)) else np.float64(np.asarray(value).item()))


def _links(forecaster: Forecaster, tenants: int) -> _Links:
    return {
        link: {key: attrgetter(path)(calibration) for key, path in _LINK_ATTRIBUTES.items()}
        | _routes(calibration.crossing, tenants)
        for link, calibration in forecaster.links.items()
    }


def _attributes(settings: Settings) -> dict[str, str]:
    return _COMMON_ATTRIBUTES | _ADDED_ATTRIBUTES | _MODEL_ATTRIBUTES[settings.model]


def _values(forecaster: Forecaster) -> dict[str, Any]:
    return {key: attrgetter(path)(forecaster) for key, path in _attributes(forecaster.settings).items()}


def _label(settings: Settings) -> str:
    """Part of the stored format, so it is spelt out and does not follow the names in `Settings`."""
    return (
        f"{_FORMAT} Settings(period_seconds={settings.period_seconds!r}, epsilon={settings.epsilon!r},"
        f" model={settings.model!r}, theta={settings.theta!r}, peak={settings.peak!r})"
    )


def _joined(tenants: Sequence[str]) -> Any:
    return np.frombuffer("\n".join(tenants).encode(), np.uint8)


def _split(joined: Any) -> tuple[str, ...]:
    return tuple(joined.tobytes().decode().split("\n"))


def _routes(crossing: Crossing, tenants: int) -> dict[str, Any]:
    return {"rows": crossing.rows(tenants), "shares": crossing.carried(np.ones(tenants))}


def _shares(link: Mapping[str, Any], tenants: int) -> Array:
    """Every tenant's share on a link, from its `_routes`."""
    everyone = np.zeros(tenants)
    everyone[link["rows"]] = link["shares"]
    return everyone


def _packed(links: _Links) -> dict[str, Any]:
    if not links:
        return {}
    values: dict[str, Any] = {"link_ids": np.array(list(links))}
    for key in next(iter(links.values())):
        arrays = [np.ravel(link[key]) for link in links.values()]
        values[f"links.{key}"] = np.concatenate(arrays)
        values[f"link_sizes.{key}"] = np.array([len(array) for array in arrays])
    return values


def _unpacked(values: Mapping[str, Any]) -> _Links:
    """A state without links, such as an earlier release's, gives none."""
    if "link_ids" not in values:
        return {}
    links: dict[str, dict[str, Any]] = {link: {} for link in values["link_ids"].tolist()}
    for key in (name.removeprefix("links.") for name in values if name.startswith("links.")):
        arrays = np.split(values[f"links.{key}"], values[f"link_sizes.{key}"].cumsum()[:-1])
        for link, array in zip(links.values(), arrays, strict=True):
            link[key] = array
    return links
