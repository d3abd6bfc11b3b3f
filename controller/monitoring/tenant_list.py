"""The API's list of tenants: searched, sorted and cut to one page. It takes linear time, so it runs in a thread.

The rows are the tenants configured now. One that the latest reservation does not cover has no figures yet.
What each wanted and received is of an earlier period: the last one that is over.

Every field is sorted as an array of numbers in the roster's order, and only the rows of the page become dicts. A page
that refreshes asks the same again and again, so the arrays of the last roster and reservation are cached.
"""

import dataclasses
import functools
import math
from dataclasses import dataclass

import numpy as np

from bandmarket_runtime.arrays import Array, Indices
from controller.billing.history import tenant_delivery
from controller.model.demand import Delivery
from controller.model.period import iso
from controller.model.reservation import BASIS_NAMES, Reservation
from controller.model.roster import Roster, realign
from controller.monitoring.documents import Document
from controller.monitoring.snapshot import Snapshot

# The API's name for each of a reservation's columns.
_FIGURES = {
    "portion": "portions",
    "rate_mbps": "rates_mbps",
    "price": "prices",
    "charge": "charges",
    "answered": "answered",
    "basis": "basis",
}
# The same for a record of delivery.
_DELIVERY = {
    "demand_mbps": "demand",
    "demand_known": "known",
    "promised_mbps": "promised",
    "delivered_mbps": "delivered",
    "throttled": "throttled",
    "short": "short",
}
FIELDS = ("id", "agent", "agent_online", *_FIGURES, *_DELIVERY)

Finished = tuple[Reservation, Delivery | None]
"""The last period that is over, with its record of delivery if anything was measured."""


@dataclass(frozen=True, kw_only=True)
class Query:
    search: str
    sort: str
    descending: bool
    offset: int
    limit: int


def listing(snapshot: Snapshot, query: Query, finished: Finished | None) -> Document:
    roster, latest = snapshot.roster, snapshot.latest
    figures = _figures(roster, latest)
    rows = _matching(roster, query.search)
    if query.sort in _DELIVERY:
        keys = _delivery_keys(roster, finished, query.sort)[rows]
    elif query.sort in figures:
        keys = figures[query.sort][rows]
    else:
        keys = _keys(snapshot, query.sort)[rows]
    rows = rows[np.argsort(-keys if query.descending else keys, kind="stable")]  # NaN goes last either way
    page = rows[query.offset :][: query.limit].tolist()
    return {
        "period_start": iso(latest.summary.period.start) if latest else None,
        "delivery_period_start": iso(finished[0].summary.period.start) if finished else None,
        "currency": latest.summary.currency if latest else None,
        "total": len(roster.tenants),
        "matching": len(rows),
        "tenants": [_tenant(snapshot, figures, row) | _delivery(finished, roster.tenants[row]) for row in page],
    }


@functools.lru_cache(maxsize=1)
def _figures(roster: Roster, latest: Reservation | None) -> dict[str, Array]:
    """Each column in the roster's order, with NaN where there is no figure."""
    if latest is None:
        return dict.fromkeys(_FIGURES, np.full(len(roster.tenants), np.nan))
    rows = realign(np.arange(len(latest.tenants), dtype=float), latest.tenants, roster.tenants, -1).astype(np.intp)
    # A tenant that the reservation lacks has row -1, which is the NaN at the end.
    return {field: np.append(getattr(latest, column), np.nan)[rows] for field, column in _FIGURES.items()}


def _matching(roster: Roster, search: str) -> Indices:
    """The rows whose id or agent contains `search`, ordered by id."""
    wanted, ids, agents = search.casefold(), roster.tenants, roster.agent_of
    found = [
        wanted in tenant.casefold() or wanted in (agent or "").casefold()
        for tenant, agent in zip(ids, agents, strict=True)
    ]
    rows = np.flatnonzero(found)
    return rows[np.argsort(_ranks(ids)[rows], kind="stable")]


def _keys(snapshot: Snapshot, field: str) -> Array:
    """Numbers that sort like a field which is not a figure."""
    roster = snapshot.roster
    if field == "agent_online":
        return np.array([agent in snapshot.online for agent in roster.agent_of], dtype=float)
    return _ranks(roster.tenants if field == "id" else roster.agent_of)


def _delivery_keys(roster: Roster, finished: Finished | None, field: str) -> Array:
    """In the roster's order, with NaN for a tenant that was not measured."""
    reservation, delivery = finished or (None, None)
    if reservation is None or delivery is None:
        return np.full(len(roster.tenants), np.nan)
    keys = np.where(np.isnan(delivery.demand), np.nan, getattr(delivery, _DELIVERY[field]))
    return realign(keys, reservation.tenants, roster.tenants)


@functools.lru_cache(maxsize=2)
def _ranks(names: tuple[str | None, ...]) -> Array:
    """Each name's place in the alphabet, ignoring case."""
    folded = [(name or "").casefold() for name in names]
    place = {name: rank for rank, name in enumerate(sorted(folded))}
    return np.array([place[name] for name in folded], dtype=float)


def _tenant(snapshot: Snapshot, figures: dict[str, Array], row: int) -> Document:
    agent = snapshot.roster.agent_of[row]
    known = {"id": snapshot.roster.tenants[row], "agent": agent, "agent_online": agent in snapshot.online}
    values = {field: float(column[row]) for field, column in figures.items()}
    if math.isnan(values["portion"]):
        return known | dict.fromkeys(values)
    return known | values | {"answered": bool(values["answered"]), "basis": str(BASIS_NAMES[int(values["basis"])])}


def _delivery(finished: Finished | None, tenant: str) -> Document:
    reservation, delivery = finished or (None, None)
    if reservation is None or tenant not in reservation.position:
        return dict.fromkeys(_DELIVERY)
    return dataclasses.asdict(tenant_delivery(delivery, reservation.position[tenant], over=True))
