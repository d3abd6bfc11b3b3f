"""What the controller knows of itself at one moment, for the HTTP listener to show."""

from collections.abc import Mapping, Set
from dataclasses import dataclass, field
from datetime import datetime

from bandmarket_shaper.samples import ShaperState
from controller.config import Config
from controller.model.reservation import Reservation
from controller.model.roster import Roster
from controller.monitoring.notices import Notice


@dataclass(frozen=True, eq=False, kw_only=True)
class Snapshot:
    now: datetime
    config: Config
    roster: Roster
    leading: bool
    """False for a standby, which has `latest` from the ledger, and as `online` those who answered in its round."""
    latest: Reservation | None
    """The last one committed. Its period may lie ahead, or be over."""
    online: Set[str]
    problems: Mapping[str, str]
    """What is failing, by part ("broker", "ledger", "forecast", "demand", "webhook", ...), with the reason."""
    unhealthy: list[str]
    unready: list[str]
    warnings: list[str] = field(default_factory=list)
    """What is not failing, but is set up so that it will go wrong. Each is a few whole sentences."""
    notices: Mapping[str, Notice] = field(default_factory=dict)
    """By kind, as of the last commit."""
    shaper: ShaperState | None = None
    """None unless this controller shapes with HTB and has read its counters."""
