"""Each promise can fail: a controller or an agent that is broken on purpose is caught."""

import asyncio
from dataclasses import replace
from datetime import timedelta

import pytest

from bandmarket_protocol.messages import Grant
from forecasting.forecast import Basis
from tests.simulation.pool import DEADLINE, PERIOD
from tests.simulation.processes import AgentProcess, ControllerProcess
from tests.simulation.world import World


def altering(change):
    """A controller that commits `change(reservation)`."""

    class Altering(ControllerProcess):
        def propose(self, reservation, forecast):
            return super().propose(change(reservation), forecast)

    return {"controller": Altering}


def summarised(reservation, **fields):
    return replace(reservation, summary=replace(reservation.summary, **fields))


class NeverCommits(ControllerProcess):
    def before_commit(self, connection):
        if connection.exec_driver_sql("SELECT count(*) FROM reservations").scalar():
            connection.rollback()


class Rewrites(ControllerProcess):
    def before_commit(self, connection):
        connection.exec_driver_sql("UPDATE reservations SET reserved_mbps = reserved_mbps + 1")


class LivesInThePast(ControllerProcess):
    def now(self):
        return super().now() - timedelta(seconds=PERIOD)


class NeverAnnounces(ControllerProcess):
    def payload(self, outgoing):
        return None if isinstance(outgoing.message, Grant) else super().payload(outgoing)


class NeverEnforces(ControllerProcess):
    def survives(self, step):
        return step != "enforced" and super().survives(step)


class Leaks(ControllerProcess):
    def build(self):
        self.forgotten = asyncio.create_task(asyncio.sleep(10**6))
        return super().build()


class KeepsLeases(AgentProcess):
    def now(self):
        return super().now() - timedelta(seconds=2)


BROKEN = {
    "one reservation a period": {"controller": Rewrites},
    "durable first": {"controller": NeverCommits},
    "reserved in time": {"controller": NeverCommits},
    "never after its period": {"controller": LivesInThePast},
    "leased in time": {"controller": NeverAnnounces},
    "enforced in time": {"controller": NeverEnforces},
    "no leaked tasks": {"controller": Leaks},
    "leases expire": {"agent": KeepsLeases},
    "k_is_that_of_the_portions": altering(lambda r: summarised(r, reserved_mbps=r.summary.unpooled_mbps)),
    "prices_are_marginal_costs": altering(lambda r: replace(r, prices=r.summary.unit_cost * r.mean_mbps)),
    "no_agent_delays_or_speaks_for_another": altering(lambda r: summarised(r, round_seconds=1.1 * DEADLINE)),
    "silent_tenants_are_held": altering(lambda r: replace(r, portions=r.portions * (0.9 + 0.1 * r.answered))),
    "missing_demand_is_not_zero": altering(lambda r: replace(r, mean_mbps=r.mean_mbps * (r.basis != Basis.NO_HISTORY))),
    "converged_means_optimal": altering(lambda r: replace(r, portions=r.portions.clip(max=0.5))),
    "undisturbed_rounds_converge": altering(lambda r: summarised(r, status="deadline")),
}


@pytest.mark.parametrize("promise", BROKEN)
def test_a_broken_promise_is_noticed(disk, promise):
    assert any(promise in World(seed, disk, **BROKEN[promise]).run().broken for seed in range(10))
