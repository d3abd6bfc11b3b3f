"""What tenants with bursty TCP receive on a flooded link, and whether the ledger says the same. Needs root.

`bandmarket run` shapes the router of `benchmarks.testbed`, with a past of like traffic imported to forecast from. A UDP
flood as fast as the link lasts throughout. Five tenants are busy all along. A third of the way in, a sixth starts a
download that only its `limit_mbps` holds back. Halfway, a tenant that has never sent anything starts a live stream.

The truth is what the applications offered and what their receivers read. The downloader's demand has no end, so only
its speed is judged.
"""

import contextlib
import itertools
import json
import math
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from click.testing import CliRunner

from bandmarket.cli import main
from benchmarks import rig, senders, testbed
from benchmarks.senders import Pieces, Tally

LINK_MBPS, LIMIT_MBPS = 40.0, 8.0
FLOOR_MBPS = 0.1 * LINK_MBPS
"""What best effort keeps by default."""

_PAST_PERIODS = 150
_LEAD_IN_SECONDS = 1  # of traffic, at least, before the first period that is judged
_CLOSING_SECONDS = 2  # for the controller to record the last period


@dataclass(frozen=True)
class _Tenant:
    id: str
    mbps: float
    portion: float
    network: str  # the first three bytes of its addresses


_BUSY = (
    _Tenant("large", 8, 1, "198.18.1"),
    _Tenant("medium", 3, 1, "198.18.2"),
    _Tenant("small", 1, 1, "198.18.3"),
    _Tenant("large-half", 6, 0.5, "198.18.4"),
    _Tenant("small-half", 2, 0.5, "198.18.5"),
)
_DOWNLOADER = _Tenant("downloader", 2, 1, "198.18.6")
_SLEEPER = _Tenant("sleeper", 3, 1, "198.18.7")
_TENANTS = (*_BUSY, _DOWNLOADER, _SLEEPER)
_STRANGER = "198.18.99.1"


@dataclass(frozen=True, kw_only=True)
class Figures:
    promise_received: dict[float, float]
    """For each portion, the share of its promise that the worst-served busy tenant received."""
    recorded_over_true: dict[float, float]
    """For each portion, the busy tenants' demand in the ledger over what they offered."""
    records: int
    """One for each period of each tenant but the downloader, while it had traffic."""
    falsely_short: int
    """Recorded short, though 99% of the promise got through."""
    missed_short: int
    """Not recorded short, though under 95% got through."""
    waking_seconds: float
    """Until the sleeper received 90% of its promise, in that second and over three."""
    woken_received: float
    """The share of its promise that it received from waking to the end."""
    fastest_limited_mbps: float
    """Over five seconds: after a loss, TCP hands the receiver at once what came over a longer time."""
    best_effort_mbps: float
    """In its worst period."""
    link_used: float
    stalled: float
    """The share of the time in which the senders stood still. Much of it spoils the other figures."""


def bursts() -> None:
    try:
        got = measure(period=12, periods=11)
    except PermissionError as error:
        rig.report("bursty senders on a flooded link", f"skipped: {error}")
        return
    rig.report("bursty senders on a flooded link", f"{LINK_MBPS:g} Mbit/s, {', '.join(senders.congestion_controls())}")
    for portion, error_allowed in ((1, 0.05), (0.5, 0.1)):
        share, ratio = got.promise_received[portion], got.recorded_over_true[portion]
        rig.report(f"portion {portion}: promise received, at worst", f"{share:.1%}", share >= 0.95, "95%")
        met = abs(ratio - 1) <= error_allowed
        rig.report(f"portion {portion}: recorded over true demand", f"{ratio:.2f}", met, f"within {error_allowed:.0%}")
    for work, count in (("falsely recorded short", got.falsely_short), ("short, but not recorded", got.missed_short)):
        rig.report(work, f"{count} of {got.records} tenants' periods", count <= 0.05 * got.records, "at most 5%")
    waking, woken, fastest = got.waking_seconds, got.woken_received, got.fastest_limited_mbps
    rig.report("a waking tenant has its promise", f"within {waking:g} s", waking <= 3, "3 s")
    rig.report("a waking tenant: promise received", f"{woken:.1%}", woken >= 0.95, "95%")
    met = 0.9 <= fastest / LIMIT_MBPS <= 1.05
    rig.report(
        f"a download with limit_mbps = {LIMIT_MBPS:g}", f"{fastest:.2f} Mbit/s at most", met, "90% to 105% of it"
    )
    left = got.best_effort_mbps
    met = left >= 0.95 * FLOOR_MBPS
    rig.report("best effort, in its worst period", f"{left:.1f} Mbit/s", met, f"95% of its floor of {FLOOR_MBPS:g}")
    rig.report("the link's rate that arrived", f"{got.link_used:.1%}", got.link_used >= 0.95, "95%")
    rig.report("senders stalled by a busy machine", f"{got.stalled:.1%} of the time", got.stalled <= 0.01, "at most 1%")


