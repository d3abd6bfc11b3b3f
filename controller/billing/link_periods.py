"""One link's periods, as `bandmarket history --link` shows them."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from bandmarket_runtime.errors import UserError, nearest
from controller.ledger.store import Ledger
from controller.model.period import iso
from controller.model.reservation import LinkReservation, Summary


@dataclass(frozen=True)
class LinkPeriod:
    summary: Summary
    link: LinkReservation

    def to_json(self) -> dict[str, Any]:
        period = self.summary.period
        times = {"period_start": iso(period.start), "period_end": iso(period.end)}
        return times | self.link.to_json() | {"currency": self.summary.currency}


def link_periods(
    ledger: Ledger, link: str, since: datetime | None, until: datetime | None, last: int | None
) -> Iterator[LinkPeriod]:
    """The link's periods that start in [since, until), or only the `last` few of them, oldest first."""
    if last is not None:
        starts = ledger.starts_of_last_on(link, last, since, until)
        if starts is None:
            return
        since, until = starts
    for summary, links in ledger.links(since, until):
        yield from (LinkPeriod(summary, each) for each in links if each.id == link)


def check_link(link: str, pool: str, configured: Collection[str], ledger: Ledger) -> None:
    """A link that has left the configuration still has its history, as has the one link named after the pool."""
    if link in configured or link == pool:
        return
    known = ledger.link_ids().union(configured)
    if link not in known:
        near = nearest(link, known)
        hint = f"; did you mean {near!r}?" if near else ""
        raise UserError(f"pool {pool!r} has no link {link!r} in its configuration or its ledger{hint}")
