"""What costs somebody money while nothing is failing: a tenant billed by a guess or let go, a price at its cap, or
an interface on which no tenant's packet matches.

The log, `status`, the page and the metrics all show these same notices.
"""

import logging
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from bandmarket_protocol.money import format_price
from bandmarket_runtime.errors import listed
from bandmarket_shaper.samples import ShaperState
from controller.config import Config
from controller.model.reservation import Reservation
from controller.model.roster import realign
from controller.monitoring import matching
from controller.monitoring.links import is_at_cap, price_per_mbps_month
from forecasting.forecast import Basis

UNMEASURED, UNKNOWN_TO_AGENT, OLD_ID, PRICE_AT_CAP = "unmeasured", "unknown_to_agent", "old_id", "price_at_cap"
LET_GO, NO_MATCH = "let_go", "no_match"

_UNMEASURED_PERIODS = 3  # every new tenant has no history at first

# For each kind about tenants: what is the matter, and what follows from it.
_TEXTS = {
    UNMEASURED: (
        "Billed but never measured",
        "The charge rests on expected_mbps, which is 200 if it was left out. Check that Prometheus or the agent"
        " reports demand under this id. If the tenant was renamed, set its previous_ids.",
    ),
    UNKNOWN_TO_AGENT: (
        "Not known to its agent",
        "The agent is online, but its file lacks this id or the utility fails. The tenant is billed for a standing"
        " order meanwhile. If it was renamed, set its previous_ids.",
    ),
    OLD_ID: ("Renamed, but its agent still uses a previous id", "That works for as long as previous_ids has the id."),
}
_LET_GO_TITLE = "No longer measured, so let go"
_LET_GO_TEXT = (
    "No sample came for {} (forecast.let_go_after), while other tenants were measured. Nothing is reserved, and no"
    " demand is charged, until a sample or a booking arrives. If the tenant has left, remove it from the configuration."
)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Notice:
    """`title` and `text` name no tenant, link or interface, so anyone may read them."""

    kind: str
    title: str
    text: str
    tenants: tuple[str, ...] = ()
    interface: str = ""


class Notices:
    """Owns the notices that stand, and logs each when it begins. The cycle calls `update` after each commit."""

    def __init__(self) -> None:
        self.standing: dict[str, Notice] = {}
        self._tenants: tuple[str, ...] = ()
        self._unmeasured_periods = np.zeros(0)
        self._logged: dict[str, set[str]] = {kind: set() for kind in _TEXTS}
        self._matching = matching.Matching()

    def update(
        self,
        config: Config,
        reservation: Reservation,
        previous: Reservation | None,
        left_out: Collection[str],
        old_ids: Mapping[str, str],
        shaper: ShaperState | None,
    ) -> None:
        """`left_out` are the tenants that their agent does not answer for; `old_ids` those it has an old id for."""
        found = [
            self._about_tenants(UNMEASURED, self._unmeasured(config, reservation), reservation),
            self._about_tenants(UNKNOWN_TO_AGENT, left_out, reservation),
            self._about_tenants(OLD_ID, old_ids, reservation),
            _about_letting_go(config, reservation, previous),
            self._about_the_cap(config, reservation),
            self._about_matching(config, shaper),
        ]
        self.standing = {notice.kind: notice for notice in found if notice}
        # A tenant that answered is logged anew if it is left out again. One whose agent merely reconnects is not.
        self._logged[UNKNOWN_TO_AGENT] = {
            tenant
            for tenant in self._logged[UNKNOWN_TO_AGENT]
            if tenant in reservation.position and not reservation.answered[reservation.position[tenant]]
        }

    def _about_tenants(self, kind: str, names: Collection[str], reservation: Reservation) -> Notice | None:
        tenants = tuple(sorted(name for name in names if name in reservation.position))
        title, text = _TEXTS[kind]
        news = [tenant for tenant in tenants if tenant not in self._logged[kind]]
        if news:
            level = logging.INFO if kind == OLD_ID else logging.WARNING
            log.log(level, "%s: %s. %s", title, listed(news, 100), text)
            self._logged[kind].update(news)
        return Notice(kind, title, text, tenants) if tenants else None

    def _about_the_cap(self, config: Config, reservation: Reservation) -> Notice | None:
        notice = _price_at_cap(reservation, config.pool.max_scarcity)
        if notice and PRICE_AT_CAP not in self.standing:
            log.warning("%s. %s", notice.title, notice.text)
        elif not notice and PRICE_AT_CAP in self.standing:
            log.info("the price is below its cap again")
        return notice

    def _about_matching(self, config: Config, shaper: ShaperState | None) -> Notice | None:
        self._matching.update(config, shaper)
        text, htb = self._matching.finding, config.enforce.htb
        return Notice(NO_MATCH, matching.TITLE, text, interface=htb.interface) if text and htb else None

    def _unmeasured(self, config: Config, reservation: Reservation) -> list[str]:
        guessed = (reservation.basis == Basis.NO_HISTORY) & (reservation.charges > 0)
        before = realign(self._unmeasured_periods, self._tenants, reservation.tenants, 0)
        self._tenants, self._unmeasured_periods = reservation.tenants, np.where(guessed, before + 1, 0)
        names = {self._tenants[row] for row in np.flatnonzero(self._unmeasured_periods >= _UNMEASURED_PERIODS).tolist()}
        if not names:
            return []
        return [tenant.id for tenant in config.tenants if tenant.id in names and not config.bills_as_stated(tenant)]


def _about_letting_go(config: Config, reservation: Reservation, previous: Reservation | None) -> Notice | None:
    """The ledger says what has changed, so a restart neither repeats one of these log lines nor loses one."""
    let_go, before = _let_go(reservation), _let_go(previous) if previous else set()
    text = _LET_GO_TEXT.format(config.forecast.let_go_after)
    gone = sorted(let_go - before)
    if gone:
        log.warning("%s: %s. %s", _LET_GO_TITLE, listed(gone, 100), text)
    back = sorted(name for name in before - let_go if name in reservation.position)
    if back:
        log.info("No longer let go, so reserved for and charged again: %s", listed(back, 100))
    return Notice(LET_GO, _LET_GO_TITLE, text, tuple(sorted(let_go))) if let_go else None


def _let_go(reservation: Reservation) -> set[str]:
    return {reservation.tenants[row] for row in np.flatnonzero(reservation.basis == Basis.LET_GO).tolist()}


def _price_at_cap(reservation: Reservation, max_scarcity: float) -> Notice | None:
    summary, capped = reservation.summary, sum(is_at_cap(link, max_scarcity) for link in reservation.links)
    if not capped:
        return None
    if reservation.named_links:
        price = f"On {capped:,} of {len(reservation.named_links):,} links it is"
    else:
        monthly = price_per_mbps_month(summary)
        price = f"It is {format_price(monthly, summary.currency)} per Mbit/s and month,"
    text = (
        f"{price} {1 + max_scarcity:g} times the list price."
        " Tenants want more than the capacity even so, and are rationed. pool.max_scarcity sets the cap."
    )
    return Notice(PRICE_AT_CAP, "The price is at its cap", text)
