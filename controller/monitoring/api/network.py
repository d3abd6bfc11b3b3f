"""The documents about a pool's links.

A link that one tenant crosses shows that tenant's demand, and its id may be a customer's name. So whatever is said of a
single link counts as tenants' data, and only `overview` is open to all.
"""

from bandmarket_protocol.money import per_month
from controller.config import Config
from controller.model.period import iso
from controller.model.reservation import LinkReservation, Reservation
from controller.monitoring.api.documents import Document
from controller.monitoring.links import configured, fill, is_at_cap, is_scarce, scarcest_first


def overview(config: Config, latest: Reservation | None) -> Document | None:
    if not config.named_links:
        return None
    scarce = list_price = None
    if latest and latest.named_links:
        scarce = sum(map(is_scarce, configured(config, latest)))
        if latest.summary.currency == config.pool.currency:
            list_price = per_month(latest.summary.total.unit_cost, latest.summary.period.length)
    return {"links": len(config.named_links), "scarce_links": scarce, "list_price_per_mbps_month": list_price}


def listing(config: Config, latest: Reservation | None, finished: Reservation | None) -> Document:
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


def route(config: Config, tenant: str) -> list[Document]:
    """As configured now. It has none of the links' figures, which tell of other tenants."""
    if not config.named_links:
        return []
    shares = next((each.link_shares for each in config.tenants if each.id == tenant), {})
    return [{"link": link, "share": share} for link, share in shares.items()]


def _figures(link: LinkReservation, reservation: Reservation, max_scarcity: float) -> Document:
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


def _outcome(link: LinkReservation | None) -> Document:
    return {"realised_mbps": link.realised_mbps if link else None, "violated": link.violated if link else None}
