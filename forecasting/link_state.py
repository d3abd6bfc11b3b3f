"""The links' part of a saved state: each link's calibration, and the routes that it was learnt on.

An archive with an entry for each array of each link would be slow to write. So all links' arrays of one key are
joined as `links.KEY`, with their lengths in `link_sizes.KEY` and the links' ids in `link_ids`.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bandmarket_runtime.arrays import Array
from pricing.crossing import Crossing

Links = Mapping[str, Mapping[str, Any]]
"""By link id, and then by stored key."""


def routes(crossing: Crossing, tenants: int) -> dict[str, Any]:
    return {"rows": crossing.rows(tenants), "shares": np.ones(tenants) if crossing.is_everyone else crossing.shares}


def shares(link: Mapping[str, Any], tenants: int) -> Array:
    """Every tenant's share on a link, from its `routes`."""
    everyone = np.zeros(tenants)
    everyone[link["rows"]] = link["shares"]
    return everyone


def packed(links: Links) -> dict[str, Any]:
    if not links:
        return {}
    values: dict[str, Any] = {"link_ids": np.array(list(links))}
    for key in next(iter(links.values())):
        arrays = [np.ravel(link[key]) for link in links.values()]
        values[f"links.{key}"] = np.concatenate(arrays)
        values[f"link_sizes.{key}"] = np.array([len(array) for array in arrays])
    return values


def unpacked(values: Mapping[str, Any]) -> Links:
    """A state without links, such as an earlier release's, gives none."""
    if "link_ids" not in values:
        return {}
    links: dict[str, dict[str, Any]] = {link: {} for link in values["link_ids"].tolist()}
    for key in (name.removeprefix("links.") for name in values if name.startswith("links.")):
        arrays = np.split(values[f"links.{key}"], values[f"link_sizes.{key}"].cumsum()[:-1])
        for link, array in zip(links.values(), arrays, strict=True):
            link[key] = array
    return links
