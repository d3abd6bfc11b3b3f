"""Notices the tenants that an agent is asked about, and leaves out of its replies."""

from bandmarket_protocol.messages import Quote, Reply


class LeftOut:
    """The gateway shows it each quote and reply. A tenant stays here until its agent answers for it, or goes."""

    def __init__(self) -> None:
        self._asked: dict[str, tuple[str, int, list[str]]] = {}
        self._by_agent: dict[str, set[str]] = {}

    @property
    def tenants(self) -> set[str]:
        return set().union(*self._by_agent.values())

    def asked(self, agent: str, quote: Quote) -> None:
        self._asked[agent] = quote.round, quote.sequence, quote.tenants

    def replied(self, agent: str, reply: Reply) -> None:
        round_, sequence, asked = self._asked.get(agent, ("", 0, []))
        if (round_, sequence) == (reply.round, reply.sequence) and (agent in self._by_agent or asked != reply.tenants):
            self._by_agent[agent] = self._by_agent.get(agent, set()).union(asked).difference(reply.tenants)

    def forget(self, agent: str) -> None:
        self._asked.pop(agent, None)
        self._by_agent.pop(agent, None)
