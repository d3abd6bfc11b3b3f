"""A period's reservation: what the ledger stores, and the forms in which others see it. `rules` makes one.

    Reservation
      ├── summary: Summary             how the round went; small, so that a long history is quick to read
      │     └── total: LinkReservation     all tenants together, as if on one link
      ├── links: LinkReservation, ...  K and the prices on each link. In a pool of one link, that is the total itself
      └── portions, prices, ...        an entry for each tenant

With several links the total is not their sum, since a tenant's traffic crosses several and is pooled differently on
each. It is for showing the pool as a whole, and nothing is reserved or charged by it.

A reservation never changes. Once demand is measured, `score` says how it turned out, and the ledger stores that.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from bandmarket_protocol.messages import Billing, Grant, Status
from bandmarket_runtime.arrays import Array, Indices, Mask
from controller.model.demand import Delivery, Demand
from controller.model.period import Period, iso
from controller.model.plans import Plans
from controller.model.roster import Renames
from controller.model.standing import LastAnswers
from forecasting.forecast import Basis
from pricing.crossing import EVERYONE, Crossing, sum_along_routes

LINK_FIGURES = (
    "reserved_mbps", "scarcity_price", "theta", "unit_cost", "capacity_mbps", "forecast_mbps", "realised_mbps",
)  # fmt: skip
PLAN_FIELDS = ("limit_mbps", "prefixes")
_VIOLATION_TOLERANCE = 1e-6  # of the reservation: demand that exceeds it by less does so only by rounding

ENOUGH_HEARD = 0.95
"""A round that heard less than this share is not `converged`, whatever it proved of those who did answer."""

# The order stays as it is, since a webhook's body must be the same whichever version sends it.
_JSON_FIELDS = (
    "status", "method", "reserved_mbps", "unpooled_mbps", "theta", "gap", "exchanges", "round_seconds", "reason",
    "fence", "scarcity_price", "forecast_mbps", "realised_mbps", "undelivered_mbps", "short_tenants", "unit_cost",
    "currency", "online_tenants", "heard_tenants", "heard_share",
)  # fmt: skip

BASIS_NAMES = np.array([basis.name.lower() for basis in Basis])


@dataclass(frozen=True, eq=False, kw_only=True)
class LinkReservation:
    """What was reserved on one link in one period, and at what price."""

    id: str
    reserved_mbps: float
    scarcity_price: float
    """λ, charged per Mbit/s on top of the unit cost while the capacity binds. It is also what one more Mbit/s of
    capacity would have been worth in this period."""
    theta: float
    unit_cost: float
    """β, the list price of 1 Mbit/s for this period."""
    capacity_mbps: float | None
    forecast_mbps: float
    """μᵀx, the guaranteed demand that was expected."""
    realised_mbps: float | None = None
    """The guaranteed demand that came, once any of it has been measured. Throttled demand counts as estimated."""
    crossing: Crossing = EVERYONE
    """As the routes were when the period was committed. Its rows are those of the reservation's tenants."""
    named: bool = True
    """Whether it is a `[[link]]` of the operator's. A pool's total is not, and has the pool's name."""

    @property
    def violated(self) -> bool | None:
        """Whether the guaranteed demand that came exceeded the reservation. None while none of it is measured."""
        return None if self.realised_mbps is None else bool(violated(self.realised_mbps, self.reserved_mbps))

    def to_json(self) -> dict[str, Any]:
        return {"id": self.id} | {name: getattr(self, name) for name in LINK_FIGURES}


def violated(realised_mbps: Array | float, reserved_mbps: Array | float) -> Mask:
    """For one period, or for many at once."""
    return np.asarray(realised_mbps > reserved_mbps * (1 + _VIOLATION_TOLERANCE))


@dataclass(frozen=True)
class Hearing:
    online_tenants: int
    """Those whose agent was online at any time in the round."""
    heard_tenants: int
    """Of those, the ones whose agent replied in time."""
    heard_share: float
    """1, less the unheard ones' share of the cost of guaranteeing everything."""

    @classmethod
    def of(cls, online: Mask, heard: Mask, cost_shares: Array) -> Self:
        unheard_share = float(cost_shares[online & ~heard].sum())
        return cls(int(np.count_nonzero(online | heard)), int(np.count_nonzero(heard)), max(1 - unheard_share, 0.0))

    @property
    def enough(self) -> bool:
        return self.heard_share >= ENOUGH_HEARD

    @property
    def percent(self) -> int:
        """Rounded down, so that a share which is not enough never reads as 95%."""
        return math.floor(round(100 * self.heard_share, 9))