def measure(*, period: int, periods: int, seed: int = 1) -> Figures:
    """Play and judge so many periods of so many seconds. Starting takes up to a period and a few seconds more."""
    seconds, chance = period * periods, random.Random(seed)
    wakes = seconds // 2
    start = -period - _LEAD_IN_SECONDS
    applications = {tenant: _everyday(tenant, start, chance) for tenant in (*_BUSY, _DOWNLOADER)}
    applications[_DOWNLOADER].append(senders.live(LINK_MBPS, seconds // 3))
    applications[_SLEEPER] = [senders.live(_SLEEPER.mbps, wakes)]
    tallies, flooded = {tenant: Tally() for tenant in _TENANTS}, Tally()

    with tempfile.TemporaryDirectory() as folder, testbed.connected() as bed, contextlib.ExitStack() as stack:
        controls = itertools.cycle(senders.congestion_controls())
        flows: list[senders.Connection | senders.Flood] = []
        for tenant, all_pieces in applications.items():
            for pieces in all_pieces:
                flows.append(senders.Connection(bed, f"{tenant.network}.1", next(controls), pieces, tallies[tenant]))
                stack.callback(flows[-1].close)
        flows.append(senders.Flood(bed, _STRANGER, LINK_MBPS, flooded))
        stack.callback(flows[-1].close)

        config = _configure(Path(folder), period)
        _import_past(config, period, chance)
        with _controller(bed.router, config):
            origin = period * math.ceil((time.time() + _LEAD_IN_SECONDS) / period)
            stalled = senders.play(flows, origin, seconds + _CLOSING_SECONDS)
        spans = [range(first, first + period) for first in range(0, seconds, period)]
        records = {tenant: _records(config, tenant, origin, spans, tallies[tenant]) for tenant in (*_BUSY, _SLEEPER)}
    return _judge(records, tallies, flooded, spans, wakes, stalled / seconds)


def _everyday(tenant: _Tenant, start: float, chance: random.Random) -> list[Pieces]:
    """Three fifths of its traffic are video, in players of up to 1.5 Mbit/s."""
    players = math.ceil(0.6 * tenant.mbps / 1.5)
    mix = [*[(senders.video, 0.6 / players)] * players, (senders.on_off, 0.2), (senders.web, 0.2)]
    # Each draws from a generator of its own, so that the order in which they are asked changes nothing.
    return [kind(share * tenant.mbps, start, random.Random(chance.random())) for kind, share in mix]


def _configure(folder: Path, period: int) -> Path:
    lines = [
        f'schedule = {{ period = "{period}s", lead = "2s", deadline = "500ms" }}',
        f"pool.link_mbps = {LINK_MBPS}",
        f'enforce.htb = {{ interface = "{testbed.SHAPED_INTERFACE}", match = "destination" }}',
    ]
    for tenant in _TENANTS:
        lines += ["[[tenant]]", f'id = "{tenant.id}"', "agent = false", f'prefixes = ["{tenant.network}.0/24"]']
        lines += [f"expected_mbps = {tenant.mbps}", f"max_portion = {tenant.portion}"]
        if tenant is _DOWNLOADER:
            lines.append(f"limit_mbps = {LIMIT_MBPS}")
    path = folder / "bandmarket.toml"
    path.write_text("\n".join(lines))
    return path


def _import_past(config: Path, period: int, chance: random.Random) -> None:
    past = {tenant: [0.0] * _PAST_PERIODS for tenant in _TENANTS}
    for tenant in (*_BUSY, _DOWNLOADER):
        for pieces in _everyday(tenant, 0, chance):
            for when, mbit in itertools.takewhile(lambda piece: piece[0] < _PAST_PERIODS * period, pieces):
                past[tenant][int(when / period)] += mbit / period
    first = (time.time() // period - _PAST_PERIODS) * period
    times = [datetime.fromtimestamp(first + index * period, UTC).isoformat() for index in range(_PAST_PERIODS)]
    rows = [("time", *(tenant.id for tenant in past)), *zip(times, *past.values(), strict=True)]
    path = config.with_name("past.csv")
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    _command(config, "import", str(path), "--unit", "Mbit/s")


def _command(config: Path, *arguments: str) -> str:
    """In this process, which saves a second each time."""
    result = CliRunner().invoke(main, [*arguments, "--config", str(config)], catch_exceptions=False)
    if result.exit_code:
        raise RuntimeError(f"bandmarket {arguments[0]} failed: {result.output}")
    return result.stdout


@contextlib.contextmanager
def _controller(router: testbed.Namespace, config: Path) -> Iterator[None]:
    """Entered once the router is shaped."""
    log = config.with_name("log")
    command = [str(Path(sys.executable).with_name("bandmarket")), "run", "--config", str(config)]
    with log.open("w") as output:
        child = router.call(lambda: subprocess.Popen(command, stdout=output, stderr=output))
    with child:
        try:
            deadline = time.monotonic() + 60
            while f"shaped {testbed.SHAPED_INTERFACE}" not in log.read_text():
                if child.poll() is not None or time.monotonic() > deadline:
                    raise RuntimeError(f"the controller did not shape the router:\n{log.read_text()}")
                time.sleep(0.05)
            yield
            if child.poll() is not None:
                raise RuntimeError(f"the controller stopped:\n{log.read_text()}")
        finally:
            child.terminate()


@dataclass(frozen=True, kw_only=True)
class _Record:
    """One period of one tenant: the truth, and then what the ledger says. Rates are in Mbit/s."""

    offered: float
    given_up: float
    received: float
    portion: float
    recorded_demand: float
    recorded_short: bool

    @property
    def promised(self) -> float:
        return self.portion * self.offered

    @property
    def got_through(self) -> float:
        """What was not given up counts even if it arrived just after the period's end."""
        return max(self.received, self.offered - self.given_up)


def _records(config: Path, tenant: _Tenant, origin: int, spans: Sequence[range], tally: Tally) -> list[_Record]:
    rows: dict[float, dict[str, Any]] = {}
    for row in map(json.loads, _command(config, "history", "--tenant", tenant.id, "--json").splitlines()):
        rows[datetime.fromisoformat(row["period_start"]).timestamp() - origin] = row
    if missing := [span.start for span in spans if rows.get(span.start, {}).get("demand_mbps") is None]:
        raise RuntimeError(f"the ledger has no demand of {tenant.id} for the periods that start at {missing} s")
    return [
        _Record(
            offered=_mbps(tally.offered, span),
            given_up=_mbps(tally.given_up, span),
            received=_mbps(tally.received, span),
            portion=rows[span.start]["portion"],
            recorded_demand=rows[span.start]["demand_mbps"],
            recorded_short=rows[span.start]["short"],
        )
        for span in spans
    ]


def _mbps(mbit: Mapping[int, float], seconds: range) -> float:
    return sum(mbit[second] for second in seconds) / len(seconds)


def _judge(
    records: Mapping[_Tenant, list[_Record]],
    tallies: Mapping[_Tenant, Tally],
    flooded: Tally,
    spans: Sequence[range],
    wakes: int,
    stalled: float,
) -> Figures:
    def share_received(tenant: _Tenant) -> float:
        """Of the portion that it asked for, so that a cut in its portion does not flatter the figure."""
        return _mbps(tallies[tenant].received, whole) / (tenant.portion * _mbps(tallies[tenant].offered, whole))

    def recorded_over_true(tenants: list[_Tenant]) -> float:
        theirs = [record for tenant in tenants for record in records[tenant]]
        return sum(record.recorded_demand for record in theirs) / sum(record.offered for record in theirs)

    def has_promise(second: int) -> bool:
        rates = (_mbps(tallies[_SLEEPER].received, range(second, second + length)) for length in (1, 3))
        return min(rates) >= 0.9 * _SLEEPER.mbps

    whole = range(spans[-1].stop)
    buyers = {portion: [tenant for tenant in _BUSY if tenant.portion == portion] for portion in (1, 0.5)}
    active = [record for theirs in records.values() for record in theirs if record.offered]
    return Figures(
        promise_received={portion: min(map(share_received, tenants)) for portion, tenants in buyers.items()},
        recorded_over_true={portion: recorded_over_true(tenants) for portion, tenants in buyers.items()},
        records=len(active),
        falsely_short=sum(each.recorded_short and each.got_through >= 0.99 * each.promised for each in active),
        missed_short=sum(not each.recorded_short and each.got_through < 0.95 * each.promised for each in active),
        waking_seconds=next((second + 1 - wakes for second in whole[wakes:] if has_promise(second)), math.inf),
        woken_received=share_received(_SLEEPER),
        fastest_limited_mbps=max(_mbps(tallies[_DOWNLOADER].received, whole[at : at + 5]) for at in whole[:-4]),
        best_effort_mbps=min(_mbps(flooded.received, span) for span in spans),
        link_used=sum(_mbps(tally.received, whole) for tally in (*tallies.values(), flooded)) / LINK_MBPS,
        stalled=stalled,
    )
