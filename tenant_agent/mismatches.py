"""Logs where the controller's file and this agent's disagree. No message says so, so it is told from what comes:

    what comes                                what is likely                      noticed by
    nothing for this agent                    its `pool` or its `id` is wrong     Silence
    a tenant that is not hosted here          it is missing here, or renamed      Mismatches
    grants that leave out a hosted tenant     the controller has another id       Mismatches
    grants for a tenant never measured        its `usage` is missing or wrong     Mismatches

Nothing here changes what the agent does. The findings matter because the tenant is billed either way. Each is logged
once, not in every period.
"""

import asyncio
import logging
from collections import Counter
from collections.abc import Collection, Iterable
from datetime import datetime

from bandmarket_protocol.messages import Grant, Quote
from bandmarket_runtime.errors import listed

_SILENCE_SECONDS = 15.0  # a controller sends an agent that comes online its grant at once


_PATIENCE = 3  # periods in a row: a new tenant is unmeasured at first, and the two files seldom change at once
_FIRST_GRANT_SECONDS = 900.0  # an agent that the controller knows has a grant within a period

_NOT_HOSTED = (
    "the controller bills %s through this agent, which does not host that id; add it here, or ask the operator"
    " whether it was renamed"
)
_OLD_ID = "the controller has renamed %s; the old id works for now, but change it here"
_NOT_GRANTED = "the controller grants nothing to %s; ask the operator which id and agent it has for that tenant"
_UNMEASURED = (
    "the controller has never measured %s, and bills by a guess at the demand; check `usage` here, or tell the operator"
)


log = logging.getLogger(__name__)


def explain_silence(pool: str, agent: str, controller_online: bool | None) -> str:
    """`controller_online` is None if the broker has no word of a controller."""
    if controller_online is None:
        return f"no controller is known in the pool {pool!r} on this broker; check `pool` and `broker.url`"
    if not controller_online:
        return f"the controller of the pool {pool!r} is offline"
    return (
        f"the controller of the pool {pool!r} is online, but does not seem to know the agent {agent!r};"
        " check `id` with the operator. An agent that was added just now hears from it within a period"
    )


class Silence:
    """`AgentCore` shows it each change of the connection, and what is heard. It logs each finding once."""

    def __init__(self, pool: str, agent: str) -> None:
        self._pool = pool
        self._agent = agent
        self._controller_online: bool | None = None
        self._addressed = False
        self._logged: str | None = None
        self._timer: asyncio.TimerHandle | None = None

    def on_change(self, connected: bool) -> None:
        if self._timer:
            self._timer.cancel()
        if connected and not self._addressed:
            self._timer = asyncio.get_running_loop().call_later(_SILENCE_SECONDS, self._explain)

    def addressed(self) -> None:
        """A quote or a grant has come for this agent."""
        if self._logged and not self._addressed:
            log.info("the controller knows the agent %r", self._agent)
        self._addressed = True

    def take_controller_presence(self, online: bool) -> None:
        if online != self._controller_online:
            self._controller_online = online
            self.on_change(connected=True)  # the wait starts anew

    def _explain(self) -> None:
        finding = explain_silence(self._pool, self._agent, self._controller_online)
        if not self._addressed and finding != self._logged:
            self._logged = finding
            log.warning("%s", finding)


class Mismatches:
    """`AgentCore` shows it each quote and grant. It logs each finding once for a tenant."""

    def __init__(self) -> None:
        self._hosted: frozenset[str] = frozenset()
        self._logged: dict[str, set[str]] = {}  # by finding: the tenants that it concerned the last time
        self._streaks: dict[str, Counter[str]] = {}  # by finding and tenant: for how many periods in a row
        self._last_round: str | None = None
        self._last_period: datetime | None = None
        self._first_grant_due: asyncio.TimerHandle | None = None

    def take_controller_presence(self, online: bool) -> None:
        """A controller that does not know this agent sends it nothing, so only time can tell."""
        if not online:
            self._stop_waiting()
        elif self._last_period is None and self._first_grant_due is None:  # the controller repeats its presence
            self._first_grant_due = asyncio.get_running_loop().call_later(_FIRST_GRANT_SECONDS, self.take_no_grant)

    def take_no_grant(self) -> None:
        self._log_once(_NOT_GRANTED, self._hosted)

    def set_hosted(self, hosted: Collection[str]) -> None:
        self._hosted = frozenset(hosted)

    def take_quote(self, quote: Quote) -> None:
        # A round's first quote has all its tenants, unless it is split. The grant will show them then.
        if quote.round != self._last_round and not quote.partial:
            self._check_ids(quote)
        self._last_round = quote.round

    def take_grant(self, grant: Grant) -> None:
        self._stop_waiting()
        if grant.period_start == self._last_period:
            return
        self._last_period = grant.period_start
        self._check_ids(grant)
        self._log_if_lasting(_NOT_GRANTED, self._hosted.difference(grant.tenants))
        measured = zip(grant.tenants, grant.measured or (), strict=False)
        self._log_if_lasting(_UNMEASURED, {tenant for tenant, known in measured if not known} & self._hosted)

    def _stop_waiting(self) -> None:
        if self._first_grant_due:
            self._first_grant_due.cancel()
            self._first_grant_due = None

    def _check_ids(self, message: Quote | Grant) -> None:
        if not message.renamed and self._hosted.issuperset(message.tenants):  # as nearly always
            self._logged.pop(_NOT_HOSTED, None)
            self._logged.pop(_OLD_ID, None)
            return
        # A renamed tenant comes under several ids, and hosting one of them is enough.
        renamed = message.renamed or {}
        outdated = {old: new for old, new in renamed.items() if old in self._hosted}
        self._log_once(_NOT_HOSTED, set(message.tenants) - self._hosted - renamed.keys() - set(outdated.values()))
        for old in self._news(_OLD_ID, outdated):
            log.warning(_OLD_ID, f"{old!r} to {outdated[old]!r}")

    def _log_if_lasting(self, finding: str, tenants: Iterable[str]) -> None:
        before = self._streaks.get(finding, Counter())
        self._streaks[finding] = Counter({tenant: before[tenant] + 1 for tenant in tenants})
        self._log_once(finding, [tenant for tenant, count in self._streaks[finding].items() if count >= _PATIENCE])

    def _log_once(self, finding: str, tenants: Iterable[str]) -> None:
        news = self._news(finding, tenants)
        if news:
            log.warning(finding, listed(news))

    def _news(self, finding: str, tenants: Iterable[str]) -> list[str]:
        """Those that were not concerned the last time."""
        before, self._logged[finding] = self._logged.get(finding, set()), set(tenants)
        return sorted(self._logged[finding] - before)