@dataclass(frozen=True, eq=False, kw_only=True)
class Summary:
    """Everything about a reservation but its links and its tenants."""

    pool: str
    period: Period
    status: Status
    reason: str
    method: str
    total: LinkReservation
    """With several links, its two prices are such that, times its K, they give the whole network's cost and rent."""
    unpooled_mbps: float
    """What the tenants would have reserved, each by itself."""
    undelivered_mbps: float | None = None
    """How much of the demand that came was promised to throttled tenants, and not delivered."""
    short_tenants: int | None = None
    currency: str | None = None
    epsilon: float
    gap: float | None
    """None when nothing was proven."""
    gaps: tuple[float | None, ...]
    step: float
    exchanges: int
    round_seconds: float
    online_tenants: int | None = None
    heard_tenants: int | None = None
    heard_share: float | None = None
    """These three are the round's `Hearing`. They are None in a period from before ledger schema 0007."""
    committed_at: datetime
    fence: int
    """The fencing number of the leader that committed it."""

    @property
    def saving(self) -> float:
        """The share of the unpooled reservation that pooling saves."""
        return max(1 - self.total.reserved_mbps / self.unpooled_mbps, 0.0) if self.unpooled_mbps else 0.0

    @property
    def hearing(self) -> Hearing | None:
        """None if it was not recorded, or if there was nobody online to hear."""
        if not self.online_tenants or self.heard_tenants is None or self.heard_share is None:
            return None
        return Hearing(self.online_tenants, self.heard_tenants, self.heard_share)

    @property
    def heard_too_few(self) -> bool:
        return self.hearing is not None and not self.hearing.enough

    def to_json(self) -> dict[str, Any]:
        figures = vars(self) | self.total.to_json()
        times = {"period_start": iso(self.period.start), "period_end": iso(self.period.end)}
        return {"pool": self.pool} | times | {name: figures[name] for name in _JSON_FIELDS}

    def sentence(self) -> str:
        gap = "none" if self.gap is None else f"{self.gap:.1e}"
        heard = f", {self.hearing.percent}% heard" if self.hearing else ""
        return (
            f"{self.period} {self.status}: reserved {self.total.reserved_mbps:,.1f} Mbit/s,"
            f" {self.saving:.0%} below unpooled, gap {gap}, {self.round_seconds:.2f} s{heard}; {self.reason}"
        )


class Score(NamedTuple):
    """What a finished period adds to the counters. The ledger stores these figures in this order."""

    scored: float = 0
    violated: float = 0
    short: float = 0
    undelivered_mbit: float = 0

    @classmethod
    def of(cls, summary: Summary) -> Self:
        return cls(
            scored=int(summary.total.violated is not None),
            violated=int(bool(summary.total.violated)),
            short=int(bool(summary.short_tenants)),
            undelivered_mbit=(summary.undelivered_mbps or 0) * summary.period.length.total_seconds(),
        )

    def at_least(self, other: Self) -> Self:
        return type(self)(*map(max, self, other))

    def beyond(self, other: Self) -> Self:
        return type(self)(*(max(own - theirs, 0) for own, theirs in zip(self, other, strict=True)))


def proven(gap: float) -> float | None:
    """A gap as a summary holds it: an infinite one proves nothing."""
    return gap if math.isfinite(gap) else None


