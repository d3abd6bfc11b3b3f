"""Bookings: what may be booked, and what a booking does to a forecast. `controller.bookings` stores and answers."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
from msgspec import structs

from bandmarket_protocol.messages import Booking, BookingRequest, check_booking_id
from bandmarket_runtime.arrays import Array, Indices
from controller.model.period import Period, from_ms, iso, to_ms
from controller.model.settings import PoolSettings
from forecasting.forecast import Basis, Forecast

LONGEST = timedelta(days=7)
FURTHEST = timedelta(days=366)
MOST_OPEN = 50  # for each tenant

_MOST_KEPT = 20  # of a tenant's bookings that are over, and again of those that were cancelled before they began
_HEADROOM = 1.1  # times a booked tenant's latest demand; its deviation was learnt on far less traffic


class RefusedError(Exception):
    """The message is the reason that the agent is given."""


class Bookings:
    """One pool's bookings in memory, and the operator's bounds on them.

    `by_tenant` keeps the rates as they were booked. Everything else gives them capped at today's bounds, so a bound
    that is lowered and raised again loses nothing. Its values are replaced and never changed, since threads read them.
    """

    def __init__(self, settings: PoolSettings, bookings: Iterable[Booking] = ()) -> None:
        self.by_tenant: dict[str, tuple[Booking, ...]] = {}
        self.configure(settings)
        self.load(bookings)

    def configure(self, settings: PoolSettings) -> None:
        self._length = settings.schedule.period
        limits = zip(settings.tenants, settings.route_limits_mbps(), strict=True)
        self._bounds = {tenant.id: min(tenant.most_booked_mbps, limit) for tenant, limit in limits}
        self._current_id = settings.renames.current_id
        self.load([booking for own in self.by_tenant.values() for booking in own])

    def load(self, bookings: Iterable[Booking]) -> None:
        grouped = defaultdict(list)
        for booking in bookings:
            tenant = self._current_id.get(booking.tenant, booking.tenant)  # a renamed tenant keeps its bookings
            grouped[tenant].append(structs.replace(booking, tenant=tenant))
        self.by_tenant = {tenant: tuple(own) for tenant, own in grouped.items()}

    def capped(self, booking: Booking) -> Booking:
        return structs.replace(booking, mbps=min(booking.mbps, self._bounds.get(booking.tenant, 0.0)))

    def open(self, tenants: Iterable[str], now: datetime) -> list[Booking]:
        """Those that are running or lie ahead, soonest first."""
        found = [self.capped(each) for tenant in tenants for each in self._of(tenant) if _is_open(each, now)]
        return sorted(found, key=lambda booking: (booking.start, booking.tenant, booking.id))

    def mbps(self, period: Period, tenants: tuple[str, ...]) -> Array:
        """What each tenant has booked for this period, or 0. Of bookings that overlap, the highest counts."""
        booked = np.zeros(len(tenants))
        if not self.by_tenant:
            return booked
        for row, tenant in enumerate(tenants):
            for booking in self._of(tenant):
                if max(booking.start, period.start) < min(booking.end, period.end):
                    booked[row] = max(booked[row], self.capped(booking).mbps)
        return booked

    def mbps_at(self, tenant: str, periods: Indices) -> Array:
        """The same for one tenant, in the periods with these indices."""
        booked = np.zeros(len(periods))
        for booking in self._of(tenant):
            if booking.start < booking.end:
                first = Period.containing(booking.start, self._length).index
                last = Period.containing(booking.end - timedelta.resolution, self._length).index
                booked = np.maximum(booked, self.capped(booking).mbps * ((first <= periods) & (periods <= last)))
        return booked

    def new(self, request: BookingRequest, now: datetime, earliest: datetime) -> Booking:
        """The booking that is asked for, which a repeated request finds already made. Raises RefusedError.

        `earliest` is the start of the first period that has not been priced.
        """
        tenant, name, mbps, end = request.tenant, request.id, request.mbps, request.end
        if tenant is None or name is None or mbps is None or end is None:
            raise RefusedError("a booking needs `tenant`, `id`, `mbps` and `end`")
        try:
            check_booking_id(name)
        except ValueError as error:
            raise RefusedError(str(error)) from None
        if made := self._find(tenant, name):
            if made.cancelled:
                raise RefusedError(f"the booking {name} was cancelled; give the new one another id")
            same_start = request.start is None or to_ms(request.start) == to_ms(made.start)
            if not (same_start and to_ms(end) == to_ms(made.end) and mbps == made.mbps):
                raise RefusedError(f"the id {name} is that of another booking")
            return made

        bound, start = self._bounds[tenant], request.start or earliest
        if bound == 0:
            raise RefusedError(f"the operator allows {tenant!r} no bookings")
        if not 0 < mbps <= bound:
            raise RefusedError(f"{tenant!r} may book above 0 and up to {bound:,.12g} Mbit/s, but not {mbps:,.12g}")
        _check_times(start, end, now, earliest)
        if sum(_is_open(booking, now) for booking in self._of(tenant)) >= MOST_OPEN:
            raise RefusedError(f"{tenant!r} has {MOST_OPEN} bookings, which is the most; cancel one first")
        return Booking(id=name, tenant=tenant, mbps=mbps, start=from_ms(to_ms(start)), end=from_ms(to_ms(end)))

    def cancelled(self, request: BookingRequest, earliest: datetime) -> Booking:
        """The booking without its periods from `earliest` on. Raises RefusedError."""
        booking = self._find(request.tenant or "", request.id or "")
        if booking is None:
            raise RefusedError(f"{request.tenant!r} has no booking {request.id!r}")
        if booking.cancelled:
            return booking
        if booking.end <= earliest:
            raise RefusedError(f"every period of the booking {booking.id} is already committed")
        return structs.replace(booking, end=max(booking.start, earliest), cancelled=True)

    def including(self, booking: Booking, now: datetime) -> tuple[Booking, ...]:
        """Its tenant's bookings with this one, and without the oldest of those that no longer count.

        Some of those stay: late samples are judged by them, and a repeated request must not bring one back.
        """
        own = [*(each for each in self._of(booking.tenant) if each.id != booking.id), booking]
        over = [each for each in own if each.start < each.end <= now]
        void = [each for each in own if each.start == each.end]
        return (*over[-_MOST_KEPT:], *void[-_MOST_KEPT:], *(each for each in own if _is_open(each, now)))

    def _of(self, tenant: str) -> tuple[Booking, ...]:
        return self.by_tenant.get(tenant, ())

    def _find(self, tenant: str, name: str) -> Booking | None:
        return next((booking for booking in self._of(tenant) if booking.id == name), None)


def with_bookings(forecast: Forecast, booked: Array, latest: Array) -> Forecast:
    """Raise the booked tenants' means to their bookings.

    `latest` is the demand that the forecaster was just kept from learning, or 0. A booked tenant's mean follows that
    too. Otherwise one that outgrew its booking would be under-reserved, and a small booking would freeze its charge.
    """
    if not booked.any():
        return forecast
    latest = np.where(booked > 0, latest, 0)
    mean = np.maximum(forecast.mean, np.maximum(booked, latest))
    extra_sd = np.maximum(_HEADROOM * latest - mean, 0) / forecast.theta
    basis = np.where(booked > 0, Basis.BOOKED, forecast.basis)
    diagonal = forecast.diagonal + extra_sd**2
    return replace(forecast, mean=mean, diagonal=diagonal, basis=basis, allowance_variance=extra_sd**2)


def _is_open(booking: Booking, now: datetime) -> bool:
    return booking.end > max(booking.start, now)


def _check_times(start: datetime, end: datetime, now: datetime, earliest: datetime) -> None:
    if end <= now:
        raise RefusedError(f"that is in the past: it is now {iso(now.replace(microsecond=0))}")
    if start < earliest or end <= earliest:
        raise RefusedError(f"the periods before {iso(earliest)} are already committed; start then or later")
    if to_ms(end) <= to_ms(start):
        raise RefusedError("a booking must end after it starts")
    if end - start > LONGEST:
        raise RefusedError(f"a booking lasts at most {LONGEST.days} days")
    if start - now > FURTHEST:
        raise RefusedError(f"a booking starts at most {FURTHEST.days} days ahead")
