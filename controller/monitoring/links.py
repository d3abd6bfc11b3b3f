"""Which links are shown, and how full and how scarce each is.

The API, the metrics, the notices and `bandmarket status` all judge by these, so they cannot disagree.
"""

from collections.abc import Iterable

from bandmarket_protocol.money import per_month
from controller.config import Config
from controller.model.reservation import LinkReservation, Reservation, Summary

_FULL = 0.999  # of the capacity


def configured(config: Config, reservation: Reservation | None) -> list[LinkReservation]:
    """The links to show one by one: those that the operator named, and that no reload has removed since."""
    ids = {link.id for link in config.named_links}
    return [link for link in reservation.named_links if link.id in ids] if reservation else []


def fill(link: LinkReservation) -> float | None:
    return link.reserved_mbps / link.capacity_mbps if link.capacity_mbps else None


def is_scarce(link: LinkReservation) -> bool:
    """A link that is overbooked, or shared by standing orders at the list price, is full with no scarcity price."""
    return link.scarcity_price > 0 or (fill(link) or 0) >= _FULL


def is_at_cap(link: LinkReservation, max_scarcity: float) -> bool:
    cap = link.unit_cost * max_scarcity
    return link.scarcity_price > 0 and link.scarcity_price >= cap * (1 - 1e-6)


def scarcest_first(links: Iterable[LinkReservation]) -> list[LinkReservation]:
    """By what more capacity is worth, and then by fill."""
    return sorted(links, key=lambda link: (-link.scarcity_price, -(fill(link) or 0), link.id))


def price_per_mbps_month(summary: Summary) -> float:
    """The list price plus the scarcity price. With several links, it is the mean over all routes."""
    return per_month(summary.total.unit_cost + summary.total.scarcity_price, summary.period.length)