@dataclass(frozen=True, eq=False, kw_only=True)
class Reservation:
    """What was committed for one period. Each array has an entry for each of `tenants`, in that order."""

    summary: Summary
    links: tuple[LinkReservation, ...]
    tenants: tuple[str, ...]
    portions: Array
    prices: Array
    list_prices: Array
    """The part of each price that pays for the reservation. The rest is scarcity rent."""
    monthly_fees: Array
    """As configured when the period was committed."""
    plans: Plans | None = None
    """Likewise. None in a period from before ledger schema 0010."""
    last_answers: LastAnswers | None = None
    mean_mbps: Array
    sd_mbps: Array
    silent_periods: Array
    """Periods since each tenant last answered: 0 if it did in this one, infinite if it never has."""
    basis: Array
    """What each tenant's forecast rested on, as a `Basis`."""
    rates_mbps: Array
    """Each tenant's part of K; see `committed_rates`."""
    ids_at_commit: tuple[str, ...] | None = None
    """What `tenants` were when it was committed, if any has been renamed since."""
    from_schema_0001: bool = False
    """Whether it was committed by the release that had that schema."""
    before_schema_0009: bool = False
    """Whether it was committed by a version whose JSON had no `links`."""

    def renamed(self, renames: Renames) -> "Reservation":
        tenants = renames.apply(self.tenants)
        if tenants == self.tenants:
            return self
        return replace(self, tenants=tenants, ids_at_commit=self.ids_at_commit or self.tenants)

    @property
    def named_links(self) -> tuple[LinkReservation, ...]:
        """The links to show and to store one by one. An operator who named none sees only the pool."""
        return tuple(link for link in self.links if link.named)

    @cached_property
    def route_list_prices(self) -> Array:
        """Each tenant's list price for 1 Mbit/s along its whole route."""
        return self._along_routes(link.unit_cost * link.crossing.shares_or_one for link in self.links)

    @cached_property
    def answered(self) -> Mask:
        answered: Mask = self.silent_periods == 0
        return answered

    @cached_property
    def position(self) -> dict[str, int]:
        return {tenant: row for row, tenant in enumerate(self.tenants)}

    @cached_property
    def charges(self) -> Array:
        return self.prices * self.portions + 0.0  # no negative zero

    @cached_property
    def cost_alone(self) -> Array:
        """What each tenant would have paid to reserve its portion by itself, on every link of its route."""

        def cost_on(link: LinkReservation) -> Array:
            alone_mbps = link.crossing.carried(self.mean_mbps) + link.theta * link.crossing.carried(self.sd_mbps)
            if self.plans:  # the link's θ may be above the pool's, which `sd_mbps` was narrowed for
                alone_mbps = np.minimum(alone_mbps, link.crossing.carried(self.plans.most_mbps))
            return link.unit_cost * (self.portions[link.crossing.tenants] * alone_mbps)

        return self._along_routes(map(cost_on, self.links))

    def _along_routes(self, per_link: Iterable[Array | float]) -> Array:
        return sum_along_routes(len(self.tenants), (link.crossing for link in self.links), per_link)

    def tenants_by_basis(self) -> dict[str, int]:
        counts = np.bincount(self.basis.astype(int), minlength=len(BASIS_NAMES))
        return dict(zip(BASIS_NAMES.tolist(), counts.tolist(), strict=True))

    def with_realised(self, demand: Demand) -> "Reservation":
        """With the total's `realised_mbps` filled in from the period's mean demand, and no ledger asked."""
        total = replace(self.summary.total, realised_mbps=self._guaranteed(self.delivery(demand).demand))
        return replace(self, summary=replace(self.summary, total=total), links=self.named_links or (total,))

    def delivery(self, demand: Demand) -> Delivery:
        """What the tenants wanted, were promised and received, given what was measured in this period."""
        return self._delivery(demand.onto(self.tenants))

    def score(self, demand: Demand, *, peak: bool) -> tuple[float | None, Delivery, list[float | None]]:
        """The total's `realised_mbps`, the `delivery`, and what was realised on each of `named_links`."""
        demand = demand.onto(self.tenants)
        delivery = self._delivery(demand)
        mbps = demand.estimated_mbps(self.mean_mbps, peak=True) if peak else delivery.demand
        return self._guaranteed(mbps), delivery, [self._guaranteed(mbps, link.crossing) for link in self.named_links]

    def _guaranteed(self, mbps: Array, crossing: Crossing = EVERYONE) -> float | None:
        """Σ xᵢDᵢ on one link. A tenant that was not measured counts with its forecast."""
        rows = crossing.tenants
        mbps = self._usable(mbps)[rows]
        if np.isnan(mbps).all():
            return None
        return float(crossing.carried(self.portions) @ np.where(np.isnan(mbps), self.mean_mbps[rows], mbps))

    def promised(self, demand_mbps: Array) -> Array:
        """Each tenant's portion of its demand. What it wants beyond its limit was never sold to it."""
        return self.portions * self._usable(demand_mbps)

    def _usable(self, mbps: Array) -> Array:
        return np.minimum(mbps, self.plans.most_mbps) if self.plans else mbps

    def _delivery(self, demand: Demand) -> Delivery:
        """The demand must follow `tenants`."""
        mbps = demand.estimated_mbps(self.mean_mbps, peak=False)
        return Delivery(
            demand=mbps,
            known=demand.known,
            promised=self.promised(mbps),
            delivered=demand.delivered,
            throttled=demand.throttled,
        )

    def grant(self, rows: Indices, timezone: str) -> Grant:
        measured = self.basis[rows] != Basis.NO_HISTORY
        return Grant(
            period_start=self.summary.period.start,
            expires_at=self.summary.period.end,
            status=self.summary.status,
            fence=self.summary.fence,
            tenants=[self.tenants[row] for row in rows.tolist()],
            portions=self.portions[rows].tolist(),
            rates_mbps=self.rates_mbps[rows].tolist(),
            prices=self.prices[rows].tolist(),
            charges=self.charges[rows].tolist(),
            answered=self.answered[rows].tolist(),
            measured=None if measured.all() else measured.tolist(),
            billing=billing_of(self.summary.period, self.route_list_prices[rows], self.summary.currency, timezone),
            monthly_fees=self.monthly_fees[rows].tolist() if self.monthly_fees[rows].any() else None,
        )

    def to_json(self) -> dict[str, Any]:
        columns = {
            "portion": self.portions,
            "price": self.prices,
            "charge": self.charges,
            "mean_mbps": self.mean_mbps,
            "sd_mbps": self.sd_mbps,
            "answered": self.answered,
            "rate_mbps": self.rates_mbps,
            "basis": BASIS_NAMES[self.basis.astype(int)],
        }
        unknown = (None,) * len(self.tenants)
        plans = (self.plans.limits_mbps, map(list, self.plans.prefixes)) if self.plans else (unknown, unknown)
        rows = zip(self.tenants, *(column.tolist() for column in columns.values()), *plans, strict=True)
        keys = ("id", *columns, *PLAN_FIELDS)
        return self.summary.to_json() | {
            "links": [link.to_json() for link in self.links],
            "tenants": [dict(zip(keys, row, strict=True)) for row in rows],
        }


