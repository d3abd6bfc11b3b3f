"""The controller's side of `[enforce.htb]`: it turns reservations into commitments, and runs a `Shaper` on them.

    ShapedInterface   for one configuration: the interface, its tenants and its tree of links
    HtbEnforcer       for one term: gives the shaper each commitment, and passes its samples on as measured demand

The shaper blocks, so it works on a thread of its own.
"""

import asyncio
import logging
import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from bandmarket_runtime.arrays import Array
from bandmarket_runtime.config import Duration, Section
from bandmarket_runtime.errors import UserError
from bandmarket_runtime.logs import Outage
from bandmarket_runtime.tasks import at_most, attempt
from bandmarket_shaper.commitment import Commitment
from bandmarket_shaper.htb.kernel import spelled
from bandmarket_shaper.interface import (
    MAX_LINK_MBPS,
    MAX_PREFIXES,
    MAX_QUEUES,
    Interface,
    Prefix,
    Side,
    parse_prefix,
    prefix_faults,
)
from bandmarket_shaper.links import Link, LinkTree, link_tree
from bandmarket_shaper.samples import ShaperSample, ShaperState
from bandmarket_shaper.shaper import Shaper, needed
from controller.enforcement.runner import NOT_SURE_TO_LEAD, Enforcer
from controller.model.reservation import Reservation
from controller.model.roster import Alignment
from controller.model.settings import Mbps, PoolSettings
from controller.worker import Worker
from forecasting.forecast import Basis

NAME = "htb"
_BEST_EFFORT_SHARE = 0.1
_LIMIT_SECONDS, _STOP_SECONDS = 60.0, 10.0

log = logging.getLogger(__name__)


class Htb(Section, frozen=True):
    interface: str
    match: Side = "source"
    ingress: bool = False
    dry_run: bool = False
    recheck: Duration = Duration(seconds=30)
    best_effort_mbps: Mbps | None = None

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[\w.@+-]{1,15}", self.interface, re.ASCII):
            raise ValueError("interface must be 1 to 15 letters, digits or any of _ . @ + -")
        if not self.recheck:
            raise ValueError("recheck must be longer than 0")


def check_shapeable(link_mbps: float | None, prefixes: Mapping[str, Sequence[str]]) -> None:
    """Refuse a pool whose guarantees HTB could not keep. `prefixes` are by tenant."""
    if link_mbps is None or link_mbps > MAX_LINK_MBPS:
        raise ValueError(f"enforce.htb needs pool.link_mbps, the rate of the link, of at most {MAX_LINK_MBPS:,}")
    for _, cause in prefix_faults(prefixes):
        raise ValueError(cause)
    owned = {parse_prefix(text) for texts in prefixes.values() for text in texts}
    for version in (4, 6):
        count = sum(prefix.version == version for prefix in owned)
        if count > MAX_PREFIXES:
            raise ValueError(f"enforce.htb takes at most {MAX_PREFIXES:,} IPv{version} prefixes, not {count:,}")


class ShapedInterface:
    """What the configuration says of the shaped interface. Raises ValueError for links that HTB cannot shape."""

    def __init__(self, htb: Htb, pool: PoolSettings) -> None:
        assert pool.pool.link_mbps  # by `check_shapeable`
        if (htb.best_effort_mbps or 0) > pool.pool.link_mbps:
            raise ValueError("enforce.htb.best_effort_mbps cannot exceed pool.link_mbps")
        tenants = pool.tenants
        self.settings = htb
        prefixes = {each.id: _parsed(each.prefixes) for each in tenants}
        self.interface = Interface(htb.interface, htb.match, prefixes, htb.ingress)
        # The link of a pool that names none is the interface itself, which every tree has.
        self.links = link_tree(
            pool.pool.link_mbps,
            [Link(link.id, link.capacity_mbps, _parsed(link.prefixes)) for link in pool.named_links],
            {tenant.id: tenant.link_shares for tenant in tenants},
        )
        most = MAX_QUEUES - len(self.links.outlets[1:])
        if len(tenants) > most:
            raise ValueError(f"enforce.htb takes at most {most:,} tenants, not {len(tenants):,}")
        self._last: tuple[Reservation, Commitment] | None = None
        self._previous_ids = pool.renames.previous_ids
        self._expected_mbps = np.array([tenant.first_forecast_mbps for tenant in tenants], dtype=float)
        self._limits = np.array([tenant.most_usable_mbps for tenant in tenants], dtype=float)
        self._max_mbps = np.minimum([tenant.most_believed_mbps for tenant in tenants], self._limits)
        self._floors = _floors(htb, pool, self.links)

    def commitment(self, reservation: Reservation) -> Commitment:
        """The same reservation gives the very same commitment, by which the shaper knows a recheck."""
        if not self._last or self._last[0] is not reservation:
            self._last = reservation, self._commitment(reservation)
        return self._last[1]

    def _commitment(self, reservation: Reservation) -> Commitment:
        """Just after a reload the reservation may be one for other tenants or links, or for a faster interface.

        A tenant that came has no promise yet, and rates shrink to fit.
        """
        tenants, links = tuple(self.interface.prefixes), self.links
        aligned, sold = Alignment(reservation.tenants, tenants), float(reservation.rates_mbps.sum())
        scale = links.mbps[0] / max(links.mbps[0], sold)
        rates = links.fitted(np.minimum(scale * aligned(reservation.rates_mbps, 0), self._limits), links.mbps)
        forecast = aligned(reservation.mean_mbps)
        return Commitment(
            period=str(reservation.summary.period),
            links=links,
            floors=self._floors,
            tenants=tenants,
            previous_ids=self._previous_ids,
            portions=aligned(reservation.portions, 0),
            rates=rates,
            forecast=np.where(np.isnan(forecast), self._expected_mbps, forecast),
            expected=self._expected_mbps,
            max_mbps=self._max_mbps,
            limits=self._limits,
            booked=aligned(reservation.mean_mbps * (reservation.basis == Basis.BOOKED), 0),
        )

    def needed(self, reservation: Reservation) -> list[str]:
        """The tc commands that would put its committed rates into effect now."""
        return needed(self.interface, self.commitment(reservation))


