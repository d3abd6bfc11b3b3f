"""The state of the controller and its pool, from a snapshot alone. `month` adds the part that needs the ledger."""

from msgspec import structs

from bandmarket_protocol.money import per_month
from bandmarket_shaper.samples import ShaperState
from controller.enforcement.enforcers import Enforce
from controller.model.period import iso
from controller.model.reservation import Summary
from controller.monitoring.api import network
from controller.monitoring.api.documents import Document, class_counters, reservation_fields
from controller.monitoring.links import price_per_mbps_month
from controller.monitoring.notices import Notice
from controller.monitoring.snapshot import Snapshot
from pricing.certificate import TOLERANCE

_MOST_NAMED = 100


def document(snapshot: Snapshot, *, reasons: bool) -> Document:
    """Reasons are free text, which can name tenants and hosts."""
    config, latest = snapshot.config, snapshot.latest
    return {
        "now": iso(snapshot.now),
        "pool": config.pool.name,
        "leading": snapshot.leading,
        "period_seconds": config.schedule.period.total_seconds(),
        "epsilon": config.pool.epsilon,
        "gap_tolerance": TOLERANCE,
        "enforcers": _enforcers(config.enforce),
        "tenants": len(snapshot.roster.tenants),
        "agents": len(snapshot.roster.agents),
        "agents_online": len(snapshot.online),
        "problems": [{"part": part, "reason": why if reasons else None} for part, why in snapshot.problems.items()],
        "warnings": snapshot.warnings,
        "notices": [_notice(notice, reasons) for notice in snapshot.notices.values()],
        "network": network.overview(config, latest),
        "shaper": _shaper(snapshot.shaper) if snapshot.shaper else None,
        "latest": reservation_fields(latest.summary) | _round(latest.summary, reasons) if latest else None,
    } | _prices(snapshot)


def _prices(snapshot: Snapshot) -> Document:
    """They are open to all, since every agent is told them."""
    config, price = snapshot.config, None
    # After a reload, the latest reservation may still be in the currency from before.
    if snapshot.latest and snapshot.latest.summary.currency == config.pool.currency:
        price = price_per_mbps_month(snapshot.latest.summary)
    return {
        "capacity_mbps": None if config.named_links else config.pool.limit_mbps,
        "currency": config.pool.currency,
        "list_price_per_mbps_month": per_month(config.list_price, config.schedule.period),
        "price_per_mbps_month": price,
    }


def _notice(notice: Notice, names: bool) -> Document:
    return {
        "kind": notice.kind,
        "title": notice.title,
        "text": notice.text,
        "count": len(notice.tenants),
        "tenants": notice.tenants[:_MOST_NAMED] if names else None,
    }


def _shaper(shaper: ShaperState) -> Document:
    """The tenants' classes are added up, since anyone may read this."""
    return {
        "link_full": bool(shaper.link_full),
        "unmatched_mbps": float(shaper.unmatched_mbps),
        "probe_mbps": float(shaper.probe_mbps),
        "tenants": class_counters(shaper.sent_bytes.sum(), shaper.dropped_packets.sum(), shaper.backlog_bytes.sum()),
        "unmatched": class_counters(
            shaper.unmatched_bytes, shaper.unmatched_dropped_packets, shaper.unmatched_backlog_bytes
        ),
    }


def _enforcers(enforce: Enforce) -> list[str]:
    """A dry run enforces nothing."""
    in_earnest = structs.replace(enforce, htb=None) if enforce.htb and enforce.htb.dry_run else enforce
    return [name for name, settings in structs.asdict(in_earnest).items() if settings]


def _round(summary: Summary, reasons: bool) -> Document:
    return {
        "method": summary.method,
        "exchanges": summary.exchanges,
        "round_seconds": summary.round_seconds,
        "online_tenants": summary.online_tenants,
        "heard_tenants": summary.heard_tenants,
        "heard_share": summary.heard_share,
        "heard_too_few": summary.heard_too_few,
        "gap": summary.gap,
        "gaps": summary.gaps,
        "reason": summary.reason if reasons else None,
    }
