"""The one owner of the interface's rates. Whatever the occasion, it reads the kernel and changes what differs.

The occasions are a new reservation, a reload, a recheck, and a reading of the counters. All aim at the same plan: the
committed one, or the regulator's shares of it while the link is full. So none of them undoes another.
Everything here blocks; `enforcer` runs it on a thread, one call at a time.
"""

import contextlib
import logging
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from bandmarket_runtime.arrays import BYTES_PER_MBIT
from bandmarket_runtime.errors import UserError
from bandmarket_shaper.samples import ShaperSample, ShaperState
from controller.enforcement.congestion.nested import regulator_type
from controller.enforcement.congestion.regulator import Commitment, Regulator, Shares
from controller.enforcement.htb import changes, kernel
from controller.enforcement.htb.counters import Counters, reading
from controller.enforcement.htb.guard import Guard
from controller.enforcement.htb.interface import ShapedInterface, commitment
from controller.enforcement.htb.plan import plan, shared
from controller.enforcement.htb.sizes import bytes_per_second
from controller.enforcement.htb.tree import Plan, Tree
from controller.model.reservation import Reservation

_SILENT_INTERVALS, _LEAST_SILENCE_SECONDS = 3, 2.0  # after which the guard takes the controller for frozen

log = logging.getLogger(__name__)


def needed(interface: ShapedInterface, reservation: Reservation) -> list[str]:
    """The tc commands that would put the committed rates into effect now."""
    present = kernel.read(interface.name)
    return list(changes.changes(interface.name, present, plan(interface, reservation, present)))


class _Target(NamedTuple):
    """What `Shaper.apply` was last asked for."""

    interface: ShapedInterface
    reservation: Reservation


class Shaper:
    """Owns the regulator and the guard, for one term as leader.

    Call `apply` for each reservation and recheck, and `measure` and then `adjust` once for each interval.
    When one of them fails, the committed rates return, and the next call starts afresh.
    """

    def __init__(self, interval_seconds: float) -> None:
        self.state: ShaperState | None = None
        self._guard = Guard(max(_SILENT_INTERVALS * interval_seconds, _LEAST_SILENCE_SECONDS))
        self._regulator: Regulator | None = None
        self._target: _Target | None = None
        self._committed: Plan | None = None  # None until that has worked
        self._restoring: list[str] = []  # the commands that lead from any shares back to `_committed`
        self._present: Tree | None = None  # as last read
        self._counters: Counters | None = None
        self._sent_mbps: dict[int, float] = {}  # by class, in the last interval
        self._lacks_fq_codel = False

    @property
    def active(self) -> bool:
        return self._target is not None

    @property
    def _shares(self) -> Shares | None:
        return self._regulator.shares if self._regulator else None

    def apply(self, interface: ShapedInterface, reservation: Reservation) -> None:
        """Bring everything in step, filters included, and read it back."""
        if self._target and self._target.interface.name != interface.name:
            self.stop()
        with self._or_fall_back():
            last = self._target
            is_recheck = last and last.interface is interface and last.reservation is reservation
            if not is_recheck:
                self._commit(commitment(interface, reservation))
            self._target = _Target(interface, reservation)
            self._reconcile(interface, reservation)
            if self._try_fq_codel(interface.name):
                self._reconcile(interface, reservation)

    def measure(self) -> ShaperSample | None:
        """Read the counters and step the regulator. None when there is no earlier reading to compare with."""
        if not (self._target and self._regulator):
            return None
        interface = self._target.interface
        with self._or_fall_back():
            self._present = kernel.read(interface.name, filters=False)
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
            self._sent_mbps |= zip(best_effort, interval.best_effort_by_class, strict=True)
            self.state = self._state(sample.tenants, after, self._committed)
            return sample

    def adjust(self) -> None:
        """Put the regulator's shares into effect, or the committed rates if it has none."""
        if self._target and self._present and self._committed:
            name = self._target.interface.name
            with self._or_fall_back():
                self._run(list(changes.rate_changes(name, self._present, self._wanted(self._committed))))

    def stop(self) -> None:
        """Leave the committed rates on the interface. What the regulator has learnt is kept for a later `apply`."""
        self._target = None
        self._fall_back()

    def _commit(self, committed: Commitment) -> None:
        """A pool that gets its first links, or loses its last, starts with a new regulator."""
        kind = regulator_type(committed)
        if self._regulator and type(self._regulator) is kind:
            self._regulator.commit(committed)
        else:
            self._regulator = kind(committed)

    def _reconcile(self, interface: ShapedInterface, reservation: Reservation) -> None:
        name = interface.name
        present = kernel.read(name)
        committed = plan(interface, reservation, present)
        wanted = self._wanted(committed)
        if not (present and changes.same_classes(present, committed)):
            self._counters = None  # new classes count from zero
        commands = list(changes.changes(name, present, wanted))
        self._restoring = list(changes.restoration(name, present, committed))
        self._run(commands)
        if commands:
            present = kernel.read(name)
            left = next(changes.changes(name, present, wanted), None)
            if left:
                raise UserError(f"{name} does not read back as it was set: it still needs `tc {left}`")
            log.info("shaped %s for %s; changes: %d", name, reservation.summary.period, len(commands))
            self._restoring = list(changes.restoration(name, present, committed))  # with any new leaves
            self._run([])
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

    def _wanted(self, committed: Plan) -> Plan:
        shares = self._shares
        return shared(committed, shares, self._sent_mbps) if shares else committed

    def _run(self, commands: Sequence[str]) -> None:
        """The guard knows the way back before any shares take effect, and until the last are gone."""
        sharing = self._shares is not None
        if sharing:
            self._guard.hold(self._restoring)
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

    def _state(self, tenants: tuple[str, ...], counters: Counters, committed: Plan) -> ShaperState:
        shares = self._shares
        beyond_committed = bytes_per_second(shares.reserved_mbps) - committed.reserved if shares else 0
        count = counters.tenants
        return ShaperState(
            link_full=shares is not None,
            unmatched_mbps=sum(self._sent_mbps[minor] for minor in committed.best_effort_classes),
            probe_mbps=max(beyond_committed, 0) / BYTES_PER_MBIT,
            tenants=tenants,
            sent_bytes=counters.sent_bytes[:count],
            dropped_packets=counters.dropped_packets[:count],
            backlog_bytes=counters.backlog_bytes[:count],
            unmatched_bytes=float(counters.sent_bytes[count:].sum()),
            unmatched_dropped_packets=float(counters.dropped_packets[count:].sum()),
            unmatched_backlog_bytes=float(counters.backlog_bytes[count:].sum()),
        )
