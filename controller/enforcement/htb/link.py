"""What the configuration says of the shaped link, and what a reservation commits on it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bandmarket_runtime.arrays import Array
from controller.enforcement.congestion.regulator import Commitment
from controller.enforcement.htb.settings import Htb
from controller.model.renames import NO_RENAMES, Renames
from controller.model.reservation import Reservation
from controller.model.roster import realign
from controller.model.settings import PoolSettings, Prefix, parse_prefix
from forecasting.forecast import Basis


@dataclass(frozen=True, eq=False)
class Link:
    settings: Htb
    mbps: float
    prefixes: Mapping[str, Sequence[Prefix]]
    """By tenant. The arrays follow its order."""
    expected_mbps: Array
    max_mbps: Array
    renames: Renames = NO_RENAMES


def shaped_link(htb: Htb | None, settings: PoolSettings) -> Link | None:
    if not (htb and settings.pool.link_mbps):
        return None
    tenants = settings.tenants
    return Link(
        htb,
        settings.pool.link_mbps,
        {tenant.id: [parse_prefix(text) for text in tenant.prefixes] for tenant in tenants},
        np.array([tenant.expected_mbps for tenant in tenants], dtype=float),
        np.array([math.inf if tenant.max_mbps is None else tenant.max_mbps for tenant in tenants], dtype=float),
        settings.renames,
    )


def commitment(link: Link, reservation: Reservation) -> Commitment:
    """Just after a reload the reservation may be one for other tenants, or for a faster link.

    A tenant that came has no promise yet, and rates shrink to fit the link.
    """
    tenants = tuple(link.prefixes)
    scale = link.mbps / max(link.mbps, float(reservation.rates_mbps.sum()))
    forecast = realign(reservation.mean_mbps, reservation.tenants, tenants)
    return Commitment(
        tenants=tenants,
        link_mbps=link.mbps,
        portions=realign(reservation.portions, reservation.tenants, tenants, 0),
        rates=scale * realign(reservation.rates_mbps, reservation.tenants, tenants, 0),
        forecast=np.where(np.isnan(forecast), link.expected_mbps, forecast),
        expected=link.expected_mbps,
        max_mbps=link.max_mbps,
        booked=realign(reservation.mean_mbps * (reservation.basis == Basis.BOOKED), reservation.tenants, tenants, 0),
        renames=link.renames,
    )
