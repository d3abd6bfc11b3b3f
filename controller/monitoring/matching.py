"""Finds out that no tenant's packet matches on the shaped interface. Nothing fails then, and no guarantee is kept.

At each commit the shaper's counters are compared with those of the commit before. Tenants that are idle look the same
as tenants that never match, so how long we wait depends on what is known of the interface:

    nothing has matched yet    one whole period
    packets have matched       an hour in which other traffic passed; an idle link does not count

The kernel's counters outlive the controller, so after a restart they still tell that packets have matched.
"""

import logging
from datetime import timedelta

import numpy as np

from bandmarket_runtime.arrays import BYTES_PER_MBIT
from bandmarket_shaper.samples import ShaperState
from controller.config import Config
from controller.enforcement.shaping import Htb
from controller.model.roster import realign

TITLE = "No tenant's packet matches"

_PATIENCE_ONCE_MATCHED = timedelta(hours=1)
_STRAY_SHARE = 1e-4  # of the unmatched bytes. Even behind NAT a few packets, such as late resets, leave untranslated
_BUSY_SHARE = 0.01  # of the link. Less may be only the router's own chatter

_BRIDGE = "The interface is a bridge device, which bridged packets do not pass: name the bridge's port."
_OTHER_CAUSES = (
    "Upload is shaped behind NAT, which hides the tenants' addresses: name the customers' interface, and set"
    " ingress = true.",
    "The key match is the wrong way round: it is source for what tenants send, and destination for what they receive.",
    "The tenants' prefixes are wrong.",
    "The packets are inside PPPoE, MPLS or a tunnel: shape where they are plain IP.",
)

log = logging.getLogger(__name__)


class Matching:
    """Owns the finding, and logs when it begins and when it ends."""

    def __init__(self) -> None:
        self.finding: str | None = None
        """What follows from it and what may cause it, while it stands. It names neither a tenant nor the interface."""
        self._htb: Htb | None = None
        self._before: ShaperState | None = None
        self._reloaded = False
        self._has_matched = False
        self._waited = timedelta()

    def update(self, config: Config, state: ShaperState | None) -> None:
        """To be called once for each period. With no `state`, as while shaping fails, what was found stands."""
        htb = config.enforce.htb
        if htb and (htb.dry_run or not config.tenants):
            htb = None
        if _placement(htb) != _placement(self._htb):
            self._start_anew(htb)
            if self._reloaded:
                return  # the state may have been read before the reload took effect
        if not (htb and state):
            return
        before, self._before = self._before, state
        if before is None:
            # What was counted under the settings before a reload says nothing of these.
            self._has_matched = not self._reloaded and _matches(state.sent_bytes.sum(), state.unmatched_bytes)
            return

        matched, unmatched = _sent_between(before, state)
        if _matches(matched, unmatched):
            if self.finding:
                log.info("tenants' packets now match on %s", htb.interface)
            self.finding, self._has_matched, self._waited = None, True, timedelta()
            return
        period = config.schedule.period
        busy = unmatched >= _BUSY_SHARE * (config.pool.link_mbps or 0) * BYTES_PER_MBIT * period.total_seconds()
        if busy:
            self._waited += period
        if not self._has_matched or self._waited >= _PATIENCE_ONCE_MATCHED:
            text = _explanation(busy)
            if not self.finding:
                log.warning("%s on %s. %s", TITLE, htb.interface, text)
            self.finding = text

    def _start_anew(self, htb: Htb | None) -> None:
        if self.finding and self._htb:
            log.info("the shaping of %s has changed, so the warning that nothing matches ends", self._htb.interface)
        self._reloaded = self._reloaded or self._htb is not None
        self._htb, self.finding, self._before, self._waited = htb, None, None, timedelta()


def _explanation(busy: bool) -> str:
    if busy:
        seen, causes = "The traffic passes as best effort.", (*_OTHER_CAUSES, _BRIDGE)
    else:
        seen, causes = "Hardly any other traffic passes either.", (_BRIDGE, *_OTHER_CAUSES)
    numbered = " ".join(f"({number}) {cause}" for number, cause in enumerate(causes, 1))
    return f"{seen} Unless the tenants are idle, no guarantee is kept. Likely causes: {numbered}"


def _placement(htb: Htb | None) -> tuple[object, ...] | None:
    """The settings that say which packets the filters see, and which of their addresses."""
    return (htb.interface, htb.ingress, htb.match) if htb else None


def _matches(matched_bytes: float, unmatched_bytes: float) -> bool:
    return bool(matched_bytes > _STRAY_SHARE * unmatched_bytes)


def _sent_between(before: ShaperState, after: ShaperState) -> tuple[float, float]:
    """The bytes that matched a tenant, and those that did not.

    A tenant with a new id is left out, since its class may have counted under the old one.
    """
    earlier = np.append(realign(before.sent_bytes, before.tenants, after.tenants, np.nan), before.unmatched_bytes)
    later = np.append(after.sent_bytes, after.unmatched_bytes)
    sent = np.where(later < earlier, later, later - earlier)  # a class that was built again counts from zero
    return float(np.nansum(sent[:-1])), float(sent[-1])
