"""What the configuration says of the shaped interface, and what a reservation commits on it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bandmarket_runtime.arrays import Array
from controller.enforcement.congestion.nested import NestedCommitment
from controller.enforcement.congestion.regulator import Commitment
from controller.enforcement.htb.branches import Branches, branches_of
from controller.enforcement.htb.settings import Htb
from controller.enforcement.htb.tree import Filters, Selector
from controller.model.reservation import Reservation
from controller.model.roster import NO_RENAMES, Renames, realign
from controller.model.settings import PoolSettings, Prefix, parse_prefix
from forecasting.forecast import Basis


@dataclass(frozen=True, eq=False)
class ShapedInterface:
    """The network interface that HTB shapes, with its rate and its tenants. Each configuration makes a new one."""

    settings: Htb
    mbps: float
    prefixes: Mapping[str, Sequence[Prefix]]
    """By tenant. The arrays follow its order."""
    expected_mbps: Array
    max_mbps: Array
    renames: Renames = NO_RENAMES
    branches: Branches | None = None
    """The pool's `[[link]]`s, which form a tree behind the interface."""

    @property
    def name(self) -> str:
        return self.settings.interface

    def tenant_filters(self, class_ids: Mapping[str, int]) -> Filters:
        """A filter for each prefix, which leads to its tenant's class."""
        return {
            (Selector.of(prefix, self.settings.match), class_ids[tenant]): prefix
            for tenant, prefixes in self.prefixes.items()
            for prefix in prefixes
        }


def shaped_interface(htb: Htb | None, settings: PoolSettings) -> ShapedInterface | None:
    if not (htb and settings.pool.link_mbps):
        return None
    tenants = settings.tenants
    return ShapedInterface(
        htb,
        settings.pool.link_mbps,
        {tenant.id: [parse_prefix(text) for text in tenant.prefixes] for tenant in tenants},
        np.array([tenant.expected_mbps for tenant in tenants], dtype=float),
        np.array([math.inf if tenant.max_mbps is None else tenant.max_mbps for tenant in tenants], dtype=float),
        settings.renames,
        branches_of(settings),
    )


def commitment(interface: ShapedInterface, reservation: Reservation) -> Commitment:
    """Just after a reload the reservation may be one for other tenants, or for a faster interface.

    A tenant that came has no promise yet, and rates shrink to fit the interface.
    """
    tenants = tuple(interface.prefixes)
    scale = interface.mbps / max(interface.mbps, float(reservation.rates_mbps.sum()))
    forecast = realign(reservation.mean_mbps, reservation.tenants, tenants)
    whole = Commitment(
        tenants=tenants,
        link_mbps=interface.mbps,
        portions=realign(reservation.portions, reservation.tenants, tenants, 0),
        rates=scale * realign(reservation.rates_mbps, reservation.tenants, tenants, 0),
        forecast=np.where(np.isnan(forecast), interface.expected_mbps, forecast),
        expected=interface.expected_mbps,
        max_mbps=interface.max_mbps,
        booked=realign(reservation.mean_mbps * (reservation.basis == Basis.BOOKED), reservation.tenants, tenants, 0),
        renames=interface.renames,
    )
    return _nested(whole, interface.branches, reservation) if interface.branches else whole


def _nested(whole: Commitment, branches: Branches, reservation: Reservation) -> NestedCommitment:
    """The reservation may also be for other links or routes. Rates then shrink to fit, and a K grows to hold them."""
    nesting = branches.nesting
    rates = nesting.fitted(whole.rates, nesting.mbps)
    committed = {link.id: link.reserved_mbps for link in reservation.named_links}
    reserved = np.clip([committed.get(link.id, 0.0) for link in branches.links], nesting.load(rates), nesting.mbps)
    reserved[0] = sum(reserved[index] for index, path in enumerate(nesting.paths) if len(path) == 2)
    return NestedCommitment(**vars(replace(whole, rates=rates)), nesting=nesting, reserved_by_link=reserved)
