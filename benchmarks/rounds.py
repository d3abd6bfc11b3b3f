"""Rounds over Mosquitto: with many tenants on each agent, and with uneven delays."""

import sys
from pathlib import Path
from statistics import median

from benchmarks import released
from benchmarks.live import Record, Scenario
from benchmarks.rig import report, spread
from pricing.methods.method import MethodName

_LONGEST_STALL = 0.1


def describe(record: Record) -> str:
    assert record.first
    exchanges = [summary.exchanges for summary in record.summaries]
    failed = sum(summary.status != "converged" for summary in record.summaries)
    return (
        f"{spread(record.rounds)}, first {1000 * record.first.round_seconds:,.0f} ms;"
        f" exchanges {median(exchanges):g}, at most {max(exchanges)}"
        + f"; {failed} not converged" * bool(failed)
        + f"; as few as {min(record.heard):.1%} heard" * (min(record.heard) < 1)
    )


def _report_stalls(record: Record) -> None:
    by_stage = ", ".join(f"{stage} {1000 * seconds:.0f}" for stage, seconds in record.stalls.items())
    longest = max(record.stalls.values())
    report(
        "  longest stall of the event loop",
        f"{1000 * longest:.0f} ms: {by_stage}",
        longest <= _LONGEST_STALL,
        target=f"{1000 * _LONGEST_STALL:.0f} ms",
    )


def scale(tenants: int = 100_000) -> None:
    small = Scenario(tenants // 10, 100, "mixed", periods=12, watch_stalls=True).run()
    report(
        f"{tenants // 10:,} tenants on 100 agents, mixed", describe(small), small.converged and max(small.rounds) < 1
    )
    _report_stalls(small)
    large = Scenario(tenants, 100, "mixed", periods=6, watch_stalls=True).run()
    report(f"{tenants:,} tenants on 100 agents, mixed", describe(large), large.converged)
    report("  whole cycle", spread(large.cycles))
    if earlier := released.rounds_and_cycles(tenants, 100, periods=6):
        for work, now, then in zip(("round", "cycle"), (large.rounds, large.cycles), earlier, strict=True):
            ratio = median(now) / median(then)
            report(
                f"  the {work}, against {released.RELEASE}", f"{ratio:.2f} ×: {spread(then)}", ratio <= 1, target="1 ×"
            )
    saved = large.save_seconds
    figure = "not saved within the stage's time limit" if saved is None else f"{1000 * saved:,.0f} ms"
    report("  upkeep with a save of the forecaster", figure, saved is not None, target="within its cycle")
    _report_stalls(large)
    report("  controller's peak memory", f"{large.peak_mib:,.0f} MiB", large.peak_mib < 2e9 / 2**20)
    for stage, seconds in large.stages.items():
        before, after = 1000 * median(small.stages[stage]), 1000 * median(seconds)
        report(
            f"  ten times the tenants: {stage}",
            f"{after / before:.1f} × ({before:,.0f} to {after:,.0f} ms)",
            after <= 12 * before,
        )
    before, after = (record.peak_mib - record.idle_mib for record in (small, large))
    report(
        "  ten times the tenants: memory in use",
        f"{after / before:.1f} × ({before:,.0f} to {after:,.0f} MiB)",
        after <= 12 * before,
    )


def delays() -> None:
    cases: tuple[tuple[MethodName, str], ...] = (("ladder", "mixed"), ("pricing", "paper"))
    for method, utility in cases:
        for mode in ("asynchronous", "barrier"):
            command = (sys.executable, str(Path(__file__).with_name("slow_fleet.py")), mode)
            record = Scenario(468, 100, utility, periods=12, method=method, fleet=command).run()
            report(f"uneven delays, {method} on {utility}, {mode}", describe(record))
