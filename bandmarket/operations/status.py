"""`bandmarket status`: what the ledger holds, and what the running controller says of itself.

The reservation in force and the bookings are read from the ledger, so they are shown even when no controller runs.
Readiness and the notices are asked of the controller over HTTP. One that does not answer is a finding, not an error.
"""

import contextlib
import http.client
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import msgspec

from bandmarket_protocol.messages import Booking
from bandmarket_protocol.money import format_price, per_month
from bandmarket_runtime.endpoints import Address
from bandmarket_runtime.errors import UserError, quoted
from bandmarket_runtime.tables import labelled
from controller.config import Config, Http
from controller.ledger.store import existing_ledger
from controller.model.bookings import Bookings
from controller.model.period import iso, utc_now
from controller.model.reservation import LinkReservation, Reservation, Summary
from controller.monitoring.links import fill, is_scarce, scarcest_first

_BOOKINGS_SHOWN = 10
_LINKS_SHOWN = 10


class _ApiStatus(msgspec.Struct):
    notices: list[dict[str, Any]] = msgspec.field(default_factory=list)  # an older controller has none


@dataclass(frozen=True)
class Status:
    """What `read_status` found. `controller` is how the running controller answered, in words."""

    pool: str
    controller: str
    now: datetime
    latest: Reservation | None
    bookings: list[Booking]
    without_agent: frozenset[str]
    notices: list[dict[str, Any]]
    """As the running controller's API gives them."""

    @property
    def in_force(self) -> bool:
        return self.latest is not None and self.latest.summary.period.end > self.now

    def to_json(self) -> dict[str, Any]:
        latest = self.latest and self.latest.to_json()
        return {
            "pool": self.pool,
            "controller": self.controller,
            "in_force": self.in_force,
            "reservation": latest,
            "bookings": [{"cancelled": False} | msgspec.to_builtins(booking) for booking in self.bookings],
            "notices": self.notices,
        }

    def describe(self) -> str:
        facts = [("pool", self.pool), ("controller", self.controller)]
        if self.latest is None:
            return labelled([*facts, ("reservation", "none yet"), *self._booking_facts()])
        summary = self.latest.summary
        end = iso(summary.period.end)
        bases = [f"{count:,} {basis}" for basis, count in self.latest.tenants_by_basis().items() if count]
        facts += [
            ("reservation", summary.sentence()),
            ("in force", f"until {end}") if self.in_force else ("expired", f"at {end}"),
            ("tenants", self._answers(self.latest)),
            ("forecasts", ", ".join(bases)),
            *_link_facts(self.latest),
            *self._booking_facts(),
            *(("notice", _describe_notice(notice)) for notice in self.notices),
        ]
        return labelled(facts)

    def _booking_facts(self) -> Iterator[tuple[str, str]]:
        for each in self.bookings[:_BOOKINGS_SHOWN]:
            yield "booking", f"{each.tenant}: {each.mbps:,.12g} Mbit/s from {iso(each.start)} to {iso(each.end)}"
        if len(self.bookings) > _BOOKINGS_SHOWN:
            yield "booking", f"and {len(self.bookings) - _BOOKINGS_SHOWN:,} later ones, which --json lists"

    def _answers(self, latest: Reservation) -> str:
        standing = len(self.without_agent.intersection(latest.tenants))
        asked = len(latest.tenants) - standing
        parts = [f"{latest.answered.sum():,} of {asked:,} answered"] if asked else []
        if hearing := latest.summary.hearing:
            parts.append(f"heard {hearing.heard_tenants:,} of {hearing.online_tenants:,} online")
        if standing:
            parts.append(f"{standing:,} on a standing order, with no agent")
        return "; ".join(parts)


def read_status(config: Config) -> Status:
    now = utc_now()
    with existing_ledger(config.ledger, config) as ledger:
        latest = ledger.current(now)
        bookings = Bookings(config, ledger.bookings()).open((tenant.id for tenant in config.tenants), now)
    without_agent = frozenset(tenant.id for tenant in config.tenants if tenant.agent_id is None)
    address = Address.parse(config.http.listen)
    try:
        controller = _readiness(address)
    except (OSError, http.client.HTTPException):
        return Status(config.pool.name, f"not answering on {address}", now, latest, bookings, without_agent, [])
    return Status(config.pool.name, controller, now, latest, bookings, without_agent, _notices(address, config.http))


def _readiness(address: Address) -> str:
    code, body = _get(address, "/readyz", {})
    problems = "; ".join(body[:1000].decode(errors="replace").splitlines())
    return "ready" if code == http.client.OK else f"not ready: {problems}"


def _notices(address: Address, settings: Http) -> list[dict[str, Any]]:
    """Whoever cannot read the token, or has a wrong one, still gets the notices without their tenants."""
    tries: list[dict[str, str]] = [{}]
    with contextlib.suppress(UserError):
        token = settings.token()
        if token:
            tries.insert(0, {"Authorization": f"Bearer {token}"})
    for headers in tries:
        with contextlib.suppress(OSError, ValueError, http.client.HTTPException):
            code, body = _get(address, "/api/v1/status", headers)
            if code == http.client.OK:
                return msgspec.json.decode(body, type=_ApiStatus).notices
    return []


def _get(address: Address, path: str, headers: dict[str, str]) -> tuple[int, bytes]:
    # A controller that listens on every address is reached on loopback.
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(address.host, address.host)
    with contextlib.closing(http.client.HTTPConnection(host, address.port, timeout=2)) as connection:
        connection.request("GET", path, headers=headers)
        response = connection.getresponse()
        return response.status, response.read(2**20)


def _link_facts(reservation: Reservation) -> Iterator[tuple[str, str]]:
    links = scarcest_first(reservation.named_links)
    if links:
        yield "links", f"{sum(map(is_scarce, links)):,} of {len(links):,} scarce"
    for link in links[:_LINKS_SHOWN]:
        yield "link", _describe_link(link, reservation.summary)
    if len(links) > _LINKS_SHOWN:
        yield "link", f"and {len(links) - _LINKS_SHOWN:,} more, which --json lists"


def _describe_link(link: LinkReservation, summary: Summary) -> str:
    reserved = f"{quoted(link.id)}: reserved {link.reserved_mbps:,.1f}"
    if link.capacity_mbps is None:
        return f"{reserved} Mbit/s, with no limit"
    filled = f"{reserved} of {link.capacity_mbps:,.1f} Mbit/s ({fill(link):.0%})"
    if not link.scarcity_price:
        return filled
    worth = format_price(per_month(link.scarcity_price, summary.period.length), summary.currency)
    return f"{filled}; one more is worth {worth} a month"


def _describe_notice(notice: dict[str, Any]) -> str:
    count, names = notice["count"], notice["tenants"] or []
    who = ", ".join(map(quoted, names)) if names else f"{count:,} (their ids need the token)"
    more = f" and {count - len(names):,} more" if 0 < len(names) < count else ""
    title = f"{notice['title']}: {who}{more}" if count else notice["title"]
    return f"{title}. {notice['text']}"
