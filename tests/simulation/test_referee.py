"""Each promise can fail: a controller or an agent that is broken on purpose is caught."""

import asyncio
from dataclasses import replace
from datetime import timedelta

import msgspec
import pytest

from bandmarket_protocol.messages import Grant
from bandmarket_runtime.errors import UserError
from controller.billing.bills import BillSums
from controller.forecasts import Forecasts
from controller.leader import Leader
from controller.model.demand import Demand
from controller.mqtt.gateway import Gateway
from controller.sources.observer import Observer
from controller.sources.prometheus import Backlog
from controller.sources.range_query import RangeQueries, Walk
from forecasting.forecast import Basis
from tests.simulation import faults
from tests.simulation.pool import DEADLINE, PERIOD
from tests.simulation.processes import AgentProcess, ControllerProcess
from tests.simulation.world import World

pytestmark = pytest.mark.slow  # each case plays whole schedules until one brings its fault out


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


class DropsDemand(ControllerProcess):
    def before_commit(self, connection):
        connection.exec_driver_sql("DELETE FROM demand WHERE period_start < (SELECT max(period_start) FROM demand)")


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
    "demand is kept": {"controller": DropsDemand},
    "leases expire": {"agent": KeepsLeases},
    "k_is_that_of_the_portions": altering(
        lambda r: summarised(r, total=replace(r.summary.total, reserved_mbps=r.summary.unpooled_mbps))
    ),
    "prices_are_marginal_costs": altering(lambda r: replace(r, prices=r.summary.total.unit_cost * r.mean_mbps)),
    "no_agent_delays_or_speaks_for_another": altering(lambda r: summarised(r, round_seconds=1.1 * DEADLINE)),
    "silent_tenants_are_held": altering(lambda r: replace(r, portions=r.portions * (0.9 + 0.1 * r.answered))),
    "missing_demand_is_not_zero": altering(lambda r: replace(r, mean_mbps=r.mean_mbps * (r.basis != Basis.NO_HISTORY))),
    "converged_means_optimal": altering(lambda r: replace(r, portions=r.portions.clip(max=0.5))),
    "undisturbed_rounds_converge": altering(lambda r: summarised(r, status="deadline")),
}


@pytest.mark.parametrize("promise", BROKEN)
def test_a_broken_promise_is_noticed(disk, promise):
    assert any(promise in World(seed, disk, **BROKEN[promise]).run().broken for seed in range(10))


def adding_twice(joined):
    return lambda old, new, replace: joined(joined(old, new, replace=replace), new, replace=replace)


def ignoring_doubts(result):
    def trusting(queries, key, status, content):
        reply = msgspec.json.decode(content) | {"warnings": [], "isPartial": False}
        return result(queries, key, status, msgspec.json.encode(reply))

    return trusting


def asking_once(_):
    return lambda backlog, period, entry: entry.asked_in is None or backlog.newest - period < 2


def losing_reports(reconfigure):
    def losing(observer, *arguments):
        observer.unstored.take()
        reconfigure(observer, *arguments)

    return losing


def forgetting_history(reconfigure):
    async def forgetting(leader, config, rules):
        await reconfigure(leader, config, rules)
        blank = Forecasts(None, rules)  # it has no ledger, and no last forecast to fall back on
        leader.cycle = replace(leader.cycle, forecasts=blank)

    return forgetting


def billing_in_full(add):
    def add_in_full(sums, billed):
        reservation = billed.reservation
        return add(sums, replace(billed, reservation=replace(reservation, portions=reservation.portions**0)))

    return add_in_full


def missing_whole_gaps(_):
    """A gap that crosses the edge between two bills counts in both."""
    return lambda sums, period: (period.start - (sums._reserved_until or period.start)) // period.length


def stopping_at_a_refusal(_):
    def stop(*_):
        raise UserError("refused")

    return stop


def calling_nobody(_):
    return lambda gateway, agent: None


def during(*kinds):
    return [faults.Fault(kind, at=(2 + order) * PERIOD, seconds=3 * PERIOD) for order, kind in enumerate(kinds)]


REPORTS, PROMETHEUS = False, True
# The promise, the method that gets the bug, and the source and the faults that bring it out.
BUGS = {
    adding_twice: ("demand is what was sent", Demand, "joined", REPORTS, []),
    ignoring_doubts: ("demand is what was sent", RangeQueries, "_result", PROMETHEUS, [faults.replies_doubtful]),
    asking_once: ("demand is complete", Backlog, "_is_due", PROMETHEUS, [faults.data_late]),
    stopping_at_a_refusal: (
        "demand is complete",
        Walk,
        "refused",
        PROMETHEUS,
        [faults.data_late, faults.range_refused],
    ),
    losing_reports: ("reports are stored", Observer, "reconfigure", REPORTS, [faults.reloaded]),
    forgetting_history: ("what was learnt is kept", Leader, "reconfigure", REPORTS, [faults.reloaded]),
    calling_nobody: ("no_agent_delays_or_speaks_for_another", Gateway, "_call", REPORTS, [faults.presence_lost]),
    billing_in_full: ("a bill is the sum of its periods", BillSums, "add", REPORTS, []),
    missing_whole_gaps: (
        "two bills add up to the whole",
        BillSums,
        "_missed_before",
        REPORTS,
        [faults.controller_killed],
    ),
}


@pytest.mark.parametrize("bug", BUGS)
def test_a_bug_in_the_product_is_noticed(disk, monkeypatch, bug):
    promise, owner, method, prometheus, kinds = BUGS[bug]
    monkeypatch.setattr(owner, method, bug(getattr(owner, method)))

    def noticed(world):
        world.faults = during(*kinds)
        return promise in world.run().broken

    worlds = (World(seed, disk) for seed in range(20))
    assert any(noticed(world) for world in worlds if bool(world.store) == prometheus)
