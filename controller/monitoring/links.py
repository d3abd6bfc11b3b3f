"""The API's documents about a pool's links. Their fields are a promise: add to them, never change one.

A link that one tenant crosses shows that tenant's demand, and its id may be a customer's name. So whatever is said of a
single link counts as tenants' data, and only `overview` is open to all.
"""

from collections.abc import Iterable
from typing import Any

from bandmarket_protocol.money import per_month
from controller.config import Config
from controller.model.links import LinkReservation
from controller.model.period import iso
from controller.model.reservation import Reservation

_FULL = 0.999


def configured(config: Config, reservation: Reservation | None) -> list[LinkReservation]:
    """A reservation's links, without those that a reload has removed since."""
    ids = {link.id for link in config.links}
    return [link for link in reservation.network if link.id in ids] if reservation else []


def fill(link: LinkReservation) -> float | None:
    return link.reserved_mbps / link.capacity_mbps if link.capacity_mbps else None


def is_scarce(link: LinkReservation) -> bool:
    """A link that is overbooked, or shared by standing orders at the list price, is full with no scarcity price."""
    return link.scarcity_price > 0 or (fill(link) or 0) >= _FULL


def is_at_cap(link: LinkReservation, max_scarcity: float) -> bool:
    return 0 < link.scarcity_price >= link.unit_cost * max_scarcity * (1 - 1e-6)


def violated(link: LinkReservation) -> bool | None:
    return None if link.realised_mbps is None else link.realised_mbps > link.reserved_mbps * (1 + 1e-6)


def scarcest_first(links: Iterable[LinkReservation]) -> list[LinkReservation]:
    """By what more capacity is worth, and then by fill."""
    return sorted(links, key=lambda link: (-link.scarcity_price, -(fill(link) or 0), link.id))


def overview(config: Config, latest: Reservation | None) -> dict[str, Any] | None:
    if not config.links:
        return None
    scarce = list_price = None
    if latest and latest.network:
        scarce = sum(map(is_scarce, configured(config, latest)))
        if latest.summary.currency == config.pool.currency:
            list_price = per_month(latest.summary.unit_cost, latest.summary.period.length)
    return {"links": len(config.links), "scarce_links": scarce, "list_price_per_mbps_month": list_price}


def listing(config: Config, latest: Reservation | None, finished: Reservation | None) -> dict[str, Any]:
    outcomes = {link.id: link for link in configured(config, finished)}
    rows = []
    if latest:
        for link in scarcest_first(configured(config, latest)):
            rows.append(_figures(link, latest, config.pool.max_scarcity) | _outcome(outcomes.get(link.id)))
    return {
        "period_start": iso(latest.summary.period.start) if latest else None,
        "finished_period_start": iso(finished.summary.period.start) if finished else None,
        "currency": latest.summary.currency if latest else None,
        "links": rows,
    }


def route(config: Config, tenant: str) -> list[dict[str, Any]]:
    """As configured now. It has none of the links' figures, which tell of other tenants."""
    if not config.links:
        return []
    shares = next((each.link_shares for each in config.tenants if each.id == tenant), {})
    return [{"link": link, "share": share} for link, share in shares.items()]


def _figures(link: LinkReservation, reservation: Reservation, max_scarcity: float) -> dict[str, Any]:
    length = reservation.summary.period.length
    return {
        "id": link.id,
        "tenants": len(link.crossing.rows(len(reservation.tenants))),
        "reserved_mbps": link.reserved_mbps,
        "capacity_mbps": link.capacity_mbps,
        "forecast_mbps": link.forecast_mbps,
        "theta": link.theta,
        "fill": fill(link),
        "scarce": is_scarce(link),
        "price_at_cap": is_at_cap(link, max_scarcity),
        "list_price_per_mbps_month": per_month(link.unit_cost, length),
        "scarcity_price_per_mbps_month": per_month(link.scarcity_price, length),
    }


def _outcome(link: LinkReservation | None) -> dict[str, Any]:
    return {"realised_mbps": link and link.realised_mbps, "violated": link and violated(link)}
