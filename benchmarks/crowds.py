"""Rounds with a connection for each tenant: against the wire, with real agents, overloaded, and reconnecting."""

from statistics import median

from benchmarks import light_fleet
from benchmarks.live import Scenario
from benchmarks.rig import report, spread
from benchmarks.rounds import describe
from benchmarks.sweep import sweeps

_MOST_TIMES_BARE = 1.5
_DEADLINE, _AMPLE_DEADLINE = 3.0, 30.0
_LEAST_HEARD, _HEARD_WITHIN_PERIODS = 0.4, 4


def wire(sizes: tuple[int, ...] = (468, 10_000)) -> None:
    for agents in sizes:
        periods = 20 if agents < 1000 else 6
        bare = sweeps(agents, periods)
        report(f"{agents:,} connections, a raw-socket sweep", spread(bare.raw))
        report(f"{agents:,} connections, a bare aiomqtt sweep", spread(bare.aiomqtt))
        record = Scenario(agents, agents, "mixed", periods, fleet=light_fleet.COMMAND, deadline=_AMPLE_DEADLINE).run()
        ratio = median(record.rounds) / median(bare.aiomqtt)
        report(
            f"{agents:,} light agents, mixed",
            f"{ratio:.2f} × aiomqtt: {describe(record)}",
            record.converged and ratio <= _MOST_TIMES_BARE,
            target=f"all heard and proven in {_MOST_TIMES_BARE} ×",
        )


def real_agents(agents: int = 5000) -> None:
    record = Scenario(agents, agents, "mixed", periods=5, deadline=_DEADLINE).run()
    assert record.first
    met = record.converged and record.first.status == "converged" and max(record.rounds) < _DEADLINE
    report(f"{agents:,} real agents, mixed", describe(record), met, target=f"all heard and proven in {_DEADLINE:g} s")


def overload(agents: int = 10_000) -> None:
    ample = Scenario(agents, agents, "mixed", periods=4, fleet=light_fleet.COMMAND, deadline=_AMPLE_DEADLINE).run()
    report(f"{agents:,} light agents, hearing everyone once", spread(ample.hearing_seconds), min(ample.heard) == 1)
    deadline = median(ample.hearing_seconds) / 2
    record = Scenario(agents, agents, "mixed", periods=11, fleet=light_fleet.COMMAND, deadline=deadline).run()
    report(
        f"  with half of that as the deadline, {1000 * deadline:,.0f} ms",
        f"{min(record.heard):.0%} to {max(record.heard):.0%} of the tenants heard in a round",
        min(record.heard) >= _LEAST_HEARD,
        target=f"at least {_LEAST_HEARD:.0%}",
    )
    report(
        "  longest that a tenant went unheard",
        f"{record.longest_unheard} periods",
        record.longest_unheard < _HEARD_WITHIN_PERIODS,
        target=f"everyone heard within {_HEARD_WITHIN_PERIODS}",
    )


def reconnect(agents: int = 10_000) -> None:
    record = Scenario(agents, agents, "mixed", periods=6, fleet=(*light_fleet.COMMAND, "reconnect")).run()
    during, after = record.heard[1::2], record.heard[2::2]
    struck = record.summaries[::2]
    converged = [heard for heard, summary in zip(during, struck, strict=True) if summary.status == "converged"]
    report(
        f"{agents:,} light agents reconnect as a round starts",
        f"{min(during):.0%} to {max(during):.0%} heard; {spread(record.rounds[::2])};"
        f" {len(converged)} of {len(struck)} converged"
        + f", with {min(converged, default=1):.0%} heard at least"
        * bool(converged),
        min(during) >= _LEAST_HEARD,
        target=f"at least {_LEAST_HEARD:.0%} heard",
    )
    report(
        "  the round after",
        f"{min(after):.0%} to {max(after):.0%} heard; {spread(record.rounds[1::2])}",
        min(after) == 1,
        target="all heard",
    )
