"""What the tenants received in a replay of a flooded link: the figures, in words and as JSON."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from bandmarket.offline.replay.fluid import BEST_EFFORT_OVER_RESERVED, SWING
from bandmarket.offline.replay.run import ReplayedPeriod
from bandmarket.reporting.sections import Section, Table, Tile, or_dash
from controller.model.demand import SHORT_TOLERANCE
from controller.model.reservation import violated


@dataclass(frozen=True, kw_only=True)
class Received:
    """Shares are between 0 and 1, over the periods after the warm-up. None means that there was nothing to count."""

    flooded_periods: int
    undelivered: float | None
    """Of the promised volume."""
    short: float | None
    """Of all tenants' periods with a promise."""
    short_at_portion_1: float | None
    true_violations: float
    reported_violations: float
    """By the demand that the controller estimated."""
    reserved_over_promised: float | None
    best_effort_lost_to_probes: float | None
    """Of its part of the link, in the flooded periods."""

    def to_json(self) -> dict[str, Any]:
        return asdict(self)


def received(periods: Sequence[ReplayedPeriod]) -> Received:
    played = [(period, period.fluid) for period in periods if period.fluid]
    portions = np.array([period.portions for period, _ in played])
    reserved = np.array([period.reserved_mbps for period, _ in played])
    promised = np.array([fluid.truth.promised for _, fluid in played])
    short = np.array([fluid.truth.short for _, fluid in played])
    estimated = np.array([np.nansum(period.portions * fluid.measured.mbps(peak=False)) for period, fluid in played])
    taken = [fluid.taken_from_best_effort for _, fluid in played if fluid.flooded]
    return Received(
        flooded_periods=len(taken),
        undelivered=_ratio(sum(fluid.truth.undelivered.sum() for _, fluid in played), promised.sum()),
        short=_ratio(short.sum(), (promised > 0).sum()),
        short_at_portion_1=_ratio(short[portions >= 1].sum(), (promised[portions >= 1] > 0).sum()),
        true_violations=float(violated(promised.sum(axis=1), reserved).mean()),
        reported_violations=float(violated(estimated, reserved).mean()),
        reserved_over_promised=_ratio(reserved.sum(), promised.sum()),
        best_effort_lost_to_probes=_ratio(sum(taken), len(taken)),
    )


def section(result: Received, link_mbps: float | None) -> Section:
    link = f"of {link_mbps:,g} Mbit/s" if link_mbps else f"{BEST_EFFORT_OVER_RESERVED:.0%} larger than the reservation"
    rows = [
        ("promised volume not delivered", or_dash(result.undelivered, ".2%")),
        ("periods in which a tenant was short", or_dash(result.short, ".2%")),
        ("the same, for tenants with portion 1", or_dash(result.short_at_portion_1, ".2%")),
        ("periods violated, in truth", or_dash(result.true_violations, ".2%")),
        ("periods violated, as reported", or_dash(result.reported_violations, ".2%")),
        ("reserved over promised", or_dash(result.reserved_over_promised, ".2f")),
        ("best effort's share lost to probes", or_dash(result.best_effort_lost_to_probes, ".2%")),
    ]
    return Section(
        "What the tenants received",
        f"In a model of a link {link}, which best effort flooded in"
        f" {result.flooded_periods:,} periods. The controller saw only what got through, from senders that"
        f" swing by {SWING:.0%}. A tenant is promised its portion of its demand, and is short when it is throttled"
        f" to over {SHORT_TOLERANCE:.0%} below that.",
        Table(("on a full link", "result"), rows),
    )


def tile(result: Received) -> Tile:
    note = f"Of the promised volume, on a link that was flooded in {result.flooded_periods:,} periods"
    return Tile("Not delivered", or_dash(result.undelivered, ".2%"), "", note)


def _ratio(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None
