"""Brings the interface in step with a reservation: read, change what differs, and read back."""

import logging
import threading

from bandmarket_runtime.errors import UserError
from controller.enforcement.htb import kernel
from controller.enforcement.htb.changes import changes
from controller.enforcement.htb.plan import Link, plan
from controller.enforcement.htb.settings import Htb
from controller.enforcement.runner import Enforcer
from controller.model.reservation import Reservation
from controller.model.settings import PoolSettings, parse_prefix
from controller.worker import Worker

_LIMIT_SECONDS = 60.0
_changing = threading.Lock()  # a reload makes a new enforcer while the old one's thread may still be at work

log = logging.getLogger(__name__)


def shaped_link(htb: Htb | None, settings: PoolSettings) -> Link | None:
    if not (htb and settings.pool.link_mbps):
        return None
    prefixes = {tenant.id: [parse_prefix(text) for text in tenant.prefixes] for tenant in settings.tenants}
    return Link(htb, settings.pool.link_mbps, prefixes)


def enforcer(link: Link) -> Enforcer:
    worker, settings = Worker("shaping"), link.settings
    act = _rehearse if settings.dry_run else reconcile

    async def apply(reservation: Reservation) -> None:
        await worker.run(lambda: act(link, reservation), _LIMIT_SECONDS)

    recheck = None if settings.dry_run else settings.recheck.total_seconds()
    return Enforcer("htb", apply, ahead=False, recheck_seconds=recheck)


def needed(link: Link, reservation: Reservation) -> list[str]:
    """The tc commands that would put the reservation into effect now."""
    present = kernel.read(link.settings.interface)
    rates = dict(zip(reservation.tenants, reservation.rates_mbps.tolist(), strict=True))
    return list(changes(link.settings.interface, present, plan(link, rates, present.filters if present else [])))


def reconcile(link: Link, reservation: Reservation) -> None:
    interface = link.settings.interface
    with _changing:
        if commands := needed(link, reservation):
            kernel.run(commands)
            if left := needed(link, reservation):
                raise UserError(f"{interface} does not read back as it was set: it still needs `tc {left[0]}`")
            log.info("shaped %s for %s; changes: %d", interface, reservation.summary.period, len(commands))


def _rehearse(link: Link, reservation: Reservation) -> None:
    for command in needed(link, reservation):
        log.info("dry run: tc %s", command)
