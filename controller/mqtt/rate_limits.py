"""Limits on what an agent may send, so that none can crowd out the others.

Each sender has a bucket of allowance. A message costs one unit, and more if it is long; each quote that we
send refunds the cost of its reply. A sender whose bucket runs dry is muted for a while. Every name that is
not an agent of the pool shares one bucket, so that inventing names gains nothing and costs no memory.

Presence has a bucket of its own and costs far more, since an agent that comes online is sent its grants again.

Dropping a flood here would still leave it in the one queue that the broker keeps for us, ahead of honest replies. So
muting also changes our `subscriptions`: normally a wildcard covers all agents, but while anyone is muted, we subscribe
to the others by name.
"""

from collections.abc import Collection
from dataclasses import dataclass

from bandmarket_protocol.topics import Topics
from controller.model.roster import Roster

STRANGERS = ""
PER_SECOND, BURST = 200, 1000
MUTE_SECONDS = 60.0

_PRESENCE_UNITS = 25
_BYTES_PER_UNIT = 16_384
_BASE_BYTES, _BYTES_PER_TENANT = 65_536, 1024

# A broker lets only a few QoS 1 messages await our acknowledgement, and replies would queue behind a storm of wills.
# The roll call makes up for a presence that is lost.
_QOS = {"reply": 0, "usage": 1, "presence": 0, "book": 1}
# No agent has this id. Subscribing to it shows whether the broker takes dots, before we publish to a name with one.
_DOTTED_NAME = "@any-id-with-a.dot"


@dataclass(slots=True)
class _Bucket:
    units: float
    at: float


class RateLimits:
    """Owns every sender's bucket, and who is muted. The gateway asks it about each message."""

    def __init__(self) -> None:
        self.muted: dict[str, float] = {}
        """Until when. It is changed in place, since `OnlineAgents` reads it too."""
        self._buckets: dict[str, _Bucket] = {}
        self._presence_buckets: dict[str, _Bucket] = {}

    def admits(self, sender: str, size: int, now: float, *, presence: bool = False) -> bool:
        if sender in self.muted:
            return False
        buckets, units = (self._presence_buckets, _PRESENCE_UNITS) if presence else (self._buckets, 1)
        bucket = buckets.setdefault(sender, _Bucket(BURST, now))
        refilled = min(bucket.units + (now - bucket.at) * PER_SECOND, max(bucket.units, BURST))
        bucket.units, bucket.at = refilled - units - size / _BYTES_PER_UNIT, now
        if bucket.units < 0:
            self.muted[sender] = now + MUTE_SECONDS
            self.forget(sender)
        return bucket.units >= 0

    def refund(self, sender: str, tenants: int) -> None:
        if bucket := self._buckets.get(sender):
            allowance = 1 + tenants * _BYTES_PER_TENANT / _BYTES_PER_UNIT
            bucket.units = min(bucket.units + allowance, BURST + allowance)

    def release(self, now: float) -> bool:
        """Unmute those whose time is up. Returns whether there were any."""
        released = [sender for sender, until in self.muted.items() if until <= now]
        for sender in released:
            del self.muted[sender]
        return bool(released)

    def forget(self, sender: str) -> None:
        self._buckets.pop(sender, None)
        self._presence_buckets.pop(sender, None)


def largest_payload(tenants: int) -> int:
    return _BASE_BYTES + _BYTES_PER_TENANT * tenants


def subscriptions(topics: Topics, roster: Roster, muted: Collection[str]) -> list[tuple[str, int]]:
    """The topics to which the controller subscribes, each with its QoS."""
    names = [*roster.agents, *roster.previous_agents]
    if muted:
        heard = [name for name in names if roster.previous_agents.get(name, name) not in muted]
        wanted = [(topics.agent(name, kind), qos) for name in heard for kind, qos in _QOS.items()]
    else:
        wanted = [(topic, qos) for kind, qos in _QOS.items() for topic in topics.wildcards(names, kind)]
    if any("." in name for name in names):
        wanted.append((topics.agent(_DOTTED_NAME, "reply"), 0))
    return [(topics.controller, 1), *wanted]
