"""`bandmarket status`: what the ledger holds, and what the running controller says of itself."""

import http.client
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import msgspec

from bandmarket_protocol.bookings import Booking
from bandmarket_runtime.addresses import Address
from controller.config import Config
from controller.ledger.store import existing_ledger
from controller.model.bookings import Bookings
from controller.model.period import iso, utc_now
from controller.model.reservation import Reservation

_BOOKINGS_SHOWN = 10


@dataclass(frozen=True)
class Status:
    pool: str
    controller: str
    now: datetime
    latest: Reservation | None
    bookings: list[Booking]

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
        }

    def describe(self) -> str:
        lines = [f"pool         {self.pool}", f"controller   {self.controller}"]
        if self.latest is None:
            return "\n".join([*lines, "reservation  none yet", *self._booking_lines()])
        summary = self.latest.summary
        end = iso(summary.period.end)
        bases = [f"{count:,} {basis}" for basis, count in self.latest.tenants_by_basis().items() if count]
        lines += [
            f"reservation  {summary.sentence()}",
            f"in force     until {end}" if self.in_force else f"expired      at {end}",
            f"tenants      {self.latest.answered.sum():,} of {len(self.latest.tenants):,} answered",
            f"forecasts    {', '.join(bases)}",
        ]
        return "\n".join(lines + self._booking_lines())

    def _booking_lines(self) -> list[str]:
        lines = [
            f"booking      {each.tenant}: {each.mbps:,.12g} Mbit/s from {iso(each.start)} to {iso(each.end)}"
            for each in self.bookings[:_BOOKINGS_SHOWN]
        ]
        more = len(self.bookings) - len(lines)
        return [*lines, f"booking      and {more:,} later ones, which --json lists"] if more else lines


def read_status(config: Config) -> Status:
    now = utc_now()
    with existing_ledger(config.ledger, config.pool.name) as ledger:
        latest = ledger.current(now)
        bookings = Bookings(config, ledger.bookings()).open((tenant.id for tenant in config.tenants), now)
    return Status(config.pool.name, _ask_controller(Address.parse(config.http.listen)), now, latest, bookings)


def _ask_controller(address: Address) -> str:
    # A controller that listens on every address is reached on loopback.
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(address.host, address.host)
    connection = http.client.HTTPConnection(host, address.port, timeout=2)
    try:
        connection.request("GET", "/readyz")
        response = connection.getresponse()
        problems = "; ".join(response.read(1000).decode(errors="replace").splitlines())
        return "ready" if response.status == http.client.OK else f"not ready: {problems}"
    except (OSError, http.client.HTTPException):
        return f"not answering on {address}"
    finally:
        connection.close()
