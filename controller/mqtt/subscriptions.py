"""The topics to which the controller subscribes.

Normally a wildcard subscribes to all agents. Dropping a flood in the gateway would still leave it in the one queue that
the broker keeps for us, ahead of honest replies. So while anyone is muted, we subscribe to the others by name.
"""

from collections.abc import Collection

from bandmarket_protocol.topics import Topics
from controller.model.roster import Roster

# A broker lets only a few QoS 1 messages await our acknowledgement, and replies would queue behind a storm of wills.
# The roll call makes up for a presence that is lost.
_QOS = {"reply": 0, "usage": 1, "presence": 0, "book": 1}
# No agent has this id. Subscribing to it shows whether the broker takes dots, before we publish to a name with one.
_DOTTED_NAME = "@any-id-with-a.dot"


def subscriptions(topics: Topics, roster: Roster, muted: Collection[str]) -> list[tuple[str, int]]:
    """Each topic with its QoS."""
    names = [*roster.agents, *roster.previous_agents]
    if muted:
        heard = [name for name in names if roster.previous_agents.get(name, name) not in muted]
        wanted = [(topics.agent(name, kind), qos) for name in heard for kind, qos in _QOS.items()]
    else:
        wanted = [(topic, qos) for kind, qos in _QOS.items() for topic in topics.wildcards(names, kind)]
    if any("." in name for name in names):
        wanted.append((topics.agent(_DOTTED_NAME, "reply"), 0))
    return [(topics.controller, 1), *wanted]
