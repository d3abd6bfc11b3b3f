"""The one owner of the interface's rates. Whatever the occasion, it reads the kernel and changes what differs.

The occasions are a new commitment, a reload, a recheck, and a reading of the counters. All aim at the same plan: the
committed one, or the regulator's shares of it while a link is full. So none of them undoes another.

Two readings of the `Counters` give the traffic of one interval, which is what the regulator goes by.

Everything here blocks. The caller runs it on a thread, one call at a time.
"""

import contextlib
import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from bandmarket_runtime.arrays import BYTES_PER_MBIT, Array
from bandmarket_runtime.errors import UserError
from bandmarket_shaper.commitment import Commitment
from bandmarket_shaper.htb import changes, device, kernel
from bandmarket_shaper.htb.guard import Guard
from bandmarket_shaper.htb.plan import plan, shared
from bandmarket_shaper.htb.tree import FRAME, Plan, Tree
from bandmarket_shaper.interface import Interface
from bandmarket_shaper.regulator import Reading, Regulator, Shares
from bandmarket_shaper.samples import ShaperSample, ShaperState

_SILENT_INTERVALS, _LEAST_SILENCE_SECONDS = 3, 2.0  # after which the guard takes the controller for frozen
_WRAP = 2.0**32  # of the counts of packets. Bytes have 64 bits

log = logging.getLogger(__name__)


def needed(interface: Interface, commitment: Commitment) -> list[str]:
    """The tc commands that would put the committed rates into effect now."""
    present = device.read(interface)
    return device.needed(interface, present, plan(interface, commitment, present))


@dataclass(frozen=True, eq=False)
class Counters:
    """Each array has an entry for each tenant, and after those one for each class of best effort."""

    read_at: float
    classes: list[int]
    sent_bytes: Array
    sent_merged: Array
    dropped_packets: Array
    backlog_bytes: Array
    best_effort_classes: int = 1

    @classmethod
    def of(cls, tree: Tree, tenant_classes: Sequence[int], best_effort: Sequence[int]) -> Self:
        minors = [*tenant_classes, *best_effort]
        sent, _, dropped, backlog, merged = np.array([tree.traffic[minor] for minor in minors], dtype=float).T
        return cls(tree.read_at, minors, sent, merged, dropped, backlog, len(best_effort))

    @property
    def tenants(self) -> int:
        return len(self.classes) - self.best_effort_classes


def reading(before: Counters, after: Counters) -> Reading | None:
    """None if a class started anew in between, since the interval's traffic is then unknown."""
    if before.classes != after.classes:
        return None
    sent = after.sent_bytes - before.sent_bytes
    packets = (after.sent_merged - before.sent_merged) % _WRAP
    if (sent < 0).any() or (packets > sent).any():
        return None
    # A count that wrapped has moved a little way forward. A new leaf's seems to have gone most of the way round.
    drops = (after.dropped_packets - before.dropped_packets) % _WRAP
    drops = np.where(drops > _WRAP / 2, after.dropped_packets, drops)
    seconds = after.read_at - before.read_at
    # The kernel counts a merged packet as one drop, so a drop is taken to be as large as what was sent in one go.
    packet_bytes = np.divide(sent, packets, out=np.full_like(sent, FRAME), where=packets > 0)
    sent_mbps, dropped_mbps = np.array([sent, drops * packet_bytes]) / (seconds * BYTES_PER_MBIT)
    backlogged = (after.backlog_bytes > 0) | (drops > 0)
    tenants = after.tenants
    return Reading(
        seconds=seconds,
        sent=sent_mbps[:tenants],
        dropped=dropped_mbps[:tenants],
        backlogged=backlogged[:tenants],
        best_effort_sent=sent_mbps[tenants:],
    )


class _Target(NamedTuple):
    """What `Shaper.apply` was last asked for."""

    interface: Interface
    commitment: Commitment


