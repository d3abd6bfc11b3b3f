"""Rounds with a connection for each tenant: against the wire, with real agents, overloaded, and reconnecting."""

from statistics import median

from benchmarks import light_fleet
from benchmarks.live import Scenario
from benchmarks.rig import report, spread
from benchmarks.rounds import describe
from benchmarks.sweep import sweeps

_MOST_TIMES_BARE = 1.5
_DEADLINE, _AMPLE_DEADLINE = 3.0, 30.0
_OPEN_SHARE = 0.9  # of the deadline, at most, in which a round takes replies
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
    """The deadline is just long enough to hear half as many agents."""
    half = agents // 2
    ample = Scenario(half, half, "mixed", periods=4, fleet=light_fleet.COMMAND, deadline=_AMPLE_DEADLINE).run()
    report(f"{half:,} light agents, hearing everyone once", spread(ample.hearing_seconds), min(ample.heard) == 1)
    deadline = median(ample.hearing_seconds) / _OPEN_SHARE
    record = Scenario(agents, agents, "mixed", periods=11, fleet=light_fleet.COMMAND, deadline=deadline).run()
    report(
        f"{agents:,} with a deadline of {1000 * deadline:,.0f} ms",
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
    """The broker spends such a round on the connections. It must still end in time, and the next one hear everyone."""
    for who, one_in in (("half", 2), ("all", 1)):
        record = Scenario(agents, agents, "mixed", periods=4, fleet=(*light_fleet.COMMAND, str(one_in))).run()
        during, after = record.heard[1::2], record.heard[2::2]
        report(
            f"{who} of {agents:,} light agents reconnect in a round",
            f"{min(during):.0%} to {max(during):.0%} heard; {spread(record.rounds[::2])}",
            max(record.rounds) < _DEADLINE,
            target="within the deadline",
        )
        report(
            "  the round after", f"{min(after):.0%} heard; {spread(record.rounds[1::2])}", min(after) == 1, target="all"
        )
