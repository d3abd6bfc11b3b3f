"""Sends usage reports while the controller is there to receive them, and keeps them while it is not.

The broker stores no report for a controller that is away, so they wait in a `ReportQueue`, which `ControllerPresence`
opens and closes:

    the agent                                      the queue
    loses the broker, or connects to it            closes
    hears that the controller is offline           closes
    finds it online, in a retained presence        opens
    hears it come online, or gets a quote          opens within a few seconds
    is connected, and hears nothing for a while    opens

An agent that hears a controller come online also announces itself again, unless it is quoted first. Thousands of
agents hear the same thing in the same instant, so both responses are spread over time.
"""

import asyncio
import random
import zlib
from collections import deque
from collections.abc import Callable

from bandmarket_protocol.connection import Outgoing
from bandmarket_protocol.messages import Presence, Usage, encode
from bandmarket_protocol.sizes import split

_MAX_UNSENT = 10_000
# Half the pace that the controller allows. Like it, we count each 16 KiB as one more message.
_PAUSE_SECONDS = 0.01
_BYTES_PER_PAUSE = 16_384

_WAIT_SECONDS = 10.0  # with no word on the controller, reports are sent after this long
_REMINDER_SECONDS = range(5, 60)  # spread by agent, so that thousands do not speak at once
_RESUME_SECONDS = 5.0  # when the controller is back, agents resume their reports at random times within this


class ReportQueue:
    """Sends the oldest report, waits for the broker's acknowledgement, pauses, and sends the next.

    When the queue is full, the oldest report is dropped. One that is larger than `part_bytes` goes in parts.
    """

    def __init__(self, topic: str, send: Callable[[Outgoing], None], part_bytes: Callable[[], int]) -> None:
        self._topic = topic
        self._part_bytes = part_bytes
        self._parts: list[Usage] = []  # what is left to send of the oldest report
        self._send = send
        self._unsent: deque[Usage] = deque(maxlen=_MAX_UNSENT)
        self._open = False
        self._busy = False  # a report is under way, or the pause after it is
        self._pause: asyncio.TimerHandle | None = None
        self._opening: asyncio.TimerHandle | None = None

    def __len__(self) -> int:
        return len(self._unsent) + bool(self._parts)

    def add(self, usage: Usage) -> None:
        if len(self) == _MAX_UNSENT and self._parts:  # the oldest has left the deque, which drops only its own
            self._parts = []
        self._unsent.append(usage)
        if not self._busy:
            self._send_next()

    def set_open(self, is_open: bool) -> None:
        """Whether a report would reach the controller. One that was under way when it closed is sent again."""
        if self._opening:
            self._opening.cancel()
            self._opening = None
        if is_open != self._open:
            self._open = is_open
            self._send_next()

    def open_within(self, seconds: float) -> None:
        """Open at a random time, so that thousands of agents do not all send what they have kept in one instant."""
        if not len(self):
            self.set_open(True)
        elif not (self._open or self._opening):
            self._opening = asyncio.get_running_loop().call_later(random.uniform(0, seconds), self.set_open, True)

    def _send_next(self) -> None:
        if self._pause:
            self._pause.cancel()
        self._busy = self._open and bool(len(self))
        if self._busy:
            # Split as late as this, since a hang-up may have lowered the size.
            oldest, *rest = self._parts or [self._unsent.popleft()]
            self._parts = [*split(oldest, self._part_bytes()), *rest]
            usage = self._parts[0]
            self._send(Outgoing(self._topic, usage, reliable=True, on_delivered=lambda: self._delivered(usage)))

    def _delivered(self, usage: Usage) -> None:
        # It may be gone already: pushed out of a full queue, or sent and acknowledged twice.
        if self._parts and self._parts[0] is usage:
            del self._parts[0]
        if self._pause:
            self._pause.cancel()
        seconds = _PAUSE_SECONDS * (1 + len(encode(usage)) / _BYTES_PER_PAUSE)
        self._pause = asyncio.get_running_loop().call_later(seconds, self._send_next)


class ControllerPresence:
    """Owns the controller's last presence, and opens and closes the queue of reports by it.

    `AgentCore` shows it each change of the connection, each presence of the controller, and each quote.
    """

    def __init__(self, agent: str, reports: ReportQueue, announce: Callable[[], None]) -> None:
        """`announce` sends the agent's own presence."""
        self._agent = agent
        self._reports = reports
        self._announce = announce
        self._last: Presence | None = None
        self._wait: asyncio.TimerHandle | None = None
        self._reminder: asyncio.TimerHandle | None = None

    def on_change(self, connected: bool) -> None:
        self._last = None
        self.cancel_reminder()
        self._reports.set_open(False)
        self._stop_waiting()
        if connected:
            # After a broker's restart the controller may be back later than we are, and would miss our reports.
            self._wait = asyncio.get_running_loop().call_later(_WAIT_SECONDS, self._reports.set_open, True)

    def take_presence(self, presence: Presence, *, retained: bool) -> None:
        said_just_now = presence.online and not retained
        if said_just_now and presence != self._last:
            # It came after we did. If it missed our retained presence and is too old to call us, we must tell it.
            self.cancel_reminder()
            seconds = _REMINDER_SECONDS[zlib.crc32(self._agent.encode()) % len(_REMINDER_SECONDS)]
            self._reminder = asyncio.get_running_loop().call_later(seconds, self._announce)
        self._last = presence
        self._stop_waiting()
        if said_just_now:  # every agent hears this in the same instant
            self.resume_reports()
        else:
            self._reports.set_open(presence.online)

    def resume_reports(self) -> None:
        self._reports.open_within(_RESUME_SECONDS)

    def cancel_reminder(self) -> None:
        if self._reminder:
            self._reminder.cancel()

    def _stop_waiting(self) -> None:
        if self._wait:
            self._wait.cancel()
