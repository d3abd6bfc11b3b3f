"""Topic names, and the rules for the names that go into them."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

_TOPIC_SAFE = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.@-]{0,63}")
MAX_TENANT_ID = 128


def is_name(name: str) -> bool:
    return bool(_TOPIC_SAFE.fullmatch(name))


def check_name(what: str, name: str) -> None:
    """Pools and agents are named in topics, where `/`, `+` and `#` have a meaning."""
    if not is_name(name):
        raise ValueError(
            f"{what} {name!r} goes into MQTT topics: use up to 64 of A-Z, a-z, 0-9, `_`, `.`, `@` and `-`,"
            " starting with a letter, a digit or `_`"
        )


def check_tenant_ids(tenants: Iterable[str]) -> None:
    """Tenants are named only in payloads, so any short printable text will do, once."""
    counts = Counter(iter(tenants))  # given a mapping itself, Counter would take its values for counts
    if not counts:
        raise ValueError("at least one [[tenant]] is needed")
    for tenant, count in counts.items():
        if not (0 < len(tenant) <= MAX_TENANT_ID and tenant.isprintable() and tenant == tenant.strip()):
            raise ValueError(
                f"tenant id {tenant[:MAX_TENANT_ID]!r} must be 1 to {MAX_TENANT_ID} printable characters,"
                " with no space at either end"
            )
        if count > 1:
            raise ValueError(f"tenant {tenant!r} is listed {count} times")


def same_topic(delivered: str, topic: str) -> bool:
    """RabbitMQ takes a dot for a slash, and delivers it as one."""
    return delivered == topic or delivered == topic.replace(".", "/")


@dataclass(frozen=True)
class Topics:
    """The topics of one pool."""

    pool: str

    @property
    def controller(self) -> str:
        """Where the controller says whether it is online."""
        return f"bandmarket/v1/{self.pool}/controller"

    def agent(self, agent: str, kind: str) -> str:
        """`kind` is quote, reply, grant, usage, presence, book or bookings."""
        return f"bandmarket/v1/{self.pool}/agent/{agent}/{kind}"

    def split(self, topic: str) -> tuple[str, str] | None:
        """The agent and the kind of message that a topic of this pool names."""
        prefix = f"bandmarket/v1/{self.pool}/agent/"
        if not same_topic(topic[: len(prefix)], prefix):
            return None
        agent, _, kind = topic[len(prefix) :].rpartition("/")
        return (agent.replace("/", "."), kind) if agent else None

    def wildcards(self, agents: Iterable[str], kind: str) -> list[str]:
        """Filters that match this kind of topic for all these agents, also where a dot starts a new level."""
        depths = sorted({0, *(agent.count(".") for agent in agents)})
        return [self.agent("+" + "/+" * dots, kind) for dots in depths]