def _parsed(prefixes: Sequence[str]) -> list[Prefix]:
    return list(dict.fromkeys(map(parse_prefix, prefixes)))


def _floors(htb: Htb, pool: PoolSettings, links: LinkTree) -> Array:
    """What best effort keeps. By default that is what can never be sold of the interface, or a share of each link."""
    link_mbps = float(links.mbps[0])
    if htb.best_effort_mbps is not None:
        return links.mbps * (htb.best_effort_mbps / link_mbps)
    tops = [links.mbps[index] for index, path in enumerate(links.paths) if len(path) == 2]
    floors = _BEST_EFFORT_SHARE * links.mbps
    floors[0] = max(floors[0], link_mbps - (sum(tops) or pool.pool.capacity_mbps or link_mbps))
    return floors


class HtbEnforcer:
    """Owns the `Shaper` and the thread that it works on. It lasts for a term, so a reload interrupts nothing."""

    def __init__(
        self, interval_seconds: float, take_sample: Callable[[ShaperSample], None], leading: Callable[[], bool]
    ) -> None:
        self.outage = Outage(log, "regulating by htb")
        self._interval = interval_seconds
        self._take_sample = take_sample
        self._leading = leading
        self._shaper = Shaper(interval_seconds)
        self._worker = Worker("shaping")
        self._shaping = False
        self._switched_off = asyncio.Event()

    @property
    def state(self) -> ShaperState | None:
        return None if self.outage.reason else self._shaper.state

    def configure(self, interface: ShapedInterface | None) -> Enforcer | None:
        """Returns what a runner is to call with each reservation."""
        self._shaping = interface is not None and not interface.settings.dry_run
        if not self._shaping:
            self._switched_off.set()
        if interface is None:
            return None
        act = self._shape if self._shaping else _rehearse

        async def apply(reservation: Reservation) -> None:
            await self._worker.run(lambda: act(interface, reservation), _LIMIT_SECONDS)

        recheck = interface.settings.recheck.total_seconds() if self._shaping else None
        return Enforcer(NAME, apply, ahead=False, expires=False, recheck_seconds=recheck)

    async def regulate(self) -> None:
        """Until cancelled, and then leave the committed rates."""
        clock = asyncio.get_running_loop().time
        try:
            while True:
                began = clock()
                self._switched_off.clear()
                self._note(await attempt(self._pass(), Exception))
                # A pass that ran late is not made up for: a very short interval would be mostly noise.
                await at_most(max(began + self._interval - clock(), self._interval / 2), self._switched_off.wait())
        finally:
            if self._shaping or self._shaper.active:
                error = await attempt(self._worker.run(self._shaper.stop, _STOP_SECONDS), Exception)
                if error:  # a stop that works does not show that regulating would
                    self.outage.failed(error)

    async def _pass(self) -> None:
        if not self._shaper.active:
            return
        if not self._shaping:
            await self._worker.run(self._shaper.stop, _STOP_SECONDS)
            return
        if not self._leading():
            raise UserError(NOT_SURE_TO_LEAD)  # the guard hears nothing, and soon ends any probe
        sample = await self._worker.run(self._shaper.measure, _LIMIT_SECONDS)
        if sample:
            self._take_sample(sample)
        if self._leading():
            await self._worker.run(self._shaper.adjust, _LIMIT_SECONDS)

    def _note(self, error: Exception | None) -> None:
        if error:
            self.outage.failed(error)
        else:
            self.outage.worked()

    def _shape(self, shaped: ShapedInterface, reservation: Reservation) -> None:
        self._shaper.apply(shaped.interface, shaped.commitment(reservation))


def _rehearse(shaped: ShapedInterface, reservation: Reservation) -> None:
    for command in shaped.needed(reservation):
        log.info("dry run: %s", spelled(command))