def billing_of(period: Period, list_prices: Array, currency: str | None, timezone: str) -> Billing:
    """What an agent is told with each quote and grant. It has one list price, the highest of its tenants'."""
    return Billing(
        period_start=period.start,
        period_seconds=period.length.total_seconds(),
        list_price=float(list_prices.max()),
        currency=currency,
        timezone=timezone,
    )


class RecentReservations:
    """The reservations that agents and enforcers must know of: the last one committed, and the one just before it.

    The cycle adds to it; the gateway and the enforcers read it. Only consecutive periods are kept, so after a step of
    the clock everyone is told anew.
    """

    def __init__(self) -> None:
        self._kept: tuple[Reservation, ...] = ()

    def __iter__(self) -> Iterator[Reservation]:
        """Oldest first."""
        return iter(self._kept)

    @property
    def latest(self) -> Reservation | None:
        return self._kept[-1] if self._kept else None

    def of(self, period: Period) -> Reservation | None:
        return next((kept for kept in self._kept if kept.summary.period == period), None)

    def rename(self, renames: Renames) -> None:
        self._kept = tuple(kept.renamed(renames) for kept in self._kept)

    def add(self, reservation: Reservation) -> None:
        before = self.of(reservation.summary.period.shifted(-1))
        self._kept = (before, reservation) if before else (reservation,)


def committed_rates(portions: Array, mean_mbps: Array, sd_mbps: Array, reserved_mbps: float) -> Array:
    """K divided among the tenants: each gets x·μ, and a share of the margin in proportion to its x·σ."""
    expected, spread = portions * mean_mbps, portions * sd_mbps
    margin = max(reserved_mbps - float(expected.sum()), 0)
    return expected + margin * spread / spread.sum() if spread.any() else expected
