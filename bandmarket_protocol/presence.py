"""Keep a process's retained presence true, and notice a second process of the same name, its twin.

Client ids are unique per process, so twins never evict each other. Instead each process listens on
its own presence topic:

    it hears                          it does
    its own announcement              nothing: the broker lets it publish and receive
    its own will                      announces again: that was from an earlier connection, and came late
    nothing for a while               logs that the broker drops its messages
    `offline` from another instance   announces again: that was a dead predecessor's will
    a younger twin                    announces again, so that the twin learns of it
    an older twin, live               reports it
"""

import asyncio
import logging
import secrets
from collections.abc import Callable
from datetime import UTC, datetime

from bandmarket_protocol.connection import Incoming, Outgoing
from bandmarket_protocol.messages import MessageError, Presence, decode

ECHO_SECONDS = 5.0

log = logging.getLogger(__name__)


class OwnPresence:
    """This process's side of its presence topic. The agent and the controller each have one.

    The owner passes on each change of the connection and each message on `topic`, and decides what to do about a twin.
    """

    def __init__(self, topic: str, send: Callable[[Outgoing], None], *, joins_grants: bool = False) -> None:
        self.topic = topic
        self._joins_grants = joins_grants
        self.instance = secrets.token_hex(4)
        self._since = datetime.now(UTC)
        self._send = send
        self._awaited_echo: asyncio.TimerHandle | None = None
        self.signed_off = False

    def announcement(self, *, online: bool) -> Outgoing:
        presence = Presence(online=online, instance=self.instance, since=self._since, joins_grants=self._joins_grants)
        return Outgoing(self.topic, presence, reliable=True, retain=True)

    def announce(self) -> None:
        if not self.signed_off:
            self._send(self.announcement(online=True))

    def sign_off(self) -> None:
        """The broker publishes our will only if we vanish, so a clean stop must say so itself."""
        self._send(self.announcement(online=False))
        self.signed_off = True

    def on_change(self, connected: bool) -> None:
        self._stop_waiting()
        if connected:
            self.signed_off = False
            self.announce()
            self._awaited_echo = asyncio.get_running_loop().call_later(ECHO_SECONDS, self._no_echo)

    def hears_older_twin(self, incoming: Incoming) -> bool:
        """Take in a message from our own presence topic. True if a live twin started before we did."""
        try:
            other = decode(incoming.payload, Presence)
        except MessageError:
            return False
        if other.instance == self.instance:
            self._stop_waiting()
            if not (other.online or incoming.retained):
                self.announce()
            return False
        if incoming.retained:  # it may be from a process that is long dead; a live one answers our announcement
            return False
        if other.online and self._is_older(other):
            return True
        self.announce()
        return False

    def _is_older(self, other: Presence) -> bool:
        """The instance breaks a tie, so that exactly one of two twins gives way."""
        if other.since is None:
            return False
        return (other.since, other.instance or "") < (self._since, self.instance)

    def _stop_waiting(self) -> None:
        if self._awaited_echo:
            self._awaited_echo.cancel()

    def _no_echo(self) -> None:
        # MQTT 3.1.1 acknowledges a refused publish like any other, so silence is the only sign.
        log.error("the broker refused our message on %s, or will not deliver it; check its ACL", self.topic)