class Shaper:
    """Owns the regulator and the guard, for one term as leader.

    Call `apply` for each commitment and recheck, and `measure` and then `adjust` once for each interval.
    When one of them fails, the committed rates return, and the next call starts afresh.
    """

    def __init__(self, interval_seconds: float) -> None:
        self.state: ShaperState | None = None
        self._guard = Guard(max(_SILENT_INTERVALS * interval_seconds, _LEAST_SILENCE_SECONDS))
        self._regulator: Regulator | None = None
        self._target: _Target | None = None
        self._last_shaped: Interface | None = None  # unlike the target, this outlasts a stop
        self._committed: Plan | None = None  # None until that has worked
        self._restoring: list[str] = []  # the commands that lead from any shares back to `_committed`
        self._present: Tree | None = None  # as last read
        self._counters: Counters | None = None
        self._sent_mbps: dict[int, float] = {}  # by class, in the last interval
        self._frame = FRAME
        self._lacks_fq_codel = False

    @property
    def active(self) -> bool:
        return self._target is not None

    @property
    def _shares(self) -> Shares | None:
        return self._regulator.shares if self._regulator else None

    def apply(self, interface: Interface, commitment: Commitment) -> None:
        """Bring everything in step, filters included, and read it back."""
        last = self._last_shaped
        if last and last.device != interface.device:
            self.stop()
            if last.ingress or interface.ingress:
                self._last_shaped = None
                try:
                    device.remove(last)
                except UserError as error:  # which must not keep the new place unshaped
                    log.warning("could not remove the shaping of %s: %s", last.device, error)
        with self._or_fall_back():
            if not self._regulator:
                self._regulator = Regulator(commitment)
            elif not (self._target and self._target.commitment is commitment):  # a recheck must not disturb a probe
                self._regulator.commit(commitment)
            self._target = _Target(interface, commitment)
            self._reconcile(interface, commitment)
            if self._try_fq_codel(interface.device):
                self._reconcile(interface, commitment)

    def measure(self) -> ShaperSample | None:
        """Read the counters and step the regulator. None when there is no earlier reading to compare with."""
        if not (self._target and self._regulator):
            return None
        interface = self._target.interface
        with self._or_fall_back():
            self._present = device.read(interface, filters=False)
            if not (self._present and self._committed and changes.same_classes(self._present, self._committed)):
                self.apply(*self._target)
            assert self._present
            assert self._committed
            classes, best_effort = self._committed.tenant_classes, self._committed.best_effort_classes
            before, after = self._counters, Counters.of(self._present, classes, best_effort)
            self._counters = after
            interval = reading(before, after) if before else None
            if interval is None:
                return None
            if interval.seconds > self._guard.silence_seconds:
                self._regulator.withdraw()  # the guard has withdrawn them, at some time in this interval
                return None
            sample = self._regulator.step(interval)
            self._sent_mbps = dict(zip(classes, interval.sent.tolist(), strict=True))
            self._sent_mbps |= zip(best_effort, interval.best_effort_sent.tolist(), strict=True)
            self.state = self._state(self._target.commitment, after, self._committed)
            return sample

    def adjust(self) -> None:
        """Put the regulator's shares into effect, or the committed rates if it has none."""
        if self._target and self._present and self._committed:
            interface, commitment = self._target
            with self._or_fall_back():
                wanted = self._wanted(self._committed, commitment)
                renewing = changes.prio_restoration(interface.device, self._present, self._committed, wanted)
                self._run(list(changes.rate_changes(interface.device, self._present, wanted)), renewing)

    def stop(self) -> None:
        """Leave the committed rates on the interface. What the regulator has learnt is kept for a later `apply`."""
        self._target = None
        self._fall_back()

    def _reconcile(self, interface: Interface, commitment: Commitment) -> None:
        name = interface.device
        present = device.read(interface)
        committed, self._frame = plan(interface, commitment, present), kernel.frame_bytes(interface.name)
        wanted = self._wanted(committed, commitment)
        if not (present and changes.same_classes(present, committed)):
            self._counters = None  # new classes count from zero
        commands = device.needed(interface, present, wanted)
        self._restoring = list(changes.restoration(name, present, committed))
        self._last_shaped = interface
        self._run(commands, changes.prio_restoration(name, present, committed, wanted))
        if commands:
            present = device.read(interface)
            if left := device.needed(interface, present, wanted):
                raise UserError(f"{name} does not read back as it was set: it still needs `{kernel.spelled(left[0])}`")
            log.info("shaped %s for %s; changes: %d", name, commitment.period, len(commands))
            self._restoring = list(changes.restoration(name, present, committed))  # with any new leaves
            self._run([], changes.prio_restoration(name, present, committed, wanted))
        self._present, self._committed = present, committed

    def _try_fq_codel(self, name: str) -> bool:
        """Whether one leaf has just become fq_codel. `changes` then makes the others follow."""
        trial = changes.fq_codel_trial(name, self._present) if self._present and not self._lacks_fq_codel else None
        if not trial:
            return False
        try:
            kernel.run([trial])
        except UserError as error:
            self._lacks_fq_codel = True
            log.info("the queues on %s are FIFOs, since %s", name, error)
        return not self._lacks_fq_codel

    def _wanted(self, committed: Plan, commitment: Commitment) -> Plan:
        shares = self._shares
        return shared(committed, commitment.links, shares, self._sent_mbps, self._frame) if shares else committed

    def _run(self, commands: Sequence[str], renewing: Iterable[str]) -> None:
        """The guard knows the way back before any shares take effect, and until the last are gone."""
        sharing = self._shares is not None
        if sharing:
            self._guard.hold([*self._restoring, *renewing])
        if commands:
            kernel.run(commands, inherited=self._guard.pipe)
        if not sharing:
            self._guard.hold(())

    @contextlib.contextmanager
    def _or_fall_back(self) -> Iterator[None]:
        try:
            yield
        except Exception:
            self._fall_back()
            raise

    def _fall_back(self) -> None:
        self.state = self._committed = self._present = self._counters = None
        if self._regulator:
            self._regulator.withdraw()
        self._guard.restore()

    def _state(self, commitment: Commitment, counters: Counters, committed: Plan) -> ShaperState:
        shares = self._shares
        count = counters.tenants
        return ShaperState(
            link_full=bool(shares and shares.congested.any()),
            unmatched_mbps=sum(self._sent_mbps[minor] for minor in committed.best_effort_classes),
            probe_mbps=self._regulator.probe_mbps if self._regulator else 0.0,
            tenants=commitment.tenants,
            sent_bytes=counters.sent_bytes[:count],
            dropped_packets=counters.dropped_packets[:count],
            backlog_bytes=counters.backlog_bytes[:count],
            unmatched_bytes=float(counters.sent_bytes[count:].sum()),
            unmatched_dropped_packets=float(counters.dropped_packets[count:].sum()),
            unmatched_backlog_bytes=float(counters.backlog_bytes[count:].sum()),
        )
